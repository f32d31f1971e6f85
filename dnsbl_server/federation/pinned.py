"""Follows a site whose key is pinned: takes from the directory only what the site has signed.

A change in the directory waits until its bucket (see statement.py) matches the newest statement.
Until then the stored listings stay as they were, whether the change would list or withdraw.
"""

import asyncio
import logging
import re
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from dnsbl_server.config.federation import FederationSettings
from dnsbl_server.federation import entries, keys, mirror, statement, syncrepl
from dnsbl_server.federation.entries import Shared
from dnsbl_server.federation.statement import BUCKETS, Contents, Statement
from dnsbl_server.formats.ldif import LdapEntry
from dnsbl_server.store import Store, StoreError, health, open_store
from dnsbl_server.store.health import SiteCopy
from dnsbl_server.targets import Target
from dnsbl_server.times import MINUTE, format_duration

log = logging.getLogger(__name__)

# An entry comes a moment before the statement that signs it, so a difference is no fault at first.
SETTLE_SECONDS = 3
# After a start, the copy gets this long to catch up before its age is held against it.
CATCH_UP_SECONDS = MINUTE
_DETAILS = re.compile(r" \([^;]*")
_EXAMPLES = 3
_SEARCHED_FOR_EXAMPLES = 20_000


class Proof:
    """What the directory holds for a site, and how much of it the site's statements prove."""

    def __init__(
        self, source: mirror.Subtree, site: str, public_keys: Sequence[str], copy: SiteCopy
    ) -> None:
        self.listed: dict[Target, Shared] = {}
        self.waiting: dict[int, set[Target]] = defaultdict(set)  # not stored yet, by bucket
        self.statement: Statement | None = None  # the newest that is genuine
        self.dated = 0  # its time; that of its arrival, if its clock is ahead
        self.key, self.serial = copy.key, copy.serial
        if copy.key not in public_keys:  # a stolen key must not leave a serial that none can pass
            self.serial = min(copy.serial, time.time_ns() // 1_000_000)
        self._site, self._public_keys = site, public_keys
        self._reader, self._contents = mirror.EntryReader(source), Contents()
        self._confirmed = [copy.confirmed] * BUCKETS
        self._differing: dict[int, float] = {}  # since when, by bucket
        self._fault, self._fault_since = "it has published no statement", time.monotonic()

    def take(self, updates: Sequence[syncrepl.Update]) -> None:
        for dn, entry in updates:
            if statement.is_statement(dn):
                self._take_statement(entry)
                continue
            listed = self._reader.read(entry)
            target = listed[0].listing.target if listed else entries.target_or_none(dn)
            if target is None:
                continue
            digest = statement.digest_of(target, entry.attributes if entry else None)
            self.waiting[self._contents.put(target, digest)].add(target)
            if listed:
                self.listed[target] = listed[0]
            else:
                self.listed.pop(target, None)

    def await_proof(self, targets: Sequence[Target]) -> None:
        for target in targets:
            self.waiting[statement.bucket_of(target)].add(target)

    def compare(self) -> list[int]:
        """The buckets that are as the statement says."""
        self._reader.end_run()
        if self.statement is None:
            return []
        now, matching = time.monotonic(), []
        for bucket, digest in enumerate(self._contents.digests()):
            if digest == self.statement.buckets[bucket]:
                matching.append(bucket)
                self._confirmed[bucket] = self.dated
                self._differing.pop(bucket, None)
            else:
                self._differing.setdefault(bucket, now)
        return matching

    def release(self, buckets: Sequence[int]) -> list[Target]:
        """The targets that were waiting in these buckets, withdrawals first."""
        targets = [target for bucket in buckets for target in self.waiting.pop(bucket, ())]
        return sorted(targets, key=lambda target: (target in self.listed, target.key))

    @property
    def confirmed(self) -> int | None:
        """A copy is as old as the bucket that has gone longest without matching."""
        times = [one for one in self._confirmed if one is not None]
        return min(times) if len(times) == BUCKETS else None

    @property
    def is_settled(self) -> bool:
        return not (self._differing or self._fault)

    def lasting_fault(self) -> str:
        return self._fault if self._fault_since < time.monotonic() - SETTLE_SECONDS else ""

    def lasting_differences(self) -> list[int]:
        limit = time.monotonic() - SETTLE_SECONDS
        return sorted(bucket for bucket, since in self._differing.items() if since < limit)

    def _take_statement(self, entry: LdapEntry | None) -> None:
        """A bad one changes nothing: the last good one still says what may be believed."""
        try:
            if entry is None:
                raise ValueError("its statement was deleted")
            text = next(iter(entry.attributes.get(statement.ATTRIBUTE, ())), "")
            new, key = statement.verify(text, self._site, self._public_keys)
            if new.serial < self.serial:
                raise ValueError("the directory has an old statement: replayed, or from a backup")
        except ValueError as error:
            self._fault_since = self._fault_since if self._fault else time.monotonic()
            self._fault = str(error)
            return
        if new != self.statement:
            self.statement, self.dated = new, min(new.time, int(time.time()))
        self.key, self.serial, self._fault = key, new.serial, ""


class PinnedSite:
    """`follow` runs while there is a connection, and `watch_age` all the time."""

    def __init__(
        self, source: mirror.Subtree, site: str, settings: FederationSettings, copy: SiteCopy
    ) -> None:
        self._source, self._name, self._site = source, source.name, site
        self._public_keys, self._max_age = settings.public_keys[site], settings.max_age
        self._copy = copy  # as the store has it
        self._was_emptied = False
        self._turn, self._changed = asyncio.Lock(), asyncio.Event()

    async def follow(self, store: Store, in_step: mirror.InStep) -> None:
        """Runs until something fails."""
        keys.require_library()
        proof = Proof(self._source, self._site, self._public_keys, self._copy)
        proof.await_proof(await mirror.stored_targets(store, self._name))
        async with syncrepl.following(self._source.settings, self._source.search) as feed:
            while not feed.is_complete:
                proof.take(await feed.updates())
            await self._apply(store, proof)
            await in_step(len(proof.listed))
            while True:
                updates = await feed.updates(syncrepl.QUIET_SECONDS if proof.is_settled else 1)
                # Entries that follow the last statement would hide what it proves.
                ends = [n for n, (dn, _) in enumerate(updates, 1) if statement.is_statement(dn)]
                signed = max(ends, default=0)
                if signed and signed < len(updates):
                    proof.take(updates[:signed])
                    await self._apply(store, proof)
                    del updates[:signed]
                proof.take(updates)
                await self._apply(store, proof)

    async def watch_age(self, database: Path) -> None:
        """Logs each change in what is wrong, and withdraws a copy that is too old."""
        patient_until = time.monotonic() + min(self._max_age or CATCH_UP_SECONDS, CATCH_UP_SECONDS)
        logged, logged_at = "", 0.0
        while True:
            self._changed.clear()
            patience = patient_until - time.monotonic()
            if patience <= 0:
                with suppress(StoreError):  # the zone tracker logs it
                    await self._lapse_if_too_old(database)
            problem = self._copy.problem(time.time()) if patience <= 0 else self._copy.doubt
            # While a node is being filled, the details change with every entry.
            is_like = _DETAILS.sub("", problem) == _DETAILS.sub("", logged)
            if problem != logged and not (is_like and time.monotonic() < logged_at + MINUTE):
                if problem:
                    log.warning("%s: %s", self._name, problem)
                else:
                    log.info("%s: our copy is genuine, whole and current again", self._name)
                logged, logged_at = problem, time.monotonic()
            with suppress(TimeoutError):
                async with asyncio.timeout(patience if patience > 0 else self._until_next_check()):
                    await self._changed.wait()

    def _until_next_check(self) -> float:
        copy, now = self._copy, time.time()
        due = [copy.overdue_after] if copy.overdue_after > now else []
        if self._max_age and not copy.lapsed:
            due.append(copy.as_of + self._max_age)
        return max(min([*due, now + MINUTE]) - now, 0) + 1  # and the clock may be stepped

    def _is_too_old(self, as_of: int) -> bool:
        return self._max_age is not None and time.time() - as_of > self._max_age

    async def _lapse_if_too_old(self, database: Path) -> None:
        async with self._turn:
            if self._copy.lapsed or not self._is_too_old(self._copy.as_of):
                return
            self._was_emptied, lapsed = True, self._copy._replace(lapsed=True)
            reason = f"not confirmed by the site for {format_duration(self._max_age or 0)}"
            async with open_store(database, create=False) as store:
                await mirror.withdraw_all(store, self._name, reason)
                async with store.write() as transaction:
                    await health.set_site_copy(transaction, lapsed)
            self._copy = lapsed

    async def _apply(self, store: Store, proof: Proof) -> None:
        """Stores what has been proven, and with the last of it what is now known of the copy."""
        async with self._turn:
            matching, targets = proof.compare(), []
            copy = self._copy._replace(
                key=proof.key,
                serial=proof.serial,
                interval=proof.statement.interval if proof.statement else self._copy.interval,
                confirmed=proof.confirmed,
                doubt=await self._doubt(store, proof),
            )
            if matching and not self._is_too_old(min(copy.as_of, proof.dated)):
                if self._was_emptied:
                    proof.await_proof(list(proof.listed))
                self._was_emptied, copy = False, copy._replace(lapsed=False)
                targets = proof.release(matching)
            if targets or copy != self._copy:
                lookup, last = proof.listed.get, targets[-mirror.BATCH :]
                await mirror.copy(store, self._name, lookup, targets[: -mirror.BATCH])
                async with store.write() as transaction:
                    await mirror.copy_batch(transaction, self._name, lookup, last)
                    await health.set_site_copy(transaction, copy)
                self._copy = copy
                self._changed.set()

    async def _doubt(self, store: Store, proof: Proof) -> str:
        if fault := proof.lasting_fault():
            return fault
        if not (proof.statement and (buckets := proof.lasting_differences())):
            # A new connection finds the same faults afresh, and they have not lasted yet.
            return "" if proof.is_settled else self._copy.doubt
        doubt = (
            f"the directory's entries are not those that it signed ({len(buckets)} of {BUCKETS}"
            " buckets differ), and changes to those are held"
        )
        if doubt == self._copy.doubt.partition(": ")[0]:
            return self._copy.doubt
        held = (target for bucket in buckets for target in proof.waiting.get(bucket, ()))
        targets = list(islice(held, _SEARCHED_FOR_EXAMPLES))
        async with store.read() as reader:
            stored = await mirror.standing(reader, self._name, targets)
        examples = []
        for target in targets:
            shared, old = proof.listed.get(target), stored.get(target)
            if shared and shared.listing != old:
                examples.append(f"{target} {'changed' if old else 'added'}")
            elif old and not shared:
                examples.append(f"{target} gone")
        more = ", ..." if len(examples) > _EXAMPLES else ""
        return f"{doubt}: {', '.join(sorted(examples)[:_EXAMPLES])}{more}" if examples else doubt
