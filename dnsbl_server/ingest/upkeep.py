"""What the running ingester does besides reading logs. None of it delays a ban."""

import asyncio
import logging
import time
from contextlib import aclosing
from functools import partial

from dnsbl_server.admin import lookups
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
    pause = IDLE_SECONDS
    async with aclosing(database):
        while True:
            done = await database.run(partial(lookups.look_up_some, policy=policy, router=router))
            if done.answered:
                pause = IDLE_SECONDS
                continue
            if done.problem:
                pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
                log.warning("%s; it will be asked again", done.problem)
            await asyncio.sleep(pause if done.problem else IDLE_SECONDS)


async def _keep_tables(database: Database, policy: Policy, router: Router) -> None:
    """Applies each new table to the addresses on record, and keeps the networks of ASes current."""
    is_new, due, pause = True, 0.0, IDLE_SECONDS
    waiting: set[int | None] = set()

    async def refresh(store: Store) -> list[str] | None:
        if is_new:
            await lookups.name_systems(store, router)
            await lookups.place_addresses(store, policy, router, unrouted_only=True)
        async with store.read() as reader:
            owing = {owed.asn for owed in await standings.owed(reader)}
        if not is_new and owing <= waiting and time.monotonic() < due:
            return None
        problems = await lookups.refresh_systems(store, policy, router)
        waiting.clear()
        waiting.update(owing if problems else {None})
        if not problems:
            async with store.read() as reader:
                waiting.update(owed.asn for owed in await standings.owed(reader))
        return problems

    async with aclosing(database):
        while True:
            if (problems := await database.run(refresh)) is not None:
                for problem in problems:
                    log.warning("%s; it will be asked again", problem)
                pause = min(4 * pause, HOUR) if problems else IDLE_SECONDS
                due = time.monotonic() + (pause if problems else HOUR)
            await asyncio.sleep(2 * IDLE_SECONDS)
            is_new = await load_table(router, once_still=True)
