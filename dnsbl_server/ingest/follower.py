"""Follows one source. Its position is committed together with the bans that its lines bring."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, groupby

from dnsbl_server import categories
from dnsbl_server.bans.recorder import Counted, Recorder
from dnsbl_server.config import Config
from dnsbl_server.filewatch import seconds_to_tick
from dnsbl_server.ingest.database import Database
from dnsbl_server.ingest.files import FileSource
from dnsbl_server.ingest.source import Lines, LogSource
from dnsbl_server.maillog import programs
from dnsbl_server.maillog.parser import SKIP_REASONS, LogParser, Observation
from dnsbl_server.store import Store, duplicates, sources
from dnsbl_server.store.sources import HEARTBEAT_SECONDS, Claim, SourceState
from dnsbl_server.times import HOUR

# After this many lines in a row from no known mail server, the operator is told.
PUZZLING_LINES = 100
PUZZLED = f"%s: none of %d lines is from {programs.NAMES} in a known format"
# A rejection is committed at once. Accepted mail and the position may wait this long.
SAVE_SECONDS = 1
MOST_WAITING = 5000
# After a read, lines gather for this long, so that a busy log does not wake us for each one.
GATHER_SECONDS = 0.003
# Often enough that the copying falls after a ban is announced, and not inside its commit.
COMMITS_PER_CHECKPOINT = 40
# The log tells of each kind of skipped line this often. All of them are counted.
WARNING_SECONDS = HOUR

Report = Callable[[list[Counted]], None]
Seen = list[tuple[str, Observation]]  # each with the name of where it is from
log = logging.getLogger(__name__)


class Follower:
    def __init__(
        self, config: Config, source: LogSource, recorder: Recorder, report: Report
    ) -> None:
        self._claim = Claim(config, source.name)
        self._config, self._source, self._recorder, self._report = config, source, recorder, report
        self._database = Database(config.database, self._note_trouble)
        self._parsers: dict[str, LogParser] = {}
        self._state = self._saved = SourceState(source.name)
        self._saved_at = self.active_at = time.monotonic()
        self._puzzling = self._commits = 0
        self._warned_at: dict[str, float] = {}
        self._has_warned = self._from_start = self._is_stopping = False

    async def start(self, *, from_start: bool) -> None:
        """Fixes the place from which lines count. Fails if the database cannot be opened."""
        await self._database.connect()
        await self._resume(from_start=from_start)
        self._from_start = from_start

    async def run(self) -> None:
        """Until `stop`."""
        if self._from_start and isinstance(self._source, FileSource):
            for origin, chunks in self._source.earlier_lines():
                await self._import(origin, chunks)
        seen: Seen = []
        while not self._is_stopping:
            self.active_at = now = time.monotonic()
            lines = await self._source.read()
            has_moved = bool(lines.chunks) or lines.position != self._state.position
            seen += (new := self._parse(lines))
            is_urgent = any(one.category != categories.ACCEPTED for _, one in new)
            if is_urgent or len(seen) >= MOST_WAITING or now >= self._due():
                await self._commit(seen)
                seen = []
            if has_moved:
                await asyncio.sleep(now + GATHER_SECONDS - time.monotonic())
            else:
                await self._source.wait(min(seconds_to_tick(), max(0, self._due() - now)))
        await self._commit(seen + self._parse(await self._source.drain()), is_last=True)

    def stop(self) -> None:
        self._is_stopping = True
        self._source.wake()

    async def close(self) -> None:
        await self._source.drain()
        await self._database.aclose()
        self._claim.close()

    def _due(self) -> float:
        return self._saved_at + (HEARTBEAT_SECONDS if self._state == self._saved else SAVE_SECONDS)

    def _note_trouble(self, trouble: str) -> None:
        self.active_at = time.monotonic()
        self._claim.note(trouble)

    async def _import(self, origin: str, chunks: Iterator[bytes]) -> None:
        """Counts the lines before a saved position that were passed over at the first start."""
        parser, run = LogParser(self._config), duplicates.new_import()

        async def record(seen: Seen, is_last: bool, store: Store) -> list[Counted]:
            async with store.write() as transaction:
                if is_last:
                    await duplicates.end_import(transaction, run)
                return await self._recorder.record(transaction, run, seen)

        for chunk in chain(filter(None, chunks), [b""]):
            seen = [(origin, one) for one in parser.parse(chunk, int(time.time())).observations]
            self._report(await self._database.run(partial(record, seen, not chunk)))
            self.active_at = time.monotonic()

    async def _resume(self, *, from_start: bool) -> None:
        async def load(store: Store) -> SourceState:
            async with store.read() as reader:
                return (await sources.status(reader, [self._source.name]))[0]

        self._state = self._saved = await self._database.run(load)
        passed = await self._source.open(self._saved.position, from_start=from_start)
        self._load_sessions(self._saved.sessions)
        now = int(time.time())
        seen = [
            (origin, observation)
            for origin, lines in passed.chunks
            for observation in self._parser(origin).parse(lines, now).observations
        ]

        async def pass_over(store: Store) -> None:
            """An imported line that was passed over must not stand in for a new one like it."""
            async with store.write() as transaction:
                for run, lines in self._runs(seen):
                    await duplicates.are_new(transaction, run, [one.digest for _, one in lines])

        if seen:
            await self._database.run(pass_over)
        self._state = self._state._replace(problem="")
        self._parse(passed._replace(chunks=[]))
        await self._commit([])

    @property
    def _is_glob(self) -> bool:
        return isinstance(self._source, FileSource) and self._source.is_glob

    def _runs(self, seen: Seen) -> Iterator[tuple[int, Seen]]:
        """Each file of a glob is a run, so a line that is logged to two of them counts once."""
        is_glob = self._is_glob
        for name, lines in groupby(seen, lambda one: one[0] if is_glob else self._source.name):
            yield duplicates.run_of(name), list(lines)

    def _parser(self, origin: str) -> LogParser:
        """Each file of a glob has its own: a line that is split goes on in the same file."""
        key = origin if self._is_glob else ""
        if key not in self._parsers:
            self._parsers[key] = LogParser(self._config)
        return self._parsers[key]

    def _load_sessions(self, saved: str) -> None:
        each = json.loads(saved or "{}") if self._is_glob else {"": saved}
        self._parsers = {key: LogParser(self._config, one) for key, one in each.items()}

    def _save_sessions(self) -> str:
        if not (isinstance(self._source, FileSource) and self._is_glob):
            return self._parser("").sessions.save()
        self._parsers = {key: one for key, one in self._parsers.items() if key in self._source}
        return json.dumps({key: parser.sessions.save() for key, parser in self._parsers.items()})

    def _parse(self, batch: Lines) -> Seen:
        state, now, name = self._state, int(time.time()), self._source.name
        seen: Seen = []
        for origin, chunk in batch.chunks:
            parsed = self._parser(origin).parse(chunk, now)
            seen += [(origin, observation) for observation in parsed.observations]
            state = state._replace(
                lines=state.lines + parsed.lines, understood=state.understood + parsed.understood
            )
            self._puzzling = 0 if parsed.understood else self._puzzling + parsed.lines
            if parsed.last_line:
                state = state._replace(
                    last_line=parsed.last_line, lag=max(0, now - parsed.last_line)
                )
            for reason, (count, example) in parsed.skipped.items():
                state = state.having_skipped(reason, count, now)
                self._warn(reason, f"{origin}: {SKIP_REASONS[reason]}: {example[:400]}")
        for reason, detail, times in batch.losses:
            state = state.having_skipped(reason, times, now)
            self._warn(reason, detail)
        # A log that has been understood before may well hold long runs from other programs.
        patience = PUZZLING_LINES * (100 if state.understood else 1)
        if self._puzzling >= patience and not self._has_warned:
            self._has_warned = True
            log.warning(PUZZLED, name, self._puzzling)
        problem = self._source.problem
        if problem and problem != state.problem:
            log.warning("%s: %s; waiting for it", name, problem)
        self._state = state._replace(position=batch.position, problem=problem)
        return seen

    def _warn(self, reason: str, message: str) -> None:
        now = time.monotonic()
        if (
            reason == "gap"
            or now >= self._warned_at.get(reason, -WARNING_SECONDS) + WARNING_SECONDS
        ):
            self._warned_at[reason] = now
            log.warning("%s", message)

    async def _commit(self, seen: Seen, *, is_last: bool = False) -> None:
        counted = await self._database.run(partial(self._write, seen, is_last))
        if counted is not None:
            self._report(counted)
            self._commits += 1
            if self._commits % COMMITS_PER_CHECKPOINT == 0:
                await self._database.run(Store.checkpoint)
        elif not is_last:
            log.warning(
                "%s: going back to the position in the restored database", self._source.name
            )
            await self._resume(from_start=False)

    async def _write(self, seen: Seen, is_last: bool, store: Store) -> list[Counted] | None:
        """None if the database is not the one that was last written to."""
        async with store.write() as transaction:
            (stored,) = await sources.status(transaction, [self._source.name])
            if stored.position not in (self._saved.position, None):
                return None
            if self._saved.sessions and stored.heartbeat and not stored.sessions:
                self._load_sessions("")  # they were erased, and must not be written back
            counted = []
            for run, lines in self._runs(seen):
                counted += await self._recorder.record(transaction, run, lines)
            state = self._state._replace(
                sessions=self._save_sessions(),
                heartbeat=None if is_last else transaction.now,
                offences=self._state.offences + len(counted),
            )
            await sources.put(transaction, state)
        self._state = self._saved = state
        self._saved_at = time.monotonic()
        return counted
