"""Follows one source. Its position is committed together with the bans that its lines bring."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

from dnsbl_server.bans.recorder import Counted, Recorder, SourcedOffence
from dnsbl_server.config import Config
from dnsbl_server.ingest.database import Database
from dnsbl_server.ingest.files import FileSource
from dnsbl_server.ingest.source import Lines, LogSource
from dnsbl_server.maillog.parser import LogParser
from dnsbl_server.store import Store, duplicates, sources
from dnsbl_server.store.sources import HEARTBEAT_SECONDS, SourceState

# After this many lines in a row from no known mail server, the operator is told.
PUZZLING_LINES = 100
PUZZLED = "%s: none of %d lines is from Postfix, Sendmail, Exim or rspamd in a known format"
# How often the position is saved when there is no ban to save it with.
SAVE_SECONDS = 1

Report = Callable[[list[Counted]], None]
log = logging.getLogger(__name__)


class Follower:
    def __init__(
        self, config: Config, source: LogSource, recorder: Recorder, report: Report
    ) -> None:
        self._config, self._source, self._recorder, self._report = config, source, recorder, report
        self._database = Database(config.database)
        self._run = duplicates.run_of(source.name)
        self._parser = LogParser(config)
        self._state = self._saved = SourceState(source.name)
        self._saved_at = 0.0
        self._puzzling = 0
        self._has_warned = self._from_start = False

    async def start(self, *, from_start: bool) -> None:
        """Fixes the place from which lines count. Fails if the database cannot be opened."""
        await self._database.connect()
        await self._resume(from_start=from_start)
        self._from_start = from_start

    async def run(self, stopping: asyncio.Event) -> None:
        if self._from_start and isinstance(self._source, FileSource):
            await self._import(self._source.earlier_lines())
        while not stopping.is_set():
            seen = self._parse(await self._source.read())
            waited = time.monotonic() - self._saved_at
            if seen or waited >= (
                HEARTBEAT_SECONDS if self._state == self._saved else SAVE_SECONDS
            ):
                await self._commit(seen)
        await self._commit(self._parse(await self._source.drain()), is_last=True)

    async def close(self) -> None:
        await self._source.drain()
        await self._database.aclose()

    async def _import(self, chunks: Iterator[bytes]) -> None:
        """Counts the lines before a saved position that were passed over at the first start."""
        parser, run = LogParser(self._config), duplicates.new_import()

        async def record(chunk: bytes, store: Store) -> list[Counted]:
            seen = [(self._source.name, o) for o in parser.parse(chunk, int(time.time())).offences]
            async with store.write() as transaction:
                if not chunk:
                    await duplicates.end_import(transaction, run)
                return await self._recorder.record(transaction, run, seen)

        for chunk in chain(filter(None, chunks), [b""]):
            self._report(await self._database.run(partial(record, chunk)))

    async def _resume(self, *, from_start: bool) -> None:
        async def load(store: Store) -> SourceState:
            async with store.read() as reader:
                return (await sources.status(reader, [self._source.name]))[0]

        self._state = self._saved = await self._database.run(load)
        self._parser = LogParser(self._config, self._saved.sessions)
        passed = await self._source.open(self._saved.position, from_start=from_start)
        now = int(time.time())
        digests = [
            offence.digest
            for _, lines in passed.chunks
            for offence in self._parser.parse(lines, now).offences
        ]

        async def pass_over(store: Store) -> None:
            """An imported line that was passed over must not stand in for a new one like it."""
            async with store.write() as transaction:
                await duplicates.are_new(transaction, self._run, digests)

        if digests:
            await self._database.run(pass_over)
        self._state = self._state._replace(problem="")
        self._parse(passed._replace(chunks=[]))
        await self._commit([])

    def _parse(self, batch: Lines) -> list[SourcedOffence]:
        state, now, name = self._state, int(time.time()), self._source.name
        seen: list[SourcedOffence] = []
        for origin, chunk in batch.chunks:
            offences, lines, understood, last = self._parser.parse(chunk, now)
            seen += [(origin, offence) for offence in offences]
            state = state._replace(
                lines=state.lines + lines, understood=state.understood + understood
            )
            self._puzzling = 0 if understood else self._puzzling + lines
            if last:
                state = state._replace(last_line=last, lag=max(0, now - last))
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

    async def _commit(self, seen: list[SourcedOffence], *, is_last: bool = False) -> None:
        counted = await self._database.run(partial(self._write, seen, is_last))
        if counted is not None:
            self._report(counted)
        elif not is_last:
            log.warning(
                "%s: going back to the position in the restored database", self._source.name
            )
            await self._resume(from_start=False)

    async def _write(
        self, seen: list[SourcedOffence], is_last: bool, store: Store
    ) -> list[Counted] | None:
        """None if the database is not the one that was last written to."""
        async with store.write() as transaction:
            (stored,) = await sources.status(transaction, [self._source.name])
            if stored.position not in (self._saved.position, None):
                return None
            counted = await self._recorder.record(transaction, self._run, seen)
            state = self._state._replace(
                sessions=self._parser.sessions.save(),
                heartbeat=None if is_last else transaction.now,
                offences=self._state.offences + len(counted),
            )
            await sources.put(transaction, state)
        self._state = self._saved = state
        self._saved_at = time.monotonic()
        return counted
