"""Reads one log from start to end."""

import asyncio
import logging
import os
import select
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dnsbl_server.admin import lookups
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.ingest.follower import PUZZLED, Report
from dnsbl_server.ingest.recorder import Recorder, Sighting
from dnsbl_server.ingest.streams import whole_lines
from dnsbl_server.maillog.parser import LogParser
from dnsbl_server.routing.router import Router
from dnsbl_server.store import Store, open_store, routes, sightings

OFFENCES_AT_ONCE = 8000
# A pipe that is silent this long has its offences committed, since more may be long in coming.
PIPE_PAUSE_SECONDS = 0.1
LOOKUP_SECONDS = 10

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
    """`-` is stdin. `progress` is told of each number of bytes read."""
    is_stdin = str(path) == "-"
    try:
        with open(sys.stdin.fileno() if is_stdin else path, "rb", 0, closefd=not is_stdin) as file:
            router = Router(config.routing)
            await router.load_table()
            recorder = Recorder(policy_of(config), router)
            async with open_store(config.database) as store:
                name = "stdin" if is_stdin else os.path.abspath(path)
                totals = await _Import(config, store, recorder, name, report).run(
                    file.fileno(), progress
                )
                await _look_up(store, recorder)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DnsblError(f"{path}: {error.strerror}") from None
    if totals.lines and not totals.understood:
        log.warning(PUZZLED, path, totals.lines)
    return totals


class _Import:
    def __init__(
        self, config: Config, store: Store, recorder: Recorder, name: str, report: Report
    ) -> None:
        self._store, self._recorder, self._name, self._report = store, recorder, name, report
        self._parser = LogParser(config)
        self._reading = sightings.new_import()
        self._seen: list[Sighting] = []
        self._totals = Totals()

    async def run(self, descriptor: int, progress: Callable[[int], None]) -> Totals:
        def read(size: int) -> bytes:
            block = os.read(descriptor, size)
            progress(len(block))
            return block

        for chunk in whole_lines(Path(self._name), read):
            findings = self._parser.parse(chunk, int(time.time()))
            self._seen += [(self._name, offence) for offence in findings.offences]
            self._totals.lines += findings.lines
            self._totals.understood += findings.understood
            if len(self._seen) >= OFFENCES_AT_ONCE or (
                self._seen and not select.select([descriptor], [], [], PIPE_PAUSE_SECONDS)[0]
            ):
                await self._commit()
        await self._commit()
        async with self._store.write() as transaction:
            await sightings.end_import(transaction, self._reading)
        return self._totals

    async def _commit(self) -> None:
        seen, self._seen = self._seen, []
        async with self._store.write() as transaction:
            counted = await self._recorder.record(transaction, self._reading, seen)
        self._totals.offences += len(counted)
        self._totals.passed_over += len(seen) - len(counted)
        self._report(counted)


async def _look_up(store: Store, recorder: Recorder) -> None:
    """Spends a little time on the online lookups. The rest wait for the running ingester."""
    policy, router = recorder.policy, recorder.router
    if not router.settings.online:
        return
    with suppress(TimeoutError):
        async with asyncio.timeout(LOOKUP_SECONDS):
            _, problems = await lookups.catch_up(store, policy, router)
            for problem in problems or await lookups.refresh_systems(store, policy, router):
                log.warning("%s", problem)
    async with store.read() as reader:
        if waiting := await routes.waiting(reader):
            log.info("%d routes are not looked up yet; `dnsbl routes refresh` does that", waiting)
