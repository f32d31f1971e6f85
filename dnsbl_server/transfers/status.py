"""Keeps the counts and problems of the transfer process in the store, for other commands."""

import asyncio
import logging
import time
from collections import Counter
from contextlib import suppress
from typing import Literal

from dnsbl_server.config import Config
from dnsbl_server.config.transfers import is_offered
from dnsbl_server.store import StoreError, health, open_store, zones

log = logging.getLogger(__name__)

Outcome = Literal["ok", "refused", "failed"]
_FLUSH_SECONDS = 1
_REFUSALS_LOGGED_PER_SECOND = 20


class Status:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._counts: Counter[tuple[str, str, str]] = Counter()
        self._problems: dict[str, str] = {}
        self._saved_problems: dict[str, str] | None = None
        self._second, self._refusals = 0, 0
        self._news = asyncio.Event()

    def count(self, zone: str, kind: str, outcome: Outcome) -> None:
        self._counts[zone, kind, outcome] += 1
        self._news.set()

    def refuse(self, zone: str, kind: str, line: str) -> None:
        """Strangers can cause these, so a flood of them is counted but not all logged."""
        self.count(zone, kind, "refused")
        if self._second != (second := int(time.monotonic())):
            self._second, self._refusals = second, 0
        self._refusals += 1
        if self._refusals <= _REFUSALS_LOGGED_PER_SECOND:
            log.warning("%s", line)

    def set_problem(self, zone: str, problem: str) -> None:
        """Logs each problem once, and its end, which is the empty problem."""
        if problem and problem != self._problems.get(zone):
            log.error("zone %s: %s", zone, problem)
            self._problems[zone] = problem
        elif not problem and zone in self._problems:
            del self._problems[zone]
            log.info("zone %s: transfers work again", zone)
        if self._problems != self._saved_problems:
            self._news.set()

    async def run(self) -> None:
        while True:
            if self._counts or self._problems != self._saved_problems:
                with suppress(StoreError):  # the zone tracker logs it, and nothing is lost
                    await self._save()
                await asyncio.sleep(_FLUSH_SECONDS)
            else:
                self._news.clear()
                await self._news.wait()

    async def _save(self) -> None:
        config, counts, problems = self._config, self._counts.copy(), self._problems.copy()
        async with open_store(config.database, create=False) as store, store.write() as transaction:
            if self._saved_problems is None:
                primaries = [name for name in config.zones if is_offered(config, name)]
                secondaries = [name for name, zone in config.zones.items() if zone.primary]
                await zones.forget_others(transaction, primaries, secondaries)
            await health.add_counts(
                transaction, [health.Count(*labels, count) for labels, count in counts.items()]
            )
            await health.set_problems(transaction, problems)
        self._counts -= counts
        self._saved_problems = problems
