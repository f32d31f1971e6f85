"""`import`: puts a list into the store, if nothing in it is wrong or against the rules.

All that could refuse an entry is checked first. The entries then go in a batch to a transaction,
so that the ingester and a `delist` get their turns in between.
"""

import asyncio
import re
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from dnsbl_server.admin import manual, networks, rbl_updater, rules
from dnsbl_server.config import Config
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.formats.entries import Entry
from dnsbl_server.lists.compiler import private_space
from dnsbl_server.lists.importable import read_importable
from dnsbl_server.model import Author
from dnsbl_server.routing.table import RouteTable
from dnsbl_server.store import Store, open_store, pending
from dnsbl_server.targets import Network, check_width

BATCH = 5000
SHOWN_PROBLEMS = 20
_OUTCOMES = {
    "kept": "already listed for longer",
    "allowed": "on the allowlist",
    "expired": "expired",
}


def read_for_import(settings: ListSettings, *, skip_bad: bool) -> tuple[list[Entry], list[str]]:
    """The entries, and warnings about them."""
    entries, findings = read_importable(settings, int(time.time()))
    warnings = findings.report(SHOWN_PROBLEMS)
    if any(re.search(r"columns = |where = |`(columns|where|rows)`", x) for x in warnings):
        warnings.append(
            "`dnsbl import` takes those settings as options, such as --columns ip,length"
        )
    if (findings.bad_lines or findings.cut_short) and not skip_bad:
        raise DnsblError("\n".join([*warnings, "nothing was imported; --skip-bad takes the rest"]))
    if not entries and (findings.bad_lines or findings.titles or findings.is_blank):
        path = settings.files[0]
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
    started = int(time.time())
    for entry in entries:
        if entry.expires is None or entry.expires > started:
            rules.check_reason(config.accountability, author, entry.reason or reason)
            check_width(entry.target)
    async with open_store(config.database) as store:
        found = await networks.look_up(config, store, (entry.target for entry in entries))
        work = _Import(config, author, found, reason, length)
        for start in range(0, len(entries), BATCH):
            try:
                await work.write(store, entries[start : start + BATCH])
            except (DnsblError, asyncio.CancelledError) as error:
                if not start:
                    raise
                raise DnsblError(
                    f"{str(error) or 'interrupted'}; the first {start:,} of {len(entries):,}"
                    " entries are in, and importing the file again adds the rest"
                ) from None
            on_progress(min(start + BATCH, len(entries)))
    counts = work.counts
    lines = []
    if unrouted := [(asn, routes) for asn, routes in found.items() if not routes.networks]:
        asn, routes = unrouted[0]
        others = f" and {len(unrouted) - 1} more" if len(unrouted) > 1 else ""
        lines.append(f"warning: DNS lists nothing for {asn}{others} yet: {routes.problem}")
    for request, count in work.waiting.items():
        lines.append(f"{count} waiting for a second administrator: dnsbl approve {request}")
    skipped = [f"{counts[status]} {words}" for status, words in _OUTCOMES.items() if counts[status]]
    return [*lines, "; ".join([f"imported {counts['listed']}", *skipped])]


class _Import:
    def __init__(
        self, config: Config, author: Author, found: networks.Found, reason: str, length: int | None
    ) -> None:
        self.counts = Counter[str]()
        self.waiting = Counter[int]()  # for approval, by request
        self._config, self._author, self._found = config, author, found
        self._reason, self._length = reason, length
        self._filed: dict[Any, int] = {}

    async def write(self, store: Store, batch: Sequence[Entry]) -> None:
        async with store.write() as transaction:
            # One request for approval takes all the batches, unless it is decided meanwhile.
            for kind, number in self._filed.items():
                if not await pending.decision(transaction, number):
                    transaction.requests_filed[kind] = number
            now = transaction.now
            expires = None if self._length is None else now + self._length
            requests = [
                manual.Request(
                    x.target, x.reason or self._reason, x.expires or expires, x.code, x.ttl
                )
                for x in batch
                if x.expires is None or x.expires > now
            ]
            outcomes = await manual.report(
                transaction, self._config, self._author, requests, action="import"
            )
            await networks.record(transaction, self._found, outcomes)
            self._filed = dict(transaction.requests_filed)
        self.counts.update(outcome.status for outcome in outcomes)
        self.counts["expired"] += len(batch) - len(requests)
        self.waiting.update(outcome.request for outcome in outcomes if outcome.request)
