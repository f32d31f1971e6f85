"""`import`: all of a list goes into the store, or none of it."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from dnsbl_server.admin import manual, networks, rbl_updater, rules
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.formats.entries import Entry
from dnsbl_server.lists.compiler import private_space
from dnsbl_server.lists.importable import read_importable
from dnsbl_server.model import Author
from dnsbl_server.routing.table import RouteTable
from dnsbl_server.store import open_store
from dnsbl_server.targets import Network

BATCH = 10_000
SHOWN_PROBLEMS = 20
_OUTCOMES = {
    "kept": "already listed for longer",
    "allowed": "on the allowlist",
    "expired": "expired",
}


def read_for_import(path: Path, format: str, *, skip_bad: bool) -> tuple[list[Entry], list[str]]:
    """The entries, and warnings about them."""
    entries, findings = read_importable(path, format, int(time.time()))
    warnings = findings.report(SHOWN_PROBLEMS)
    if (findings.bad_lines or findings.cut_short) and not skip_bad:
        raise DnsblError("\n".join([*warnings, "nothing was imported; --skip-bad takes the rest"]))
    if not entries and (findings.bad_lines or findings.titles or findings.is_blank):
        raise DnsblError("\n".join([*warnings, f"{path} has no entries; nothing was imported"]))
    listed = RouteTable({x.target.key: 0 for x in entries if isinstance(x.target, Network)}, {})
    return entries, warnings + private_space(lambda x: bool(listed.find(x) or listed.inside(x)))


async def import_rbl_updater(config: Config, author: Author, path: Path, reason: str) -> list[str]:
    async with open_store(config.database) as store:
        return await rbl_updater.import_dump(config, store, author, path, reason)


async def import_entries(
    config: Config,
    author: Author,
    entries: Sequence[Entry],
    reason: str,
    length: int | None,
    on_progress: Callable[[int], None],
) -> list[str]:
    """`reason` and `length` are for entries without their own. Returns lines for the user."""
    rules.check_administrator(config.accountability, author)  # before any slow lookup
    counts, request = Counter[str](), None
    async with open_store(config.database) as store:
        found = await networks.look_up(config, store, (entry.target for entry in entries))
        async with store.write() as transaction:
            now = transaction.now
            expires = None if length is None else now + length
            for start in range(0, len(entries), BATCH):
                batch = entries[start : start + BATCH]
                requests = [
                    manual.Request(
                        x.target, x.reason or reason, x.expires or expires, x.code, x.ttl
                    )
                    for x in batch
                    if x.expires is None or x.expires > now
                ]
                outcomes = await manual.report(
                    transaction, config, author, requests, action="import"
                )
                await networks.record(transaction, found, outcomes)
                counts.update(outcome.status for outcome in outcomes)
                counts["expired"] += len(batch) - len(requests)
                request = next((one.request for one in outcomes if one.request), request)
                on_progress(start + len(batch))
    lines = []
    if unrouted := [(asn, routes) for asn, routes in found.items() if not routes.networks]:
        asn, routes = unrouted[0]
        others = f" and {len(unrouted) - 1} more" if len(unrouted) > 1 else ""
        lines.append(f"warning: DNS lists nothing for {asn}{others} yet: {routes.problem}")
    if request:
        lines.append(
            f"{counts['pending']} waiting for a second administrator: dnsbl approve {request}"
        )
    skipped = [f"{counts[status]} {words}" for status, words in _OUTCOMES.items() if counts[status]]
    return [*lines, "; ".join([f"imported {counts['listed']}", *skipped])]
