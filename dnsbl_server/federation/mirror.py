"""Copies a subtree of the directory into a stored list, so that no query waits on LDAP."""

import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from dnsbl_server.config.federation import LdapSettings
from dnsbl_server.federation import syncrepl
from dnsbl_server.federation.entries import SOURCE, Shared
from dnsbl_server.federation.replica import Replica
from dnsbl_server.formats.ldif import LdapEntry
from dnsbl_server.model import Author, Change
from dnsbl_server.store import Store, StoreError, Transaction, journal, listings
from dnsbl_server.targets import Asn, Target

log = logging.getLogger(__name__)

# Others wait for the database while a batch is written.
_BATCH = 2000
_MAX_WARNINGS = 20


class Subtree(NamedTuple):
    name: str  # of the stored list
    settings: LdapSettings
    search: syncrepl.Search
    read: Callable[[LdapEntry], list[Shared]]


async def follow(source: Subtree, store: Store, in_step: Callable[[int], Awaitable[None]]) -> None:
    """Runs until something fails. Nothing is written until the whole subtree has been read."""
    epoch = await _epoch(store)
    replica, skipped = Replica(), 0

    def take(updates: list[syncrepl.Update]) -> list[Target]:
        nonlocal skipped
        touched = []
        for dn, entry in updates:
            try:
                listed = source.read(entry) if entry else []
            except ValueError as error:
                listed, skipped = [], skipped + 1
                if entry and skipped <= _MAX_WARNINGS:
                    log.warning("%s: skipped %s: %s", source.name, entry.dn, error)
            touched += replica.put(dn, listed)
        return list(dict.fromkeys(touched))

    async with syncrepl.following(source.settings, source.search) as feed:
        while not feed.is_complete:
            take(await feed.updates())
        if skipped > _MAX_WARNINGS:
            log.warning("%s: skipped %d entries in all", source.name, skipped)
        await replace_list(store, source.name, replica)
        await in_step(len(replica))
        while True:
            skipped = 0
            touched = take(await feed.updates())
            if await _epoch(store) != epoch:
                raise StoreError("the database was restored")
            await _copy(store, source.name, replica, touched)


async def replace_list(store: Store, name: str, replica: Replica) -> None:
    """Makes the stored list hold what the replica does, withdrawals first."""
    gone: list[Target] = []
    async with store.read() as reader:
        # Expired listings count too, or a clock that steps back would revive them.
        async for batch in listings.scan(reader, name, active_at=0):
            gone += (old.target for old in batch if replica.get(old.target) is None)
    await _copy(store, name, replica, gone + sorted(replica.targets(), key=lambda t: t.key))


async def _epoch(store: Store) -> str:
    async with store.read() as reader:
        return (await journal.position(reader, 0)).epoch


async def _copy(store: Store, name: str, replica: Replica, targets: Sequence[Target]) -> None:
    for start in range(0, len(targets), _BATCH):
        async with store.write() as transaction:
            await _copy_batch(transaction, name, replica, targets[start : start + _BATCH])


async def _copy_batch(
    transaction: Transaction, name: str, replica: Replica, targets: Sequence[Target]
) -> None:
    now, changes = transaction.now, []
    stored = await listings.get(transaction, name, targets)
    for target in targets:
        old, shared = stored.get(target), replica.get(target)
        if old and old.removed:
            old = None
        if shared:
            new = shared.listing
            if not new.since:
                new = new._replace(since=old.since if old else now)
            if new != old:
                changes.append(Change("mirror", new))
        elif old:
            # The directory does not say who deleted an entry.
            changes.append(Change("withdraw", old.ended(Author(name, SOURCE), "", now)))
        if isinstance(target, Asn):
            networks = shared.networks if shared else ()
            await listings.set_as_networks(transaction, name, target, networks)
    await listings.apply(transaction, changes)
