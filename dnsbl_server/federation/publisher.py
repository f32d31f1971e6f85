"""Keeps this site's subtree equal to its own active listings, and signs a statement of them.

The store is the truth and there is no queue to lose: after any outage the two are compared, and
whatever differs is written. The subtree is watched as well, so an entry that somebody wrote past
the accountability rules is put right. A listing that ends is marked as withdrawn, not deleted,
because directory servers catch up on changes far more reliably than on deletions.

What is signed comes from the store alone. Nothing that is read from the directory enters it.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from math import inf
from typing import Any

from dnsbl_server.config.federation import FederationSettings
from dnsbl_server.federation import entries, statement, syncrepl, writer
from dnsbl_server.federation.connection import DirectoryError, connected
from dnsbl_server.federation.keys import SigningKey
from dnsbl_server.federation.mirror import InStep
from dnsbl_server.federation.published import WITHDRAWN, WRITTEN_AT, Published
from dnsbl_server.federation.statement import Contents, Statement
from dnsbl_server.formats.ldif import Attributes
from dnsbl_server.model import ALLOW, LOCAL, Listing
from dnsbl_server.store import Reader, Store, allowlist, journal, listings
from dnsbl_server.store.watch import CommitWatch
from dnsbl_server.targets import Asn, Target, from_key
from dnsbl_server.times import MINUTE

log = logging.getLogger(__name__)

# Repairs wait, so that our own writes have come back first, and so that two installations that
# were given one name do not fight at full speed.
REPAIR_SECONDS = 2.0
# A fresh change waits for one batch at most, however long the backlog is.
_BATCH = 100
_BACKLOG_STATEMENT_SECONDS = 0.5  # between the statements that are signed during a backlog
_GAP_SECONDS = 0.05  # between looks at a store that is committed to all the time


async def publish(settings: FederationSettings, site: str, store: Store, in_step: InStep) -> None:
    """Runs until something fails."""
    published, signer = Published(int(time.time())), Signer(settings, site)
    search = syncrepl.Search(
        settings.subtree(site),
        (entries.SITE_CLASS, statement.CLASS),
        (*entries.SITE_ATTRIBUTES, statement.ATTRIBUTE, WRITTEN_AT),
    )

    async def watch(feed: syncrepl.Feed, commits: CommitWatch) -> None:
        while True:
            if updates := await feed.updates():
                published.take(updates)
                commits.wake()

    async with syncrepl.following(settings, search) as feed, connected(settings) as connection:
        while not feed.is_complete:
            published.take(await feed.updates())
        published.doubt_the_latest()
        publisher = _Publisher(store, connection, search.base, published, signer)
        try:
            with closing(CommitWatch(store.path)) as commits:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(watch(feed, commits))
                    tasks.create_task(publisher.run(commits, in_step))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None


class Signer:
    """Makes this site's statements. Without keys it makes none, and keeps no digests."""

    def __init__(self, settings: FederationSettings, site: str) -> None:
        self.keys = [SigningKey(path) for path in settings.signing_keys]
        self.latest: str | None = None
        self.signed_at = -inf  # on the monotonic clock
        self._site, self._interval = site, settings.statement_interval
        self._contents, self._signed_changes, self._serial = Contents(), -1, 0

    def start_again(self) -> None:
        self._contents, self._signed_changes = Contents(), -1

    def note(self, target: Target, digest: bytes) -> None:
        if self.keys:
            self._contents.put(target, digest)

    @property
    def due_at(self) -> float:
        """On the monotonic clock."""
        if not self.keys:
            return inf
        return self.signed_at + (self._contents.changes == self._signed_changes) * self._interval

    def sign(self, found: str | None) -> str:
        """The serial passes that of the statement `found`, so a clock set back does no harm."""
        if found and found != self.latest:
            with suppress(ValueError):
                old, _ = statement.verify(found, self._site, [key.public for key in self.keys])
                self._serial = max(self._serial, old.serial)
        now, contents = time.time(), self._contents
        self._serial = max(self._serial + 1, int(now * 1000))
        self.signed_at, self._signed_changes = time.monotonic(), contents.changes
        self.latest = Statement(
            self._site, self._serial, int(now), self._interval, len(contents), contents.digests()
        ).signed(self.keys)
        return self.latest


def _take_batch(targets: set[Target]) -> list[Target]:
    return [targets.pop() for _ in range(min(len(targets), _BATCH))]


class _Publisher:
    def __init__(
        self, store: Store, connection: Any, subtree: str, published: Published, signer: Signer
    ) -> None:
        self._store, self._connection, self._subtree = store, connection, subtree
        self._published, self._signer = published, signer
        self._position: journal.Position | None = None
        self._next_expiry: int | None = None
        self._allowed = allowlist.Allowlist(())
        self._backlog: list[Target] = []  # taken from the end, so that the newest goes first
        self._suspects: set[Target] = set()
        self._repair_at = 0.0

    async def run(self, commits: CommitWatch, in_step: InStep) -> None:
        await self._catch_up()
        await in_step(sum(mark != WITHDRAWN for mark in self._published.fingerprints.values()))
        while True:
            if self._needs_repair() and time.monotonic() >= self._repair_at:
                await self._repair()
            else:
                await asyncio.sleep(_GAP_SECONDS)
                await commits.wait(self._idle_seconds())
            await self._catch_up()

    def _idle_seconds(self) -> float:
        due = min(self._signer.due_at, self._repair_at if self._needs_repair() else inf)
        expiry = inf if self._next_expiry is None else self._next_expiry - time.time()
        return max(0, min(due - time.monotonic(), expiry, MINUTE))  # the clock may be stepped

    async def _catch_up(self) -> None:
        await self._follow_journal()
        while self._backlog:
            await self._publish(self._backlog[-_BATCH:])
            del self._backlog[-_BATCH:]
            if time.monotonic() >= self._signer.due_at + _BACKLOG_STATEMENT_SECONDS:
                await self._write_statement()
            await self._follow_journal()
        if time.monotonic() >= self._signer.due_at:
            await self._write_statement()

    async def _follow_journal(self) -> None:
        now = int(time.time())
        async with self._store.read() as reader:
            self._position, changes = await journal.changes_since(reader, self._position, now)
            self._next_expiry = await journal.next_expiry(reader, now)
            if changes is not None and ALLOW not in changes:
                self._backlog += map(from_key, changes.get(LOCAL, ()))
            else:
                self._allowed = await allowlist.load(reader, now)
                self._backlog = await self._differences(reader, now)

    async def _differences(self, reader: Reader, now: int) -> list[Target]:
        """All that differs. Withdrawals are last in the list, and so are sent first."""
        unwanted, outdated = dict(self._published.fingerprints), []
        self._signer.start_again()
        async for batch in listings.scan(reader, LOCAL, active_at=now):
            for listing in batch:
                if attributes := await self._attributes(reader, listing):
                    digest = statement.digest_of(listing.target, attributes)
                    self._signer.note(listing.target, digest)
                    if unwanted.pop(listing.target, None) != digest:
                        outdated.append(listing.target)
        outdated.sort(key=statement.bucket_of)  # followers can take each bucket once it is whole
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
                digest = statement.digest_of(target, attributes)
                self._signer.note(target, digest)
                if known.get(target, WITHDRAWN) == digest:
                    continue
                delister = listing.actor if listing and listing.removed else ""
                attributes = attributes or entries.withdrawn_attributes(delister, now)
                writes.append(writer.Write(self._dn(target), attributes, target in known))
                known[target] = digest
                self._published.spent.discard(target)
        for dn in await writer.send(self._connection, writes):
            self._signer.note(entries.target_at(dn), WITHDRAWN)  # or its bucket would never match
        return len(writes)

    async def _write_statement(self) -> None:
        """Without keys it deletes the one from before."""
        dn, attributes = f"{statement.RDN},{self._subtree}", None
        if self._signer.keys:
            attributes = {statement.ATTRIBUTE: [self._signer.sign(self._published.statement)]}
        if await writer.send(self._connection, [writer.Write(dn, attributes)]):
            raise DirectoryError(f"the directory refuses {dn}")
        self._published.statement = self._signer.latest

    def _needs_repair(self) -> bool:
        published = self._published
        has_entries = self._suspects or published.changed or published.spent or published.misnamed
        return bool(has_entries) or published.statement != self._signer.latest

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
            if published.statement != self._signer.latest:
                await self._write_statement()
            self._suspects, published.changed = published.changed, set()
            self._repair_at = time.monotonic() + REPAIR_SECONDS

    def _dn(self, target: Target) -> str:
        return f"{entries.rdn_of(target)},{self._subtree}"
