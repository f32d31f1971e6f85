"""What the running ingester does besides reading logs. None of it delays a ban."""

import asyncio
import logging
import time
from contextlib import aclosing
from functools import partial

from dnsbl_server.backoff import Backoff
from dnsbl_server.bans import route_refresh
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.policy import Policy, policy_of
from dnsbl_server.ingest.database import Database
from dnsbl_server.routing.router import Router
from dnsbl_server.store import Store, standings
from dnsbl_server.times import HOUR, MINUTE

IDLE_SECONDS = 0.5
LONGEST_PAUSE_SECONDS = 5 * MINUTE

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


async def keep_routes(config: Config, router: Router) -> None:
    if not (config.routing.table or config.routing.online):
        return
    policy = policy_of(config)
    async with asyncio.TaskGroup() as group:
        group.create_task(_keep_tables(Database(config.database), policy, router))
        if config.routing.online:
            group.create_task(_keep_origins(Database(config.database), policy, router))


async def _keep_origins(database: Database, policy: Policy, router: Router) -> None:
    backoff = Backoff(2 * IDLE_SECONDS, LONGEST_PAUSE_SECONDS)
    async with aclosing(database):
        while True:
            done = await database.run(
                partial(route_refresh.look_up_some, policy=policy, router=router)
            )
            if done.answered:
                backoff.reset()
                continue
            if done.problem:
                log.warning("%s; it will be asked again", done.problem)
            await asyncio.sleep(backoff.failed() if done.problem else IDLE_SECONDS)


async def _keep_tables(database: Database, policy: Policy, router: Router) -> None:
    """Applies each new table to the addresses on record, and keeps the networks of ASes current."""
    is_new, due, backoff = True, 0.0, Backoff(4 * IDLE_SECONDS, HOUR, factor=4)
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
            await asyncio.sleep(2 * IDLE_SECONDS)
            is_new = await load_table(router, once_still=True)
