"""Keeps a zone's published records in step with its lists, one serial at a time."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing, suppress

from dnsbl_server.errors import DnsblError
from dnsbl_server.index.tracker import POLL_SECONDS, ZoneTracker
from dnsbl_server.names import to_wire
from dnsbl_server.records import Record
from dnsbl_server.store import StoreError, journal, open_store, published, zones
from dnsbl_server.store.published import Draft, Version
from dnsbl_server.targets import network_from_key
from dnsbl_server.threads import in_thread
from dnsbl_server.times import WEEK
from dnsbl_server.transfers.status import Status
from dnsbl_server.transfers.wire import is_after, latest, serial_of, with_serial
from dnsbl_server.zonegen.inputs import ZoneInputs
from dnsbl_server.zonegen.next_version import NextVersion
from dnsbl_server.zonegen.pacing import Pacer, finish
from dnsbl_server.zonegen.walk import UntransferableError

log = logging.getLogger(__name__)

RETRY_SECONDS = 1
_IDLE_SECONDS = 60  # between looks at whether the file is still there
# Serials follow the clock, and run ahead of it when changes come fast. With a serial this far
# ahead, a zone gets one new serial a second. So the clock alone gives a serial that is past all
# earlier ones, when the record of them has been lost.
MAX_LEAD = WEEK
# Every version costs each secondary a transfer, so changes that come close together share one.
_GAP_SECONDS = 0.1
# A pause in a walk lets more changes in. So that it ends, a small remainder is read without one.
_PAUSED_PASSES = 3
_UNPAUSED_BLOCKS = 2000
_FOR_WORKERS_SECONDS = 3 * POLL_SECONDS


class Primary:
    def __init__(self, tracker: ZoneTracker, zone: str, status: Status) -> None:
        self.zone = zone
        self.path = published.path_of(tracker.plan.config.cache, zone)
        self.version: Version | None = None
        self.problem = ""
        self.on_version: list[Callable[[Version], None]] = []
        self._tracker, self._status = tracker, status
        self._inputs: ZoneInputs | None = None  # that of `version`, if known
        self._changes: journal.Changes | None = None  # None: the journal must be asked
        self._announced: Version | None = None
        self._highest: list[int] = []  # the latest serial that this process has seen
        self._damaged = False
        self._is_saved = True  # whether the store has the serial
        self._woken, self._round_ended = asyncio.Event(), asyncio.Event()
        self._noted, self._read_through, self._published_through = 1, 0, 0  # counts of changes
        tracker.listeners.append(self._note)

    async def settle(self, seconds: float) -> None:
        """Waits at most this long for the changes known now to be published."""
        if self.version and not self.path.exists():
            self._damaged, self._noted = True, self._noted + 1
            self._woken.set()
        wanted = self._noted
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._published_through < wanted and not self.problem:
                    await self._round_ended.wait()

    def suspect(self, error: sqlite3.Error) -> None:
        """For an error that a reader of the file met."""
        if published.is_damage(error) or not self.path.exists():
            self._damaged = True
            self._woken.set()

    async def run(self) -> None:
        settings = self._tracker.plan.config.transfers
        while True:
            began = time.monotonic()
            try:
                if self._damaged:
                    log.warning("%s: damaged or removed; making it again", self.path)
                    published.discard(self.path)
                    self._damaged, self.version, self._noted = False, None, self._noted + 1
                with closing(Draft(self.path, settings.kept_changes)) as draft:
                    self.version, self._inputs, self._changes = draft.version, None, None
                    while not self._damaged:
                        began = time.monotonic()
                        await self._publish(draft)
                        self._published_through = self._read_through
                        self._set_problem("")
                        await self._announce()
                        await self._rest()
                continue
            except (sqlite3.Error, OSError) as error:
                self._damaged = published.is_damage(error)
                self._set_problem("" if self._damaged else f"{self.path}: {error}")
            except DnsblError as error:
                self._set_problem(str(error))
            # A zone that is too large takes long to be found so, and must not keep a core busy.
            await asyncio.sleep(max(RETRY_SECONDS, 10 * (time.monotonic() - began)))

    def _note(self, changes: journal.Changes | None) -> None:
        if changes is None or self._changes is None:
            self._changes = None
        else:
            for name in self._tracker.mirror.lists.keys() & changes.keys():
                self._changes.setdefault(name, set()).update(changes[name])
        self._noted += self._changes != {}
        self._woken.set()

    def _set_problem(self, problem: str) -> None:
        self.problem = problem
        self._status.set_problem(self.zone, problem and f"it is not transferred: {problem}")
        self._round_ended.set()
        self._round_ended.clear()

    async def _rest(self) -> None:
        assert self.version
        limit = int(time.time()) + MAX_LEAD
        if is_after(self.version.serial + 1, limit):
            await asyncio.sleep(1 - time.time() % 1)
        with suppress(TimeoutError):
            async with asyncio.timeout(_IDLE_SECONDS if self._is_saved else RETRY_SECONDS):
                await self._woken.wait()
        self._woken.clear()
        self._damaged |= not self.path.exists()

    async def _publish(self, draft: Draft) -> None:
        tracker, pacer = self._tracker, Pacer()
        next_version = NextVersion(self.zone, tracker.plan.config.transfers, draft, self._inputs)
        if not await self._read(next_version, pacer) and not self._soa_is_stale():
            self._inputs = next_version.inputs
            return
        inputs, position, soa = next_version.inputs, tracker.mirror.position, self._served_soa()
        assert inputs and position
        stale = self._soa_is_stale()
        draft.begin()
        await pacer.run(next_version.write())
        if (changed := await in_thread(draft.count_changes)) or stale:
            serial = self._next_serial()
            await in_thread(draft.add_version, serial, with_serial(soa, serial), changed)
            log.debug("zone %s: serial %d changes %d names", self.zone, serial, changed)
        await in_thread(draft.commit, inputs.digest, position)
        if draft.version and not self.version:
            log.info("zone %s: %d names are ready for transfer", self.zone, draft.names)
        self._inputs, self.version = inputs, draft.version

    async def _read(self, next_version: NextVersion, pacer: Pacer) -> bool:
        """Reads changes into the next version until none is left. False if there were none."""
        tracker, passes, anything = self._tracker, 0, False
        position = next_version.draft.basis.position if next_version.draft.basis else None
        while True:
            if tracker.trouble or not tracker.mirror.position:
                raise UntransferableError(tracker.trouble or "the database has not been read")
            everything = False
            if self._changes is None:
                self._changes = {}
                missed = await self._ask_journal(position)
                if self._changes is None:
                    continue
                everything = missed is None
                self._note(missed or {})
            changes, self._changes, self._read_through = self._changes, {}, self._noted
            inputs, position = self._current_inputs(next_version), tracker.mirror.position
            keys = {key for name in inputs.stored_lists for key in changes.get(name, ())}
            blocks = None if everything else [network_from_key(key) for key in keys if key[0]]
            if blocks == [] and inputs is next_version.inputs:
                return anything
            anything, passes = True, passes + 1
            little = inputs is next_version.inputs and blocks and len(blocks) <= _UNPAUSED_BLOCKS
            work = next_version.read(inputs, blocks, position.time)
            if passes > _PAUSED_PASSES and little:
                finish(work)
            else:
                await pacer.run(work)

    def _current_inputs(self, next_version: NextVersion) -> ZoneInputs:
        """The very object that the next version holds, if nothing in the inputs has changed."""
        known, basis = next_version.inputs, next_version.draft.basis
        if known and known.zone_table is self._tracker.zone_table:
            return known
        inputs = ZoneInputs(self._tracker, self.zone)
        if known and inputs.is_same_as(known):
            next_version.inputs, inputs.digest = inputs, known.digest
        elif not known and basis and basis.inputs == inputs.digest:
            next_version.inputs = inputs
        return inputs

    async def _ask_journal(self, position: journal.Position | None) -> journal.Changes | None:
        """At least all that the mirror has taken in since the position."""
        mirrored = self._tracker.mirror.position
        assert mirrored
        database = self._tracker.plan.config.database
        async with open_store(database, create=False) as store, store.read() as reader:
            reached, changes = await journal.changes_since(reader, position, mirrored.time)
        return changes if reached.epoch == mirrored.epoch else None

    def _served_soa(self) -> Record:
        return self._tracker.zone_table.zones[to_wire(self.zone)].soa

    def _soa_is_stale(self) -> bool:
        """Whether a new serial is due even if no other record has changed."""
        version, state = self.version, self._tracker.mirror.states.get(self.zone)
        return (
            version is None
            or version.soa != with_serial(self._served_soa(), version.serial)
            or (state is not None and is_after(state.serial, version.serial))
        )

    def _next_serial(self) -> int:
        now, used = int(time.time()), [serial_of(self._served_soa()), *self._highest]
        if self.version:
            used.append(self.version.serial)
        elif self.zone in self._tracker.mirror.states:
            # The file is lost, and the store may be a backup: any serial may have been used.
            used.append(now + MAX_LEAD)
        self._highest = [latest(latest(*used) + 1, now)]
        return self._highest[0]

    async def _announce(self) -> None:
        """Has the workers serve the serial, and only then tells the secondaries."""
        version, tracker = self.version, self._tracker
        assert version
        state, self._is_saved = zones.ZoneState(version.serial), True
        if tracker.mirror.states.get(self.zone) != state:
            try:
                async with (
                    open_store(tracker.plan.config.database, create=False) as store,
                    store.write() as transaction,
                ):
                    stored = (await zones.states(transaction)).get(self.zone, state)
                    if not is_after(stored.serial, state.serial):  # else a newer is due
                        await zones.set_state(transaction, self.zone, state)
            except StoreError as error:  # signed questions get the new serial all the same
                self._is_saved = False
                if version != self._announced:
                    log.warning("zone %s: the serial is not saved yet: %s", self.zone, error)
            await asyncio.sleep(_FOR_WORKERS_SECONDS)
        if version != self._announced:
            self._announced = version
            for listener in self.on_version:
                listener(version)
            await asyncio.sleep(_GAP_SECONDS)
