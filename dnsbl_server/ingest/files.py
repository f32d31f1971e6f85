"""Follows a log file, or all the files that match a glob. rotation.py follows each one."""

import asyncio
import glob
import json
import os
import re
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from dnsbl_server.filewatch import FileWatch
from dnsbl_server.ingest.copies import original_of
from dnsbl_server.ingest.logfile import PACKED, first_bytes
from dnsbl_server.ingest.rotation import FollowedLog
from dnsbl_server.ingest.source import BATCH_BYTES, Lines

MAX_FILES = 256
# A file that is new to a glob is read from its top, so a late look loses nothing.
SEARCH_SECONDS = 5


def is_glob(name: str) -> bool:
    return glob.escape(name) != name and not os.path.lexists(name)


def logs_matching(pattern: str, known: Sequence[str] = ()) -> list[str]:
    """The files that match, without the rotated copies of those or of `known`."""
    found = {name for name in glob.iglob(pattern) if not os.path.isdir(name)}
    logs = found.union(known)
    return sorted(
        name
        for name in found
        if original_of(name) not in logs and not re.search(rf"{PACKED}\Z", name)
    )


class FileSource:
    """Its position is that of the one log, or for a glob a time and the position of each log.

    A copy that was written after that time is unread, if its log is new to us.
    """

    def __init__(self, name: str, old_directories: Sequence[Path] = ()) -> None:
        self.name = name
        self.problem = ""
        self.is_glob = is_glob(name)
        self._old_directories = old_directories
        self._logs: dict[str, FollowedLog] = {}
        self._since = 0
        self._searched_at = 0.0
        self._too_many = False
        self._position = ""
        self._watch: FileWatch | None = None
        self._watched: set[Path] = set()

    async def open(self, position: str | None, *, from_start: bool) -> Lines:
        self._close()
        saved = json.loads(position) if position else None
        self.is_glob = isinstance(saved, dict) if saved else is_glob(self.name)
        self._watch = FileWatch()
        passed = await asyncio.to_thread(self._open, saved, from_start)
        return self._lines(passed)

    async def read(self) -> Lines:
        if self.is_glob and time.monotonic() - self._searched_at >= SEARCH_SECONDS:
            await asyncio.to_thread(self._search)
        elif all(log.is_idle() for log in self._logs.values()):
            return Lines([], self._position)
        return self._lines(await asyncio.to_thread(self._read))

    async def wait(self, timeout: float) -> None:
        if self._watch:
            await self._watch.wait(timeout)

    def wake(self) -> None:
        if self._watch:
            self._watch.wake()

    async def drain(self) -> Lines:
        self._close()
        return Lines([], self._position)

    def __contains__(self, name: str) -> bool:
        return name in self._logs

    def earlier_lines(self) -> list[tuple[str, Iterator[bytes]]]:
        """The lines of each present log that lie before the position."""
        return [(name, log.lines_before()) for name, log in self._logs.items()]

    def _open(self, saved: Any, from_start: bool) -> list[tuple[str, bytes]]:
        if saved is None:
            self._since = time.time_ns()
            names = logs_matching(self.name)[:MAX_FILES] if self.is_glob else [self.name]
            return [(name, self._add(name).begin(from_start)) for name in names]
        self._since = saved["since"] if self.is_glob else 0
        for name, position in (saved["logs"] if self.is_glob else {self.name: saved}).items():
            self._add(name).resume(position)
        self._searched_at = 0
        return []

    def _add(self, name: str) -> FollowedLog:
        self._logs[name] = FollowedLog(Path(name), self._old_directories)
        return self._logs[name]

    def _search(self) -> None:
        self._searched_at, self._too_many = time.monotonic(), False
        for name in [name for name, log in self._logs.items() if log.is_gone()]:
            self._logs.pop(name).close()
            self._since = time.time_ns()
        for name in logs_matching(self.name, list(self._logs)):
            if name in self._logs:
                continue
            if len(self._logs) >= MAX_FILES:
                self._too_many = True
                break
            # It may be a log that we follow, under a new name.
            start = first_bytes(Path(name))
            if not any(log.knows(start) for log in self._logs.values()):
                self._add(name).resume([[], [], self._since])

    def _read(self) -> list[tuple[str, bytes]]:
        chunks, size = [], 0
        for name, log in list(self._logs.items()):
            if size < BATCH_BYTES and not log.is_idle() and (lines := log.read()):
                chunks.append((name, lines))
                size += len(lines)
                self._logs[name] = self._logs.pop(name)  # the others go first next time
        return chunks

    def _lines(self, chunks: list[tuple[str, bytes]]) -> Lines:
        positions = {name: log.position() for name, log in self._logs.items()}
        self._position = json.dumps(
            {"since": self._since, "logs": positions} if self.is_glob else positions[self.name],
            sort_keys=True,
        )
        self.problem = self._problem()
        paths = {path for log in self._logs.values() for path in log.paths}
        if self._watch and paths != self._watched:
            self._watched = paths
            self._watch.watch(paths)
            self._watch.wake()  # for what was written before the watch began
        losses = [loss for log in self._logs.values() for loss in log.take_losses()]
        return Lines(chunks, self._position, losses)

    def _problem(self) -> str:
        if not self.is_glob:
            return self._logs[self.name].problem
        if self._too_many:
            return f"more than {MAX_FILES} files match"
        present = {name: log for name, log in self._logs.items() if not log.is_missing}
        if not present:
            return "no file matches, or a directory on the way cannot be read"
        return next((f"{name}: {log.problem}" for name, log in present.items() if log.problem), "")

    def _close(self) -> None:
        for log in self._logs.values():
            log.close()
        if self._watch:
            self._watch.close()
        self._logs, self._watch, self._watched = {}, None, set()
