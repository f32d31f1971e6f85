"""Keeps this site's subtree equal to its own active listings.

The store is the truth and there is no queue to lose: after any outage the two are compared, and
whatever differs is written. The subtree is watched as well, so an entry that replication lost or
brought back, or that somebody wrote past the accountability rules, is put right.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any

from dnsbl_server.config.federation import FederationSettings
from dnsbl_server.federation import entries, syncrepl, writer
from dnsbl_server.federation.connection import connected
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


def _fingerprint(attributes: Attributes | None) -> int | None:
    if attributes is None:
        return None
    return hash(frozenset((name.lower(), frozenset(values)) for name, values in attributes.items()))


class _Published:
    """What the subtree holds, as far as its changes and our own writes tell."""

    def __init__(self) -> None:
        self.fingerprints: dict[Target, int | None] = {}
        self.changed: set[Target] = set()
        self.misnamed: list[str] = []
        self._targets: dict[str, Target] = {}

    def take(self, updates: Iterable[syncrepl.Update]) -> None:
        for uuid, entry in updates:
            if old := self._targets.pop(uuid, None):
                self.fingerprints.pop(old, None)
                self.changed.add(old)
            if entry is None:
                continue
            try:
                target = self._targets[uuid] = entries.target_at(entry.dn)
            except ValueError:
                self.misnamed.append(entry.dn)
            else:
                self.fingerprints[target] = _fingerprint(entry.attributes)
                self.changed.add(target)


class _Publisher:
    def __init__(self, store: Store, connection: Any, subtree: str, published: _Published) -> None:
        self._store, self._connection, self._subtree = store, connection, subtree
        self._published = published
        self._position: journal.Position | None = None
        self._allowed = allowlist.Allowlist(())
        self._backlog: list[Target] = []

    async def run(self, in_step: Callable[[int], Awaitable[None]]) -> None:
        self._published.changed.clear()
        announced, suspects, repair_at = False, set[Target](), 0.0
        while True:
            fresh = await self._changes()
            self._backlog += fresh  # taken from the end, so the newest goes first
            if self._backlog:
                await self._publish(self._backlog[-_BATCH:])
                del self._backlog[-_BATCH:]
                continue
            if not announced:
                announced = True
                await in_step(len(self._published.fingerprints))
            if time.monotonic() >= repair_at:
                await self._repair(suspects)
                if not suspects:
                    suspects, self._published.changed = self._published.changed, set()
                    repair_at = time.monotonic() + REPAIR_SECONDS
                continue
            await asyncio.sleep(POLL_SECONDS)

    async def _changes(self) -> list[Target]:
        """The targets whose entries may be out of date since the last look."""
        now = int(time.time())
        async with self._store.read() as reader:
            self._position, changes = await journal.changes_since(reader, self._position, now)
            if changes is not None and ALLOW not in changes:
                return [from_key(key) for key in changes.get(LOCAL, ())]
            self._allowed = await allowlist.load(reader, now)
            self._backlog.clear()
            return await self._differences(reader, now)

    async def _differences(self, reader: Reader, now: int) -> list[Target]:
        """All that differs. Withdrawals are last in the list, and so are sent first."""
        unwanted, outdated = dict(self._published.fingerprints), []
        async for batch in listings.scan(reader, LOCAL, active_at=now):
            for listing in batch:
                attributes = await self._attributes(reader, listing)
                if attributes and unwanted.pop(listing.target, None) != _fingerprint(attributes):
                    outdated.append(listing.target)
        return [*outdated, *unwanted]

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
                if known.get(target) == (fingerprint := _fingerprint(attributes)):
                    continue
                dn = f"{entries.rdn_of(target)},{self._subtree}"
                writes.append(writer.Write(dn, attributes, target in known))
                known[target] = fingerprint
                if attributes is None:
                    del known[target]
        if writes:
            await writer.send(self._connection, writes)
        return len(writes)

    async def _repair(self, suspects: set[Target]) -> None:
        """Checks some of the entries that changed a while ago, and takes them out of the set."""
        misnamed, self._published.misnamed = self._published.misnamed, []
        if misnamed:
            await writer.send(self._connection, [writer.Write(dn, None) for dn in misnamed])
        some = [suspects.pop() for _ in range(min(len(suspects), _BATCH))]
        if count := len(misnamed) + (await self._publish(some) if some else 0):
            log.warning(
                "put right %d entries under %s that did not match this site's listings",
                count,
                self._subtree,
            )


async def publish(
    settings: FederationSettings,
    site: str,
    store: Store,
    in_step: Callable[[int], Awaitable[None]],
) -> None:
    """Runs until something fails."""
    subtree, published = settings.subtree(site), _Published()
    search = syncrepl.Search(subtree, entries.SITE_CLASS, entries.SITE_ATTRIBUTES)

    async def watch(feed: syncrepl.Feed) -> None:
        while True:
            published.take(await feed.updates())

    async with syncrepl.following(settings, search) as feed, connected(settings) as connection:
        while not feed.is_complete:
            published.take(await feed.updates())
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(watch(feed))
                tasks.create_task(_Publisher(store, connection, subtree, published).run(in_step))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
