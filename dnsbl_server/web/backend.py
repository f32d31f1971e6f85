"""The pages' way to the database and the lists. Each request opens the database for itself."""

import asyncio
import time
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple

from dnsbl_server.admin import removals
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.explain.verdict import verdict_on
from dnsbl_server.index.plan import Plan
from dnsbl_server.lists import loader
from dnsbl_server.model import LOCAL
from dnsbl_server.store import Store, open_store, pending, statistics
from dnsbl_server.targets import Network
from dnsbl_server.times import DAY
from dnsbl_server.web.public import PublicVerdict, public_verdict

CHART_DAYS = 30
_MAX_READERS = 8
# The chart reads all of history. It is kept so many times longer than that took.
_CHART_KEEP = 50


class Day(NamedTuple):
    time: int
    listings: int


class Backend:
    def __init__(self, config: Config) -> None:
        if unknown := [zone for zone in config.web.zones if zone not in config.zones]:
            raise DnsblError(f"{config.path}: web.zones: there is no zone {unknown[0]}")
        self.config = config
        self.zones = config.web.zones or tuple(config.zones)
        self._plan, self._fingerprint = Plan(config), object()
        self._days, self._days_until = list[Day](), 0.0
        self._loading, self._charting, self._writing = (asyncio.Lock() for _ in range(3))
        self._readers = asyncio.Semaphore(_MAX_READERS)

    async def look_up(self, address: Network) -> PublicVerdict:
        plan, now = await self._current_plan(), int(time.time())
        async with self._readers, self._open() as store, store.read() as reader:
            verdict = public_verdict(await verdict_on(reader, plan, address, now), self.zones)
            if not verdict.is_removable:
                return verdict
            verdict = verdict.with_request(await pending.removal_state(reader, address), now)
            if self.config.web.self_removal and verdict.is_ours_alone:
                ban = await removals.liftable_ban(reader, address, now)
                return verdict._replace(can_lift=ban is not None)
            return verdict

    async def request_removal(
        self, address: Network, contact: str, message: str, *, lift: bool
    ) -> tuple[int, bool]:
        """The request's number, and whether it has been granted already."""
        async with self._writing, self._open() as store, store.write() as transaction:
            if lift and (number := await removals.lift(transaction, address, contact, message)):
                return number, True
            return await removals.file_request(transaction, address, contact, message), False

    async def days(self) -> list[Day]:
        """This site's active listings, at this time of each day. Empty if none are shown."""
        settings = [self.config.zones[zone] for zone in self.zones]
        if not any(LOCAL in zone.lists and not zone.primary for zone in settings):
            return []
        async with self._charting:
            if (started := time.monotonic()) >= self._days_until:
                now = int(time.time())
                instants = range(now - (CHART_DAYS - 1) * DAY, now + 1, DAY)
                async with self._open() as store, store.read() as reader:
                    counts = await statistics.active_over_time(reader, LOCAL, instants)
                self._days = list(map(Day, instants, counts))
                self._days_until = started + _CHART_KEEP * (time.monotonic() - started)
        return self._days

    def _open(self) -> AbstractAsyncContextManager[Store]:
        return open_store(self.config.database, create=False)

    async def _current_plan(self) -> Plan:
        config = self.config
        async with self._loading:
            seen = loader.files_stamp(config, time.time())
            if seen != self._fingerprint:
                files, _ = await asyncio.to_thread(loader.read_files, config)
                self._plan, self._fingerprint = Plan(config, files), seen
        return self._plan
