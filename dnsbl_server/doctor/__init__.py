"""Checks an installation from end to end. Whatever is wrong comes with what to do about it."""

import asyncio
import time
from collections.abc import Sequence

from dnsbl_server.admin import survey
from dnsbl_server.config import Config
from dnsbl_server.config.values import Endpoint
from dnsbl_server.doctor import answers, logs, supplies
from dnsbl_server.doctor.result import Result, failed, passed
from dnsbl_server.index.plan import Plan
from dnsbl_server.store import StoreError, backup, open_store


async def examine(config: Config, resolvers: Sequence[Endpoint]) -> list[Result]:
    """Without `resolvers`, those of the system are asked."""
    served, stored = await asyncio.gather(answers.check(config, resolvers), _check_store(config))
    now = int(time.time())
    lists = [supplies.of_list(one, config, now) for one in survey.file_lists_on_disk(config, now)]
    return [*served, *stored, *lists, *await supplies.of_lookup_page(config)]


async def _check_store(config: Config) -> list[Result]:
    path = config.database
    try:
        async with open_store(path, create=False) as store, store.read() as reader:
            now = int(time.time())
            stored = await survey.stored(reader, Plan(config), now)
        if fault := await asyncio.to_thread(backup.damage_in, path):
            return [failed("database", f"{path}: damaged ({fault})", "run `dnsbl restore FILE`")]
        transfers = await supplies.of_transfers(config, stored.transfer_problems)
    except StoreError as error:
        advice = (
            "run this command as the server's account, or with sudo. `dnsbl serve` makes a missing"
            " database; `dnsbl restore FILE` replaces a damaged one"
        )
        return [failed("database", str(error), advice)]
    return [
        passed("database", f"{path} is sound"),
        *logs.check(config, stored.sources, now),
        *transfers,
        *map(supplies.of_link, stored.links),
    ]
