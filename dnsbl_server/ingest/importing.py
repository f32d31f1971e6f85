"""Reads one log from start to end."""

import asyncio
import gc
import logging
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from dnsbl_server.bans import route_refresh
from dnsbl_server.bans.recorder import Recorder
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.ingest.batches import Batch, add_skipped, batches_of, parsed_ahead
from dnsbl_server.ingest.follower import PUZZLED, Report
from dnsbl_server.ingest.outcomes import LineOutcome, Outcomes, is_unknown_reply
from dnsbl_server.ingest.streams import whole_lines
from dnsbl_server.maillog.parser import LogParser, Observation, Skipped
from dnsbl_server.routing.router import Router
from dnsbl_server.store import Store, duplicates, open_store, routes

LOOKUP_SECONDS = 10
# A file this long is worth a second process.
LONG_BYTES = 1024**2
MAX_UNKNOWN_REPLIES = 1000
_LINES_SEARCHED = 100  # for a log's first time stamp

log = logging.getLogger(__name__)


@dataclass
class Totals:
    lines: int = 0
    understood: int = 0
    offences: int = 0
    passed_over: Counter[str] = field(default_factory=Counter)  # rejections, by reason
    skipped: dict[str, Skipped] = field(default_factory=dict)  # lines that could not be read
    unknown_replies: Counter[str] = field(default_factory=Counter)
    other_lines: Counter[str] = field(default_factory=Counter)  # by reason; only with `why`


def in_order(config: Config, paths: Iterable[Path]) -> list[Path]:
    """Oldest first, by each log's first time stamp. Pipes, which cannot be read twice, go last."""

    def age(path: Path) -> float:
        with suppress(OSError, DnsblError):
            if str(path) == "-" or not path.is_file():
                return float("inf") if str(path) == "-" or path.exists() else 0
            with path.open("rb") as file:
                parser, now = LogParser(config), int(time.time())
                start = next(filter(None, whole_lines(path, file.read)), b"")
            for line in islice(start.split(b"\n", _LINES_SEARCHED), _LINES_SEARCHED):
                if stamp := parser.parse(line + b"\n", now).last_line:
                    return stamp
            return path.stat().st_mtime
        return 0  # so that the error comes before anything is counted

    paths = list(paths)
    return sorted(paths, key=age) if len(paths) > 1 else paths


@contextmanager
def read_log(config: Config, path: Path, *, with_fates: bool = False) -> Iterator[Iterator[Batch]]:
    """`-` is stdin."""
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
        except OSError as error:
            raise DnsblError(f"{path}: {error.strerror}") from None
        # A batch is many small objects without cycles, which the collector would walk in vain.
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(1_000_000)
        batches = batches_of(config, path, file.fileno(), with_fates=with_fates)
        if os.fstat(file.fileno()).st_size > LONG_BYTES and not with_fates:
            batches = stack.enter_context(parsed_ahead(batches))
        yield batches


async def import_log(
    config: Config,
    path: Path,
    report: Report,
    progress: Callable[[int], None],
    why: Callable[[list[LineOutcome]], None] | None = None,
) -> Totals:
    """`progress` is told of each number of bytes dealt with, and `why` of every line."""
    name = "stdin" if str(path) == "-" else os.path.abspath(path)
    totals, outcomes, run = Totals(), Outcomes(), duplicates.new_import()

    def note(observation: Observation, reason: str) -> None:
        replies, words = totals.unknown_replies, observation.cause
        if (
            words
            and is_unknown_reply(observation, reason)
            and (words in replies or len(replies) < MAX_UNKNOWN_REPLIES)
        ):
            replies[words] += 1
        if why:
            outcomes.note(observation, reason)

    with read_log(config, path, with_fates=bool(why)) as batches:
        recorder = Recorder(policy_of(config), Router(config.routing))
        recorder.on_outcome, totals.passed_over = note, recorder.passed_over
        await recorder.router.load_table()
        async with open_store(config.database) as store:
            await _tune(store)
            for batch in batches:
                async with store.write() as transaction:
                    seen = [(name, observation) for observation in batch.observations]
                    counted = await recorder.record(transaction, run, seen)
                if why:
                    why(outcomes.of_lines(batch.fates, totals.lines + 1, counted))
                    totals.other_lines.update(fate.reason for fate in batch.fates if fate.reason)
                totals.lines += batch.lines
                totals.understood += batch.understood
                totals.offences += len(counted)
                add_skipped(totals.skipped, batch.skipped)
                report(counted)
                progress(batch.size)
            async with store.write() as transaction:
                await duplicates.end_import(transaction, run)
            await _look_up(store, recorder)
    if totals.lines and not (totals.understood or totals.skipped):
        log.warning(PUZZLED, path, totals.lines)
    return totals


async def _tune(store: Store) -> None:
    async with store.read() as reader:
        # Each statement of many rows keeps a journal of its own, by default in a file.
        await reader.rows("PRAGMA temp_store = MEMORY")
        await reader.rows("PRAGMA cache_size = -48000")
        # Successive batches change the same index pages, which are then copied back once.
        await reader.rows("PRAGMA wal_autocheckpoint = 12000")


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
