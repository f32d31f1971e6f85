"""Keeps a zone's published records in step with its lists, one serial at a time."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing, suppress

from dnsbl_server.errors import DnsblError
from dnsbl_server.index.view import POLL_SECONDS, View
from dnsbl_server.names import to_wire
from dnsbl_server.records import Record
from dnsbl_server.store import StoreError, journal, open_store, published, zones
from dnsbl_server.store.published import Draft, Version
from dnsbl_server.targets import network_from_key
from dnsbl_server.transfers import serials
from dnsbl_server.transfers.edition import Edition
from dnsbl_server.transfers.pacing import Pacer, finish, in_thread
from dnsbl_server.transfers.recipe import Recipe
from dnsbl_server.transfers.status import Status
from dnsbl_server.transfers.survey import UntransferableError

log = logging.getLogger(__name__)

RETRY_SECONDS = 1
# Every version costs each secondary a transfer, so changes that come close together share one.
_GAP_SECONDS = 0.1
# A pause in reading lets more changes in. So that it ends, a small remainder is read without one.
_PAUSED_READINGS = 3
_UNPAUSED_BLOCKS = 2000
_FOR_WORKERS_SECONDS = 3 * POLL_SECONDS


class Publisher:
    def __init__(self, view: View, zone: str, status: Status) -> None:
        self.zone = zone
        self.path = view.plan.config.cache / "zones" / f"{zone}.db"
        self.version: Version | None = None
        self.problem = ""
        self.on_version: list[Callable[[Version], None]] = []
        self._view, self._status = view, status
        self._recipe: Recipe | None = None  # that of `version`, if known
        self._changes: journal.Changes | None = None  # None: the journal must be asked
        self._announced: Version | None = None
        self._highest: list[int] = []  # the latest serial that this process has seen
        self._damaged = False
        self._woken, self._round_ended = asyncio.Event(), asyncio.Event()
        self._noted, self._read_through, self._published_through = 1, 0, 0  # counts of changes
        view.listeners.append(self._note)

    async def settle(self, seconds: float) -> None:
        """Waits at most this long for the changes known now to be published."""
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
        settings = self._view.plan.config.transfers
        while True:
            began = time.monotonic()
            try:
                if self._damaged:
                    log.warning("%s: damaged or removed; making it again", self.path)
                    published.discard(self.path)
                    self._damaged, self.version, self._noted = False, None, self._noted + 1
                with closing(Draft(self.path, settings.kept_changes)) as draft:
                    self.version, self._recipe, self._changes = draft.version, None, None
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
            for name in self._view.mirror.lists.keys() & changes.keys():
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
        limit = int(time.time()) + serials.MAX_LEAD
        if serials.is_after(self.version.serial + 1, limit):
            await asyncio.sleep(1 - time.time() % 1)
        with suppress(TimeoutError):  # trouble with the store wakes no listener
            async with asyncio.timeout(RETRY_SECONDS):
                await self._woken.wait()
        self._woken.clear()
        self._damaged |= not self.path.exists()

    async def _publish(self, draft: Draft) -> None:
        view, pacer = self._view, Pacer()
        edition = Edition(self.zone, view.plan.config.transfers, draft, self._recipe)
        if not await self._read(edition, pacer) and not self._soa_is_stale():
            self._recipe = edition.recipe
            return
        recipe, position, soa = edition.recipe, view.mirror.position, self._served_soa()
        assert recipe and position
        stale = self._soa_is_stale()
        draft.begin()
        await pacer.run(edition.write())
        if (changed := await in_thread(draft.count_changes)) or stale:
            serial = self._next_serial()
            await in_thread(draft.add_version, serial, serials.with_serial(soa, serial), changed)
            log.debug("zone %s: serial %d changes %d names", self.zone, serial, changed)
        await in_thread(draft.commit, recipe.digest, position)
        if draft.version and not self.version:
            log.info("zone %s: %d names are ready for transfer", self.zone, draft.names)
        self._recipe, self.version = recipe, draft.version

    async def _read(self, edition: Edition, pacer: Pacer) -> bool:
        """Reads until the edition is the view as it is on return. False if nothing changed."""
        view, readings, anything = self._view, 0, False
        position = edition.draft.source[1] if edition.draft.source else None
        while True:
            if view.trouble or not view.mirror.position:
                raise UntransferableError(view.trouble or "the database has not been read")
            everything = False
            if self._changes is None:
                self._changes = {}
                missed = await self._ask_journal(position)
                if self._changes is None:
                    continue
                everything = missed is None
                self._note(missed or {})
            changes, self._changes, self._read_through = self._changes, {}, self._noted
            recipe, position = self._current_recipe(edition), view.mirror.position
            keys = {key for name in recipe.stored_lists for key in changes.get(name, ())}
            blocks = None if everything else [network_from_key(key) for key in keys if key[0]]
            if blocks == [] and recipe is edition.recipe:
                return anything
            anything, readings = True, readings + 1
            little = recipe is edition.recipe and blocks and len(blocks) <= _UNPAUSED_BLOCKS
            work = edition.read(recipe, blocks, position.time)
            if readings > _PAUSED_READINGS and little:
                finish(work)
            else:
                await pacer.run(work)

    def _current_recipe(self, edition: Edition) -> Recipe:
        """It is the edition's own if the edition has read an equal one."""
        known, source = edition.recipe, edition.draft.source
        if known and known.catalog is self._view.catalog:
            return known
        recipe = Recipe(self._view, self.zone)
        if known and recipe.is_same_as(known):
            edition.recipe, recipe.digest = recipe, known.digest
        elif not known and source and source[0] == recipe.digest:
            edition.recipe = recipe
        return recipe

    async def _ask_journal(self, position: journal.Position | None) -> journal.Changes | None:
        """At least all that the mirror has taken in since the position."""
        mirrored = self._view.mirror.position
        assert mirrored
        database = self._view.plan.config.database
        async with open_store(database, create=False) as store, store.read() as reader:
            reached, changes = await journal.changes_since(reader, position, mirrored.time)
        return changes if reached.epoch == mirrored.epoch else None

    def _served_soa(self) -> Record:
        return self._view.catalog.zones[to_wire(self.zone)].soa

    def _soa_is_stale(self) -> bool:
        """Whether a new serial is due even if no other record has changed."""
        version, state = self.version, self._view.mirror.states.get(self.zone)
        return (
            version is None
            or version.soa != serials.with_serial(self._served_soa(), version.serial)
            or (state is not None and serials.is_after(state.serial, version.serial))
        )

    def _next_serial(self) -> int:
        now, used = int(time.time()), [serials.serial_of(self._served_soa()), *self._highest]
        if self.version:
            used.append(self.version.serial)
        elif self.zone in self._view.mirror.states:
            # The file is lost, and the store may be a backup: any serial may have been used.
            used.append(now + serials.MAX_LEAD)
        self._highest = [serials.latest(serials.latest(*used) + 1, now)]
        return self._highest[0]

    async def _announce(self) -> None:
        """Has the workers serve the serial, and only then tells the secondaries."""
        version, view = self.version, self._view
        assert version
        state = zones.ZoneState(version.serial)
        if view.mirror.states.get(self.zone) != state:
            try:
                async with (
                    open_store(view.plan.config.database, create=False) as store,
                    store.write() as transaction,
                ):
                    stored = (await zones.states(transaction)).get(self.zone, state)
                    if not serials.is_after(stored.serial, state.serial):  # else a newer is due
                        await zones.set_state(transaction, self.zone, state)
            except StoreError as error:  # signed questions get the new serial all the same
                if version != self._announced:
                    log.warning("zone %s: the serial is not saved yet: %s", self.zone, error)
            await asyncio.sleep(_FOR_WORKERS_SECONDS)
        if version != self._announced:
            self._announced = version
            for listener in self.on_version:
                listener(version)
            await asyncio.sleep(_GAP_SECONDS)
