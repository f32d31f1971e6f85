"""Copies a subtree of the directory into a stored list, so that no query waits on LDAP.

`follow` believes the directory. It serves dNSZone trees, and sites whose key is not pinned.
"""

import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from dnsbl_server.config.federation import LdapSettings
from dnsbl_server.federation import entries, syncrepl
from dnsbl_server.federation.entries import SOURCE, Shared
from dnsbl_server.formats.ldif import LdapEntry
from dnsbl_server.model import Author, Change, Listing
from dnsbl_server.store import Reader, Store, Transaction, listings
from dnsbl_server.targets import Asn, Target
from dnsbl_server.text import printable
from dnsbl_server.times import MINUTE

log = logging.getLogger(__name__)

# Others wait for the database while a batch is written.
BATCH = 2000
# A site marks what it withdraws. So an entry that is not there at all is most likely on its way to
# a node that is being filled, and its listing is kept until none has come back for this long.
MISSING_KEPT_SECONDS = 10 * MINUTE
_MAX_WARNINGS = 20

InStep = Callable[[int], Awaitable[None]]  # is told the number of listings
Lookup = Callable[[Target], Shared | None]  # what the directory lists


class Subtree(NamedTuple):
    name: str  # of the stored list
    settings: LdapSettings
    search: syncrepl.Search
    read: Callable[[LdapEntry], list[Shared]]
    marks_withdrawals: bool = False


class EntryReader:
    """Skips the entries that cannot be listed here, and warns of the first few in each run."""

    def __init__(self, source: Subtree) -> None:
        self._source, self._skipped = source, 0

    def read(self, entry: LdapEntry | None) -> list[Shared]:
        try:
            return self._source.read(entry) if entry else []
        except ValueError as error:
            self._skipped += 1
            if entry and self._skipped <= _MAX_WARNINGS:
                log.warning("%s: skipped %s: %s", self._source.name, printable(entry.dn), error)
            return []

    def end_run(self) -> None:
        if self._skipped > _MAX_WARNINGS:
            log.warning("%s: skipped %d entries in all", self._source.name, self._skipped)
        self._skipped = 0


class Replica:
    """An entry may list several targets, and several entries may list one."""

    def __init__(self) -> None:
        self._by_entry: dict[str, Sequence[Shared]] = {}
        self._by_target: dict[Target, tuple[Shared, ...]] = {}

    def __len__(self) -> int:
        return len(self._by_target)

    def put(self, dn: str, listed: Sequence[Shared]) -> list[Target]:
        """Says what the entry lists now. Returns the targets that may have changed."""
        before = self._by_entry.pop(dn, ())
        for old in before:
            target = old.listing.target
            rest = tuple(other for other in self._by_target.pop(target, ()) if other is not old)
            if rest:
                self._by_target[target] = rest
        if listed:
            self._by_entry[dn] = tuple(listed)
        for new in listed:
            self._by_target[new.listing.target] = (
                *self._by_target.get(new.listing.target, ()),
                new,
            )
        return [shared.listing.target for shared in (*before, *listed)]

    def get(self, target: Target) -> Shared | None:
        """Of several entries the same one wins at every site, whichever came first."""
        candidates = self._by_target.get(target, ())
        if len(candidates) > 1:
            return min(candidates, key=lambda one: (one.listing.code, repr(one.listing)))
        return candidates[0] if candidates else None

    def targets(self) -> list[Target]:
        return list(self._by_target)


async def follow(source: Subtree, store: Store, in_step: InStep) -> None:
    """Runs until something fails. Nothing is written until the whole subtree has been read."""
    name, replica, reader = source.name, Replica(), EntryReader(source)
    stored = await stored_targets(store, name)
    missing = set(stored if source.marks_withdrawals else ())

    def take(updates: list[syncrepl.Update]) -> list[Target]:
        touched = []
        for dn, entry in updates:
            touched += replica.put(dn, reader.read(entry))
            if missing and (target := entries.target_or_none(dn)) in missing:
                missing.remove(target)
                touched.append(target)
        return list(dict.fromkeys(touched))

    async with syncrepl.following(source.settings, source.search) as feed:
        while not feed.is_complete:
            take(await feed.updates())
        gone = [one for one in stored if one not in missing and replica.get(one) is None]
        del stored
        await copy(store, name, replica.get, gone + sorted(replica.targets(), key=lambda t: t.key))
        if missing:
            log.warning("%s: %d entries are missing; they stay listed for now", name, len(missing))
        await in_step(len(replica))
        kept_until = time.monotonic() + MISSING_KEPT_SECONDS
        while True:
            reader.end_run()
            awaited = len(missing)
            touched = take(await feed.updates())
            if len(missing) < awaited:
                kept_until = time.monotonic() + MISSING_KEPT_SECONDS
            elif missing and time.monotonic() > kept_until:
                log.warning("%s: %d entries did not come back", name, len(missing))
                touched += missing
                missing.clear()
            await copy(store, name, replica.get, list(dict.fromkeys(touched)))


async def stored_targets(store: Store, name: str) -> list[Target]:
    """Expired listings count too, or a clock that steps back would revive them."""
    async with store.read() as reader:
        batches = listings.scan(reader, name, active_at=0)
        return [listing.target async for batch in batches for listing in batch]


async def withdraw_all(store: Store, name: str, reason: str) -> None:
    await copy(store, name, lambda _: None, await stored_targets(store, name), reason)


async def copy(
    store: Store, name: str, lookup: Lookup, targets: Sequence[Target], reason: str = ""
) -> None:
    """Makes the stored list say of these targets what `lookup` does. `reason` ends a listing."""
    for start in range(0, len(targets), BATCH):
        async with store.write() as transaction:
            await copy_batch(transaction, name, lookup, targets[start : start + BATCH], reason)


async def copy_batch(
    transaction: Transaction, name: str, lookup: Lookup, targets: Sequence[Target], reason: str = ""
) -> None:
    now, changes = transaction.now, []
    stored = await standing(transaction, name, targets)
    for target in targets:
        old, shared = stored.get(target), lookup(target)
        if shared:
            new = shared.listing
            if not new.since:
                new = new._replace(since=old.since if old else now)
            if new != old:
                changes.append(Change("mirror", new))
        elif old:
            # The directory does not say who deleted an entry.
            changes.append(Change("withdraw", old.ended(Author(name, SOURCE), reason, now)))
        if isinstance(target, Asn):
            networks = shared.networks if shared else ()
            await listings.set_as_networks(transaction, name, target, networks)
    await listings.apply(transaction, changes)


async def standing(reader: Reader, name: str, targets: Sequence[Target]) -> dict[Target, Listing]:
    """The stored listings of these targets that have not been withdrawn."""
    stored = await listings.get(reader, name, targets)
    return {target: listing for target, listing in stored.items() if not listing.removed}
