"""Keeps this site's subtree equal to its own active listings.

The store is the truth and there is no queue to lose: after any outage the two are compared, and
whatever differs is written. The subtree is watched as well, so an entry that somebody wrote past
the accountability rules is put right. A listing that ends is marked as withdrawn, not deleted,
because directory servers catch up on changes far more reliably than on deletions.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from dnsbl_server.config.federation import FederationSettings
from dnsbl_server.federation import entries, syncrepl, writer
from dnsbl_server.federation.connection import connected
from dnsbl_server.federation.published import WITHDRAWN, WRITTEN_AT, Published, fingerprint
from dnsbl_server.formats.ldif import Attributes
from dnsbl_server.model import ALLOW, LOCAL, Listing
from dnsbl_server.store import Reader, Store, allowlist, journal, listings
from dnsbl_server.targets import Asn, Target, from_key

log = logging.getLogger(__name__)

POLL_SECONDS = 0.05
# Repairs wait, so that our own writes have come back first, and so that two installations that
# were given one name do not fight at full speed.
REPAIR_SECONDS = 2.0
# A fresh change waits for one batch at most, however long the backlog is.
_BATCH = 100


async def publish(
    settings: FederationSettings,
    site: str,
    store: Store,
    in_step: Callable[[int], Awaitable[None]],
) -> None:
    """Runs until something fails."""
    subtree, published = settings.subtree(site), Published(int(time.time()))
    search = syncrepl.Search(subtree, entries.SITE_CLASS, (*entries.SITE_ATTRIBUTES, WRITTEN_AT))

    async def watch(feed: syncrepl.Feed) -> None:
        while True:
            published.take(await feed.updates())

    async with syncrepl.following(settings, search) as feed, connected(settings) as connection:
        while not feed.is_complete:
            published.take(await feed.updates())
        published.doubt_the_latest()
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(watch(feed))
                tasks.create_task(_Publisher(store, connection, subtree, published).run(in_step))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None


def _take_batch(targets: set[Target]) -> list[Target]:
    return [targets.pop() for _ in range(min(len(targets), _BATCH))]


class _Publisher:
    def __init__(self, store: Store, connection: Any, subtree: str, published: Published) -> None:
        self._store, self._connection, self._subtree = store, connection, subtree
        self._published = published
        self._position: journal.Position | None = None
        self._allowed = allowlist.Allowlist(())
        self._backlog: list[Target] = []  # taken from the end, so that the newest goes first
        self._suspects: set[Target] = set()
        self._repair_at = 0.0

    async def run(self, in_step: Callable[[int], Awaitable[None]]) -> None:
        await self._catch_up()
        await in_step(sum(mark != WITHDRAWN for mark in self._published.fingerprints.values()))
        while True:
            if time.monotonic() >= self._repair_at:
                await self._repair()
            else:
                await asyncio.sleep(POLL_SECONDS)
            await self._catch_up()

    async def _catch_up(self) -> None:
        await self._follow_journal()
        while self._backlog:
            await self._publish(self._backlog[-_BATCH:])
            del self._backlog[-_BATCH:]
            await self._follow_journal()

    async def _follow_journal(self) -> None:
        now = int(time.time())
        async with self._store.read() as reader:
            self._position, changes = await journal.changes_since(reader, self._position, now)
            if changes is not None and ALLOW not in changes:
                self._backlog += map(from_key, changes.get(LOCAL, ()))
            else:
                self._allowed = await allowlist.load(reader, now)
                self._backlog = await self._differences(reader, now)

    async def _differences(self, reader: Reader, now: int) -> list[Target]:
        """All that differs. Withdrawals are last in the list, and so are sent first."""
        unwanted, outdated = dict(self._published.fingerprints), []
        async for batch in listings.scan(reader, LOCAL, active_at=now):
            for listing in batch:
                attributes = await self._attributes(reader, listing)
                if attributes and unwanted.pop(listing.target, None) != fingerprint(attributes):
                    outdated.append(listing.target)
        return outdated + [target for target, mark in unwanted.items() if mark != WITHDRAWN]

    async def _attributes(self, reader: Reader, listing: Listing) -> Attributes | None:
        """This site does not vouch for what its own allowlist covers."""
        if self._allowed.entry_for(listing.target):
            return None
        networks = []
        if isinstance(listing.target, Asn):
            networks = await listings.as_networks(reader, LOCAL, listing.target)
        kept = frozenset(network for network in networks if not self._allowed.entry_for(network))
        return entries.site_attributes(entries.Shared(listing, kept))

    async def _publish(self, targets: Sequence[Target]) -> int:
        """Writes the entries that differ from the store, and says how many there were."""
        now, known, writes = int(time.time()), self._published.fingerprints, []
        async with self._store.read() as reader:
            stored = await listings.get(reader, LOCAL, targets)
            for target in targets:
                listing, attributes = stored.get(target), None
                if listing and listing.is_active(now):
                    attributes = await self._attributes(reader, listing)
                if known.get(target, WITHDRAWN) == (mark := fingerprint(attributes)):
                    continue
                delister = listing.actor if listing and listing.removed else ""
                attributes = attributes or entries.withdrawn_attributes(delister, now)
                writes.append(writer.Write(self._dn(target), attributes, target in known))
                known[target] = mark
                self._published.spent.discard(target)
        await writer.send(self._connection, writes)
        return len(writes)

    async def _repair(self) -> None:
        """One batch of the work that can wait: checking entries that changed, and deleting."""
        published = self._published
        misnamed, published.misnamed = published.misnamed, []
        useless = misnamed + [self._dn(target) for target in _take_batch(published.spent)]
        await writer.send(self._connection, [writer.Write(dn, None) for dn in useless])
        if count := len(misnamed) + await self._publish(_take_batch(self._suspects)):
            log.warning(
                "put right %d entries under %s that did not match this site's listings",
                count,
                self._subtree,
            )
        if not (self._suspects or published.spent):
            self._suspects, published.changed = published.changed, set()
            self._repair_at = time.monotonic() + REPAIR_SECONDS

    def _dn(self, target: Target) -> str:
        return f"{entries.rdn_of(target)},{self._subtree}"
