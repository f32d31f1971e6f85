"""Checks an installation from end to end. Whatever is wrong comes with what to do about it."""

import asyncio
import time
from collections.abc import Sequence

from dnsbl_server.config import Config
from dnsbl_server.config.values import Endpoint
from dnsbl_server.doctor import (
    answers,
    bans,
    lists,
    logs,
    notifications,
    requests,
    sharing,
    storage,
    transfers,
    web,
)
from dnsbl_server.doctor.result import Result, failed, passed
from dnsbl_server.index.plan import Plan
from dnsbl_server.status import snapshot
from dnsbl_server.store import StoreError, backup, disk, open_store


async def examine(config: Config, resolvers: Sequence[Endpoint]) -> list[Result]:
    """Without `resolvers`, those of the system are asked."""
    on_disk = list(storage.check(config))
    served, stored = await asyncio.gather(answers.check(config, resolvers), _check_store(config))
    now = int(time.time())
    files = [lists.check(one, config, now) for one in snapshot.file_lists_on_disk(config, now)]
    return [
        *served,
        *on_disk,
        *stored,
        *files,
        *await web.check(config),
        *notifications.check(config),
    ]


async def _check_store(config: Config) -> list[Result]:
    path = config.database
    try:
        async with open_store(path, create=False) as store, store.read() as reader:
            now = int(time.time())
            stored = await snapshot.stored(reader, Plan(config), now)
            pauses = await bans.check(reader, now, config)
        if fault := await asyncio.to_thread(backup.damage_in, path):
            return [failed("database", f"{path}: damaged ({fault})", "run `dnsbl restore FILE`")]
        peers = await transfers.check(config, stored.transfer_problems)
    except StoreError as error:
        advice = (
            "run this command as the server's account, or with sudo. `dnsbl serve` makes a missing"
            " database; `dnsbl restore FILE` replaces a damaged one"
        )
        if disk.is_full(path) or disk.ownership_problem(path):
            advice = "put right what is said above"
        return [failed("database", str(error), advice), *logs.check_ingester(config, [], 0)]
    return [
        passed("database", f"{path} is sound"),
        *logs.check(config, stored.sources, now),
        *pauses,
        *requests.check(stored.waiting, now),
        *peers,
        *map(sharing.check, stored.links),
    ]
