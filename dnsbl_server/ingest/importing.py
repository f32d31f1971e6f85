"""Reads one log from start to end."""

import asyncio
import gc
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from dnsbl_server.bans import route_refresh
from dnsbl_server.bans.recorder import Recorder
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.ingest.batches import Batch, batches_of, parsed_ahead
from dnsbl_server.ingest.follower import PUZZLED, Report
from dnsbl_server.routing.router import Router
from dnsbl_server.store import Store, duplicates, open_store, routes

LOOKUP_SECONDS = 10
# A file this long is worth a second process.
LONG_BYTES = 1024**2

log = logging.getLogger(__name__)


@dataclass
class Totals:
    lines: int = 0
    understood: int = 0
    offences: int = 0
    passed_over: int = 0


async def import_log(
    config: Config, path: Path, report: Report, progress: Callable[[int], None]
) -> Totals:
    """`-` is stdin. `progress` is told of each number of bytes dealt with."""
    is_stdin = str(path) == "-"
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer if is_stdin else stack.enter_context(path.open("rb"))
        except OSError as error:
            raise DnsblError(f"{path}: {error.strerror}") from None
        # A batch is many small objects without cycles, which the collector would walk in vain.
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(1_000_000)
        batches = batches_of(config, path, file.fileno())
        if os.fstat(file.fileno()).st_size > LONG_BYTES:
            batches = stack.enter_context(parsed_ahead(batches))
        name = "stdin" if is_stdin else os.path.abspath(path)
        totals = await _record(config, name, batches, report, progress)
    if totals.lines and not totals.understood:
        log.warning(PUZZLED, path, totals.lines)
    return totals


async def _record(
    config: Config,
    name: str,
    batches: Iterator[Batch],
    report: Report,
    progress: Callable[[int], None],
) -> Totals:
    recorder = Recorder(policy_of(config), Router(config.routing))
    await recorder.router.load_table()
    totals, run = Totals(), duplicates.new_import()
    async with open_store(config.database) as store:
        async with store.read() as reader:
            # Each statement of many rows keeps a journal of its own, by default in a file.
            await reader.rows("PRAGMA temp_store = MEMORY")
            # Successive batches change the same index pages, which are then copied back once.
            await reader.rows("PRAGMA wal_autocheckpoint = 12000")
        for offences, lines, understood, size in batches:
            async with store.write() as transaction:
                counted = await recorder.record(transaction, run, [(name, o) for o in offences])
            totals.lines += lines
            totals.understood += understood
            totals.offences += len(counted)
            totals.passed_over += len(offences) - len(counted)
            report(counted)
            progress(size)
        async with store.write() as transaction:
            await duplicates.end_import(transaction, run)
        await _look_up(store, recorder)
    return totals


async def _look_up(store: Store, recorder: Recorder) -> None:
    """Spends a little time on the online lookups. The rest wait for the running ingester."""
    policy, router = recorder.policy, recorder.router
    if not router.settings.online:
        return
    with suppress(TimeoutError):
        async with asyncio.timeout(LOOKUP_SECONDS):
            _, problems = await route_refresh.catch_up(store, policy, router)
            for problem in problems or await route_refresh.refresh_systems(store, policy, router):
                log.warning("%s", problem)
    async with store.read() as reader:
        if waiting := await routes.waiting(reader):
            log.info("%d routes are not looked up yet; `dnsbl routes refresh` does that", waiting)
