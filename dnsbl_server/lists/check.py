"""`check`: reads every list and routing table as the server would, and says how it read them."""

import os
import time
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.config.zones import lists_in_use
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.formats.detect import ADDRESSES, DOMAINS
from dnsbl_server.index.compiled import CompiledList
from dnsbl_server.index.packed import PackedTable, keys_of_names
from dnsbl_server.index.protocol import SUBJECT
from dnsbl_server.index.zone import ListGroup
from dnsbl_server.lists import loader
from dnsbl_server.lists.cache import ListCache
from dnsbl_server.lists.compiler import findings_of
from dnsbl_server.lists.flatten import entries_of
from dnsbl_server.model import format_code
from dnsbl_server.names import flipped, to_text, to_wire
from dnsbl_server.routing.tablefile import read_table
from dnsbl_server.store import disk
from dnsbl_server.textfile import decode
from dnsbl_server.times import format_instant

EXAMPLES = 3
_FORMAT_NAMES = {ADDRESSES: "rbldnsd", DOMAINS: "domain names"}


class ListCheck(NamedTuple):
    name: str
    summary: str
    details: list[str]  # how it was read
    messages: list[str]
    is_sound: bool


def check_list(config: Config, name: str) -> ListCheck:
    """A list is fetched only if the server has no good download of it, and only when it is due."""
    settings = config.lists[name]
    compiled, error = loader.inspect(name, settings, config.cache)
    remarks = []
    if settings.source:
        cache = config.cache if compiled else _cache_for_fetching(config, name)
        try:
            if error or not compiled:
                compiled, error = loader.preview(name, settings, cache, compiled, error)
        finally:
            disk.hand_over_cache(config.database)
        remarks = (kept := ListCache(cache, name)).read_state(settings.source).remarks
        if error and "(next try at " in error:
            remarks.append(f"to have it fetched sooner, remove {kept.state}")
    if compiled is None:
        return ListCheck(name, "cannot be loaded", [], [error, *remarks], False)
    summary, details = _describe(compiled), list(_details(compiled, settings))
    if error:
        return ListCheck(
            name, f"{summary} in its last good version", details, [error, *remarks], False
        )
    findings = findings_of(compiled)
    messages = findings.report() + remarks
    has_expired = compiled.has_expired(time.time())
    if has_expired:
        messages.append(f"its $TIMESTAMP expired at {format_instant(compiled.expires or 0)}")
    if name not in lists_in_use(config):
        messages.append("no zone has it in its `lists` or `allowlists`, so it is not served")
    # As when its rows are under a key such as `exceptions`, which is taken for holes.
    is_idle = settings.use == "allowlist" and findings.left_out and not any(findings.sizes)
    if is_idle := is_idle and not any(part.kind == "names" for part in compiled.parts):
        messages.append("it allows nothing, since all of its rows are left out")
    is_sound = not (findings.bad_lines or findings.cut_short or has_expired or is_idle)
    return ListCheck(name, summary, details, messages, is_sound)


def routing_tables(config: Config) -> list[Path]:
    paths = [config.routing.table, *(settings.routes for settings in config.lists.values())]
    return list(dict.fromkeys(filter(None, paths)))


def check_table(path: Path) -> str:
    """What the routing table holds. Raises DnsblError."""
    return number_of(sum(read_table(path).route_counts.values()), "route")


def _cache_for_fetching(config: Config, name: str) -> Path:
    """The server's, unless it is time to fetch and this account could not record that there."""
    settings, kept = config.lists[name], ListCache(config.cache, name)
    state = kept.read_state(settings.source)
    nearest = next((x for x in (kept.directory, config.cache) if os.path.exists(x)), None)
    if os.access(nearest or config.cache.parent, os.W_OK):
        return config.cache
    if not state.is_due(settings.refresh, time.time(), has_copy=False):
        return config.cache
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "dnsbl-server")


def _describe(compiled: CompiledList) -> str:
    formats = ", ".join(_FORMAT_NAMES.get(one, one) for one in findings_of(compiled).formats)
    return f"{number_of(compiled.entries, 'entry', 'entries')} ({formats})"


def _details(compiled: CompiledList, settings: ListSettings) -> Iterator[str]:
    findings, verb = findings_of(compiled), "lists" if settings.use == "blocklist" else "allows"
    if settings.spf:
        yield f"from the SPF records of {number_of(len(settings.spf), 'domain')}"
    else:
        yield from findings.layout
    for why, count in findings.left_out.items():
        yield f"left out: {number_of(count, 'row')} {why}"
    names = [part.table for part in compiled.parts if part.kind == "names"]
    addresses = [
        part.table for part in compiled.parts if part.kind == "addresses" and part.subzones
    ]
    if names or addresses:
        count = sum(map(_count_of_names, names))
        yield f"{verb} {', '.join(_space(findings.sizes, findings.shares, count)) or 'nothing'}"
    for examples in (map(_addresses_in, addresses), map(_names_in, names)):
        for subject, code, text in islice(chain.from_iterable(examples), EXAMPLES):
            answer = f'  {format_code(code)}  "{text}"' if settings.use != "allowlist" else ""
            yield f"  {subject}{answer}"


def _space(sizes: tuple[float, float], shares: tuple[float, float], names: int) -> Iterator[str]:
    for version, size, share in zip((4, 6), sizes, shares, strict=True):
        if size >= 2**64:
            amount = f"{size / 2**64:,.0f} IPv6 /64 network{'s' if size >= 2**65 else ''}"
        else:
            amount = f"{size:,.0f} IPv{version} address{'' if size == 1 else 'es'}"
        if size:
            yield amount + (f" ({share:.2%} of the internet's)" if share >= 0.0001 else "")
    if names:
        yield number_of(names, "domain")


def _count_of_names(table: PackedTable) -> int:
    """Their values count from 1, and 1 is an exclusion."""
    own, below = (
        memoryview(x).cast("I") for x in (table.arrays.name_values, table.arrays.subdomain_values)
    )
    return sum(a > 1 or b > 1 for a, b in zip(own, below, strict=True))


def _addresses_in(table: PackedTable) -> Iterator[tuple[str, int, str]]:
    for entry in entries_of(ListGroup("", (table,), 0), None, int(time.time())):
        yield str(entry.target), entry.code or 0, entry.reason


def _names_in(table: PackedTable) -> Iterator[tuple[str, int, str]]:
    for name in map(flipped, keys_of_names(table)):
        own, below = (table.lookup_name(x + name) for x in (b"", to_wire("\0")))
        hits = [
            [hit for hit in found if hit.code] if entry == name else []
            for entry, found in (own, below)
        ]
        for hit in (hits[0] or hits[1])[:1]:
            prefix = "" if not hits[1] else "." if hits[0] else "*."
            text = decode(hit.text.replace(SUBJECT, to_text(name).encode()))
            yield prefix + to_text(name), hit.code, text
