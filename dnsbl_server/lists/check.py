"""`check`: reads every list and routing table as the server would, without serving."""

import time
from pathlib import Path
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.config.zones import lists_in_use
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.formats.detect import ADDRESSES, DOMAINS
from dnsbl_server.index.compiled import CompiledList
from dnsbl_server.lists import loader
from dnsbl_server.lists.compiler import findings_of
from dnsbl_server.routing.tablefile import read_table
from dnsbl_server.times import format_instant

_FORMAT_NAMES = {ADDRESSES: "rbldnsd", DOMAINS: "domain names"}


class ListCheck(NamedTuple):
    name: str
    summary: str
    messages: list[str]
    is_sound: bool


def check_list(config: Config, name: str) -> ListCheck:
    """A list with a URL is fetched only if the server has no good download of it."""
    settings = config.lists[name]
    compiled, error = loader.inspect(name, settings, config.cache)
    if settings.url and not compiled:
        try:
            compiled, error = loader.trial_fetch(name, settings), ""
        except DnsblError as failure:
            error = str(failure)
    if compiled is None:
        return ListCheck(name, "cannot be loaded", [error], False)
    if error:
        return ListCheck(name, f"{_describe(compiled)} in its last good version", [error], False)
    findings = findings_of(compiled)
    messages = findings.report()
    has_expired = compiled.has_expired(time.time())
    if has_expired:
        messages.append(f"its $TIMESTAMP expired at {format_instant(compiled.expires or 0)}")
    if name not in lists_in_use(config):
        messages.append("no zone has it in its `lists` or `allowlists`, so it is not served")
    is_sound = not (findings.bad_lines or findings.cut_short or has_expired)
    return ListCheck(name, _describe(compiled), messages, is_sound)


def routing_tables(config: Config) -> list[Path]:
    paths = [config.routing.table, *(settings.routes for settings in config.lists.values())]
    return list(dict.fromkeys(filter(None, paths)))


def check_table(path: Path) -> str:
    """What the routing table holds. Raises DnsblError."""
    return number_of(sum(read_table(path).route_counts.values()), "route")


def _describe(compiled: CompiledList) -> str:
    formats = ", ".join(_FORMAT_NAMES.get(one, one) for one in findings_of(compiled).formats)
    return f"{number_of(compiled.entries, 'entry', 'entries')} ({formats})"
