"""Sends each destination what it has not been told yet.

There is no queue. A destination has a position in each table that holds events. A message is made
of the rows after those positions, and they move once it has arrived. So whoever writes a ban or a
request does nothing for notifications, a retry takes in what has happened meanwhile, and a
destination that is down holds up no other. A crash just after a delivery repeats that message.
"""

import asyncio
import logging
import time
from contextlib import closing, suppress
from dataclasses import replace

from dnsbl_server.backoff import Backoff
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.notifications import checks, digest, events, progress
from dnsbl_server.notifications.destinations import DeliveryError, Destination, destinations_of
from dnsbl_server.notifications.message import Message, Topic
from dnsbl_server.notifications.progress import Progress
from dnsbl_server.store import StoreError, open_store
from dnsbl_server.store.watch import CommitWatch
from dnsbl_server.times import HOUR, MINUTE

log = logging.getLogger(__name__)


class Notifier:
    """For the process that holds `progress.sole_sender`."""

    def __init__(self, config: Config, examine: checks.Examine) -> None:
        self._config, self._settings, self._examine = config, config.notifications, examine
        self._destinations = destinations_of(config)
        self._health: checks.Health | None = None
        self._recheck = min(MINUTE, self._settings.check_every)
        self._can_save = True
        try:
            saved = progress.load(config)
        except DnsblError as error:
            log.warning("%s; notifications start afresh", error)
            saved = {}
        # A URL that was corrected is a new destination, and is owed what the old one missed.
        keys = [one.key for one in self._destinations]
        former = [one for key, one in saved.items() if key not in keys]
        start = min(
            former,
            key=lambda one: (not one.problem, one.failing_since),
            default=Progress(digest=int(time.time())),
        )
        start = replace(start, delivered=0, problem="", failing_since=0)
        self._progress = {key: saved.get(key, start) for key in keys}
        self._saved = saved

    async def once(self) -> list[str]:
        """Runs the checks and sends what is due. Returns the destinations that failed."""
        if "check" in self._settings.events:
            await self._check()
        results = await asyncio.gather(*map(self.deliver, self._destinations))
        return [one.name for one, ok in zip(self._destinations, results, strict=True) if not ok]

    async def follow(self) -> None:
        wakeups = [asyncio.Event() for _ in self._destinations]
        async with asyncio.TaskGroup() as group:
            for destination, wakeup in zip(self._destinations, wakeups, strict=True):
                group.create_task(self._serve(destination, wakeup))
            group.create_task(self._watch_store(wakeups))
            if "check" in self._settings.events:
                group.create_task(self._watch_health(wakeups))

    async def _serve(self, destination: Destination, wakeup: asyncio.Event) -> None:
        backoff = Backoff(min(self._settings.batch, MINUTE), HOUR)
        while True:
            wakeup.clear()
            if not await self.deliver(destination):
                await asyncio.sleep(backoff.failed())
                continue
            backoff.reset()
            # The digest comes by the clock, and the clock may be set.
            with suppress(TimeoutError):
                await asyncio.wait_for(wakeup.wait(), max(MINUTE, self._settings.batch))

    async def _watch_store(self, wakeups: list[asyncio.Event]) -> None:
        """A commit opens a batch, which takes in whatever else comes before it closes."""

        async def close_batch() -> None:
            await asyncio.sleep(self._settings.batch)
            for wakeup in wakeups:
                wakeup.set()

        while True:
            with suppress(StoreError):
                async with open_store(self._config.database, create=False) as store:
                    with closing(CommitWatch(store.path)) as watch:
                        while not store.is_replaced():
                            await close_batch()
                            await watch.wait()
            await close_batch()

    async def _watch_health(self, wakeups: list[asyncio.Event]) -> None:
        await asyncio.sleep(self._recheck)  # the server may have been started along with us
        while True:
            await self._check()
            for wakeup in wakeups:
                wakeup.set()
            await asyncio.sleep(self._settings.check_every)

    async def _check(self) -> None:
        known = self._health.failures if self._health else ()
        self._health = await checks.confirmed(self._examine, known, self._recheck)

    async def deliver(self, destination: Destination, now: int | None = None) -> bool:
        """Sends one message, if there is anything to say. False if that failed."""
        now = int(time.time()) if now is None else now
        before = self._progress[destination.key]
        topics, after = await self._news(before, now)
        if not topics:
            self._record(destination, after)
            return True
        message = Message(topics)
        try:
            await destination.send(message)
        except DeliveryError as error:
            log.warning("cannot notify through %s, and will try again: %s", destination.name, error)
            self._record(
                destination,
                replace(
                    before,
                    positions={**after.positions, **before.positions},
                    problem=str(error),
                    failing_since=before.failing_since or now,
                ),
            )
            return False
        log.info("notified through %s: %s", destination.name, message.subject)
        self._record(destination, replace(after, delivered=now, problem="", failing_since=0))
        return True

    async def _news(self, told: Progress, now: int) -> tuple[list[Topic], Progress]:
        """What there is to say, and the progress once it has been said."""
        topics: list[Topic] = []
        if self._health:
            topics, known = checks.news(self._health, told.checks)
            told = replace(told, checks=known)
        try:
            async with (
                open_store(self._config.database, create=False) as store,
                store.read() as reader,
            ):
                found, positions = await events.since(reader, told.positions, now)
                is_due = digest.last_due(self._settings.digest_at, now) > told.digest
                if is_due and "digest" in self._settings.events:
                    found.append(await digest.compose(reader, self._health, now))
        except StoreError as error:
            log.debug("%s", error)  # the ingester logs it, and the checks report it
        else:
            topics += found
            told = replace(told, positions=positions, digest=now if is_due else told.digest)
        return [topic for topic in topics if topic.event in self._settings.events], told

    def _record(self, destination: Destination, latest: Progress) -> None:
        self._progress[destination.key] = latest
        if self._progress == self._saved:
            return
        try:
            progress.save(self._config, self._progress)
        except DnsblError as error:
            if self._can_save:
                log.warning("%s; after a restart, notifications may be repeated", error)
            self._can_save = False
        else:
            self._saved, self._can_save = dict(self._progress), True
