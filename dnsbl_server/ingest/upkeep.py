"""What the running ingester does besides reading logs. None of it delays a ban."""

import asyncio
import logging
import time
from contextlib import aclosing
from functools import partial

from dnsbl_server.admin import retention
from dnsbl_server.backoff import Backoff
from dnsbl_server.bans import route_refresh
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.policy import Policy, policy_of
from dnsbl_server.ingest.database import Database
from dnsbl_server.ingest.source import Bell
from dnsbl_server.routing.router import Router
from dnsbl_server.store import Store, standings
from dnsbl_server.times import DAY, HOUR, MINUTE

# Our own offences ring a bell. These looks find what other processes want, and a new table.
IDLE_SECONDS = 10
STILL_SECONDS = 1  # for which a new table must stay as it is, since it may be half written
BEHIND_SECONDS = 0.1  # so that a lookup does not compete with the ban that it is for
LONGEST_PAUSE_SECONDS = 5 * MINUTE
LONGEST_PRUNE_SECONDS = 6 * HOUR

log = logging.getLogger(__name__)


async def load_table(router: Router, *, once_still: bool = False) -> bool:
    """Whether a new table was read. Bans go on without one, or with the old one."""
    try:
        if loaded := await router.load_table(once_still=once_still):
            log.info("%s: %d routes", router.settings.table, len(router.table))
    except DnsblError as error:
        log.error("%s", error)
        return False
    return loaded


class Routes:
    """Keeps the routing table loaded, and makes the online lookups that offences call for."""

    def __init__(self, config: Config, router: Router) -> None:
        self._config, self._router = config, router
        self._origins, self._systems = Bell(), Bell()

    def wake(self) -> None:
        self._origins.wake()
        self._systems.wake()

    async def keep(self) -> None:
        config, router, policy = self._config, self._router, policy_of(self._config)
        async with asyncio.TaskGroup() as group:
            if config.routing.table or config.routing.online:
                database = Database(config.database)
                group.create_task(_keep_tables(database, policy, router, self._systems))
            if config.routing.online:
                group.create_task(self._keep_origins(Database(config.database), policy))

    async def _keep_origins(self, database: Database, policy: Policy) -> None:
        backoff = Backoff(1, LONGEST_PAUSE_SECONDS)
        look_up = partial(route_refresh.look_up_some, policy=policy, router=self._router)
        async with aclosing(database):
            while True:
                done = await database.run(look_up)
                if done.answered:
                    backoff.reset()
                    self._systems.wake()
                elif done.problem:
                    log.warning("%s; it will be asked again", done.problem)
                    await asyncio.sleep(backoff.failed())
                else:
                    await self._origins.wait(IDLE_SECONDS)
                    await asyncio.sleep(BEHIND_SECONDS)


async def _keep_tables(database: Database, policy: Policy, router: Router, bell: Bell) -> None:
    """Applies each new table to the addresses on record, and keeps the networks of ASes current."""
    is_new, due, backoff = True, 0.0, Backoff(2, HOUR, factor=4)
    waiting: set[int | None] = set()

    async def refresh(store: Store) -> list[str] | None:
        if is_new:
            await route_refresh.name_systems(store, router)
            await route_refresh.place_addresses(store, policy, router, unrouted_only=True)
        async with store.read() as reader:
            queued_for = {queued.asn for queued in await standings.queued_prefixes(reader)}
        if not is_new and queued_for <= waiting and time.monotonic() < due:
            return None
        problems = await route_refresh.refresh_systems(store, policy, router)
        waiting.clear()
        waiting.update(queued_for if problems else {None})
        if not problems:
            async with store.read() as reader:
                waiting.update(queued.asn for queued in await standings.queued_prefixes(reader))
        return problems

    async with aclosing(database):
        while True:
            if (problems := await database.run(refresh)) is not None:
                for problem in problems:
                    log.warning("%s; it will be asked again", problem)
                if not problems:
                    backoff.reset()
                due = time.monotonic() + (backoff.failed() if problems else HOUR)
            await bell.wait(min(IDLE_SECONDS, max(0, due - time.monotonic())))
            is_new = await load_table(router, once_still=True)
            await asyncio.sleep(STILL_SECONDS)
            is_new |= await load_table(router, once_still=True)


async def keep_pruned(config: Config) -> None:
    """Deleted text is overwritten at once. But SQLite moves rows between pages and leaves a few
    stray copies behind, which go only when the file is written afresh."""
    if not config.retention.shortest:
        return
    pause = min(max(MINUTE, config.retention.shortest / 10), LONGEST_PRUNE_SECONDS)
    has_strays, compacted_at = False, -float(DAY)
    async with aclosing(Database(config.database)) as database:
        while True:
            if done := await database.run(partial(retention.prune, config)):
                log.info("pruned %s", retention.describe(done))
            has_strays = has_strays or bool(done["log_lines"] or done["requesters"])
            if has_strays and time.monotonic() - compacted_at >= DAY:
                has_strays, compacted_at = False, time.monotonic()
                try:
                    await retention.wipe_if_quick(await database.connect())
                except DnsblError as error:
                    log.warning("%s", error)
            await database.aclose()  # and with it the pages that it has cached
            await asyncio.sleep(pause)
