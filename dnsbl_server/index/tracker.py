"""A zone table that stays current: follows the store, and takes new plans."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import closing

from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.zone import ZoneTable
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.store import Store, StoreError, journal, open_store
from dnsbl_server.store.watch import CommitWatch

log = logging.getLogger(__name__)

POLL_SECONDS = 0.01
RETRY_SECONDS = 0.5

# Called after each change, with the keys that changed or None if anything may have. It runs
# before any other task can see the change.
Listener = Callable[[journal.Changes | None], None]


class ZoneTracker:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.mirror = Mirror()
        self.listeners: list[Listener] = []
        self.settled = asyncio.Event()  # the store has been read, or has been found unreadable
        self.trouble: str | None = None  # why the store cannot be followed just now
        self.is_updating = False  # which takes several turns of the event loop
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

    async def follow(self) -> None:
        """Runs until cancelled. While the store is unusable, the last good lists stay."""
        while not self.plan.mode.uses_database:
            self.settled.set()
            await asyncio.sleep(1)
            self._publish({})  # a list may have expired
        while True:
            path = self.plan.config.database
            try:
                async with open_store(path, create=False) as store:
                    with closing(CommitWatch(path)) as watch:
                        await self._follow(store, watch)
            except StoreError as error:
                if str(error) != self.trouble:
                    log.error("%s; no changes are followed until that is put right", error)
                self.trouble, self.is_updating = str(error), False
                self.mirror.position = None  # what is there next may be another line of history
                changed, self.plan = self.plan is not self._next_plan, self._next_plan
                self._publish(None if changed else {})
                self.settled.set()
                await asyncio.sleep(RETRY_SECONDS)

    async def _follow(self, store: Store, watch: CommitWatch) -> None:
        second = followed = None
        while True:
            now, plan = int(time.time()), self._next_plan
            if watch.changed() or now != second or plan is not followed:
                self.is_updating = True
                async with store.read() as reader:
                    try:
                        changes = await self.mirror.update(
                            reader, plan.stored_lists, plan.secondaries, now
                        )
                    except (ValueError, TypeError, IndexError) as error:
                        raise StoreError(f"{store.path}: a row is damaged ({error})") from None
                    if self.plan is not self._next_plan and self._has_all_for(self._next_plan):
                        self.plan, changes = self._next_plan, None
                    if self._has_all_for(self.plan):  # else the plan moved on during a load
                        self._publish(changes)
                second, followed, self.is_updating = now, plan, False
                self.settled.set()
                if self.trouble:
                    log.info("%s: following changes again", store.path)
                    self.trouble = None
            await asyncio.sleep(POLL_SECONDS)

    def _has_all_for(self, plan: Plan) -> bool:
        mirror = self.mirror
        return (
            mirror.lists.keys() >= plan.stored_lists
            and mirror.secondaries.keys() >= plan.secondaries
        )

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


async def read_zone_table(plan: Plan, store: Store, now: int) -> ZoneTable:
    """The zone table as it is now, for a command that looks once."""
    mirror = Mirror()
    async with store.read() as reader:
        await mirror.update(reader, plan.stored_lists, plan.secondaries, now)
    return build_zone_table(plan, mirror, now)
