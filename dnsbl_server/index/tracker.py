"""A zone table that stays current: follows the store, and takes new plans."""

import asyncio
import ctypes
import logging
import math
import random
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from dnsbl_server.filewatch import TICK_SECONDS
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.mirror import MAX_CATCH_UP, Mirror, catch_up, load_list
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.zone import ZoneTable
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.store import Reader, Store, StoreError, journal, open_store
from dnsbl_server.store.readonly import read_without_writing
from dnsbl_server.store.watch import CommitWatch

log = logging.getLogger(__name__)

POLL_SECONDS = 0.01  # within which other processes have usually followed a commit
RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.5, 30
_DIRECT_CHANGES = 200  # so few are read without a hop to aiosqlite's thread for each statement
_SMALL_CACHE = "PRAGMA cache_size = -2000"  # kB; we read a page once, and keep what it holds
_REPACK_SPREAD_SECONDS = 3  # so that one process usually packs, and the others take its copy

# Called after each change, with the keys that changed or None if anything may have. It runs
# before any other task can see the change. It is also called when `trouble` begins or ends.
Listener = Callable[[journal.Changes | None], None]

_Repacked = tuple[journal.Position, dict[str, LiveList]]


class ZoneTracker:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.mirror = Mirror()
        self.listeners: list[Listener] = []
        self.settled = asyncio.Event()  # the store has been read, or has been found unreadable
        self.trouble: str | None = None  # why the store cannot be followed just now
        self._wake: Callable[[], None] = lambda: None  # ends whatever wait `follow` is in
        self._repacking: asyncio.Task[_Repacked | None] | None = None
        self._salvaged: journal.Position | None = None  # how far it was read in spite of trouble
        self._next_plan = plan
        self._built_from: object = None
        self.zone_table = ZoneTable({})
        self._publish(None)

    def adopt(self, plan: Plan) -> None:
        """A plan that needs more of the store takes effect once that has been read."""
        self._next_plan = plan
        if self.trouble or self._has_all_for(plan):
            self.plan = plan
            self._publish(None)
        self._wake()

    async def follow(self) -> None:
        """Runs until cancelled. While the store is unusable, the last good lists stay."""
        if not self.plan.mode.uses_database:
            await self._follow_the_clock()
        path = self.plan.config.database
        while True:
            began, was_opened = time.monotonic(), False
            try:
                async with open_store(path, create=False) as store:
                    was_opened, self._salvaged = True, None
                    with closing(CommitWatch(path)) as watch:
                        await self._follow(store, watch)
            except StoreError as error:
                # Opening may try a migration, which should not take up the machine.
                pause = 0 if was_opened else 10 * (time.monotonic() - began)
                await self._bear(error, salvage=not was_opened)
                await asyncio.sleep(min(max(pause, RETRY_SECONDS), LONGEST_RETRY_SECONDS))

    async def _follow_the_clock(self) -> None:
        """Without a store, all that can happen unasked is that a list file expires."""
        adopted = asyncio.Event()
        self._wake = adopted.set
        self.settled.set()
        while True:
            pause = None
            if any(compiled.expires is not None for compiled in self.plan.files.values()):
                pause = min(self._next_expiry(int(time.time())) - time.time(), TICK_SECONDS)
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await adopted.wait()
            adopted.clear()
            self._publish({})

    async def _follow(self, store: Store, watch: CommitWatch) -> None:
        self._wake, self.mirror.cache = watch.wake, self.plan.config.cache / "live"
        try:
            while True:
                now = int(time.time())
                with _rows_checked(store.path):
                    if not await self._update_directly(store, watch, now):
                        await self._update(store, now)
                self.settled.set()
                if self.trouble:
                    log.info("%s: following changes again", store.path)
                    self._set_trouble(None)
                if not self._repacking and (worn := self.mirror.worn_lists()):
                    self._repacking = asyncio.create_task(self._repack(store.path, worn))
                    self._repacking.add_done_callback(lambda _: self._wake())
                await self._rest(watch, now, self._next_expiry(now))
        finally:
            self._wake = lambda: None
            if repacking := self._repacking:
                self._repacking = None
                repacking.cancel()
                await asyncio.wait([repacking])

    async def _rest(self, watch: CommitWatch, since: int, expiry: float) -> None:
        """Timers do not see the clock step, in either direction, so the slow poll looks at it."""
        pause = expiry - time.time() + 0.002
        await watch.wait(pause, until=lambda: not since <= time.time() < expiry)

    async def _update_directly(self, store: Store, watch: CommitWatch, now: int) -> bool:
        """The usual case: a few changes, and nothing else to do. False if it is not that."""
        is_repacked = self._repacking and self._repacking.done()
        if self.plan is self._next_plan and self._has_all_for(self.plan) and not is_repacked:
            with suppress(StoreError), watch.read() as reader:
                if not store.is_replaced():
                    changes = await self.mirror.apply_changes(reader, now, _DIRECT_CHANGES)
                    if changes is not None:
                        self._publish(changes)
                        return True
        return False

    async def _update(self, store: Store, now: int) -> None:
        plan = self._next_plan
        async with store.read() as reader:
            await reader.rows(_SMALL_CACHE)
            repacked = await self._take_repacked(reader, now)
            changes = await self.mirror.update(reader, plan.stored_lists, plan.secondaries, now)
            if repacked and changes is not None:  # else all lists have just been loaded
                self.mirror.lists, changes = self.mirror.lists | repacked, None
            if self.plan is not self._next_plan and self._has_all_for(self._next_plan):
                self.plan, changes = self._next_plan, None
            if self._has_all_for(self.plan):  # else the plan moved on during a load
                self._publish(changes)
        if changes is None:
            _return_memory()

    async def _repack(self, path: Path, names: list[str]) -> _Repacked | None:
        """Loads these lists afresh, on a connection of its own, so that no change has to wait."""
        await asyncio.sleep(random.uniform(0, _REPACK_SPREAD_SECONDS))
        try:
            async with open_store(path, create=False) as store, store.read() as reader:
                await reader.rows(_SMALL_CACHE)
                now, cache = int(time.time()), self.mirror.cache
                with _rows_checked(path):
                    return await journal.position(reader, now), {
                        name: await load_list(reader, name, now, cache, fresh=True)
                        for name in names
                    }
        except StoreError as error:
            log.warning("%s; the lists in memory stay as they are", error)
            for live in self.mirror.lists.values():
                live.drift = 0  # try again after as many changes
            return None

    async def _take_repacked(self, reader: Reader, now: int) -> dict[str, LiveList]:
        """The lists that have been loaded afresh, if any, made current."""
        if not (self._repacking and self._repacking.done()):
            return {}
        result, self._repacking = self._repacking.result(), None
        if result is None:
            return {}
        position, lists = result
        return {
            name: live
            for name, live in lists.items()
            if name in self.mirror.lists
            and await catch_up(reader, name, live, position, now, MAX_CATCH_UP)
        }

    async def _bear(self, error: StoreError, *, salvage: bool) -> None:
        self.mirror.position = None  # what is there next may be another line of history
        plan = self._next_plan
        is_salvaged = salvage and await self._salvage(plan)
        if str(error) != self.trouble:
            outcome = "no changes are followed"
            if self._salvaged:
                outcome = "the lists are served as they can be read"
            log.error("%s; %s until that is put right", error, outcome)
        changed, self.plan = self.plan is not self._next_plan, self._next_plan
        self._publish(None if changed or is_salvaged else {})
        self._set_trouble(str(error))
        self.settled.set()

    async def _salvage(self, plan: Plan) -> bool:
        """Reads a store that cannot be written, as on a full disk. True if that brought news."""
        mirror, now, known = Mirror(), int(time.time()), self._salvaged
        try:
            async with read_without_writing(plan.config.database) as reader:
                position = await journal.position(reader, now)
                is_same = known and position._replace(time=known.time) == known
                if is_same and known and now >= known.time and self._has_all_for(plan):
                    return False
                with _rows_checked(plan.config.database):
                    await mirror.update(reader, plan.stored_lists, plan.secondaries, now)
        except StoreError:
            return False
        self.mirror, self._salvaged, mirror.position = mirror, position, None
        return True

    def _set_trouble(self, trouble: str | None) -> None:
        if trouble != self.trouble:
            self.trouble = trouble
            for listener in self.listeners:
                listener({})

    def _has_all_for(self, plan: Plan) -> bool:
        return self.mirror.holds(plan.stored_lists, plan.secondaries)

    def _next_expiry(self, now: int) -> float:
        """When a listing, the copy of a secondary zone or a list file next lapses."""
        times = [
            self.mirror.next_expiry,
            *(state.expires for state in self.mirror.states.values()),
            *(one.expires + 1 for one in self.plan.files.values() if one.expires is not None),
        ]
        return min((one for one in times if one is not None and one > now), default=math.inf)

    def _publish(self, changes: journal.Changes | None) -> None:
        """Live lists change in place. The zone table is rebuilt only when it differs."""
        now, mirror = int(time.time()), self.mirror
        built_from = (
            mirror.last_change,
            mirror.states,
            [set(live.codes) for live in mirror.lists.values()],
            [nodes.by_name[b""] for nodes in mirror.secondaries.values()],
            [state.has_expired(now) for state in mirror.states.values()],
            [compiled.has_expired(now) for compiled in self.plan.files.values()],
        )
        if changes is None or built_from != self._built_from:
            self.zone_table = build_zone_table(self.plan, mirror, now)
            self._built_from = built_from
        elif not changes:
            return
        for listener in self.listeners:
            listener(changes)


def _return_memory() -> None:
    """glibc would keep what the former lists took up, for good."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


@contextmanager
def _rows_checked(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, IndexError) as error:
        raise StoreError(f"{path}: a row is damaged ({error})") from None


async def read_zone_table(plan: Plan, store: Store, now: int) -> ZoneTable:
    """The zone table as it is now, for a command that looks once."""
    mirror = Mirror()
    async with store.read() as reader:
        await mirror.update(reader, plan.stored_lists, plan.secondaries, now)
    return build_zone_table(plan, mirror, now)
