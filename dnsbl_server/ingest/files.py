"""Follows a log file, or all the files that match a glob. rotation.py follows each one."""

import asyncio
import glob
import json
import os
import re
import stat
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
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

_PACKED = re.compile(rf"{PACKED}\Z")


def is_glob(name: str) -> bool:
    return glob.escape(name) != name and not os.path.lexists(name)


def logs_matching(pattern: str, known: Sequence[str] = ()) -> list[str]:
    """The files that match, without the rotated copies of those or of `known`."""
    found = {name for name in glob.iglob(pattern) if not os.path.isdir(name)}
    logs = found.union(known)
    return sorted(
        name for name in found if original_of(name) not in logs and not _PACKED.search(name)
    )


def _statuses(names: Iterable[str]) -> Iterator[tuple[str, os.stat_result]]:
    for name in sorted(names):
        with suppress(OSError):
            if stat.S_ISREG((status := os.stat(name)).st_mode):
                yield name, status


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
        self._sizes: dict[tuple[str, int], int] = {}  # of what is named like a copy, by inode too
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
        if self.is_glob:
            self._search()
        return []

    def _add(self, name: str) -> FollowedLog:
        self._logs[name] = FollowedLog(Path(name), self._old_directories)
        return self._logs[name]

    def _search(self) -> None:
        self._searched_at, self._too_many = time.monotonic(), False
        for name in self._new_logs():
            if len(self._logs) >= MAX_FILES:
                self._too_many = True
                break
            self._add(name).resume([[], [], self._since])
        for name in [name for name, log in self._logs.items() if log.is_gone()]:
            self._logs.pop(name).close()
            self._since = time.time_ns()

    def _new_logs(self) -> Iterator[str]:
        """Each may be a log that we follow, under a new name, so its first bytes are compared."""
        logs = self._logs
        names = logs_matching(self.name, list(logs))
        for name, path in {**self._packed_unread(), **{name: name for name in names}}.items():
            if name not in logs:
                start = first_bytes(Path(path))
                if not any(log.knows(start) for log in logs.values()):
                    yield name
        # A copy does not grow. If mx-2 does, it is another host's log and no copy of mx.
        sizes, self._sizes = self._sizes, {}
        for name, status in _statuses(set(glob.iglob(self.name)).difference(names, logs)):
            self._sizes[key := (name, status.st_ino)] = status.st_size
            if status.st_size > sizes.get(key, status.st_size) and not _PACKED.search(name):
                start = first_bytes(Path(name))
                if not any(log.is_reading(start) for log in logs.values()):
                    yield name

    def _packed_unread(self) -> dict[str, str]:
        """Logs that were begun and compressed while we were stopped, and where each is now."""
        paths = filter(_PACKED.search, glob.iglob(f"{self.name}.*"))
        return {
            name: path
            for path, status in _statuses(paths)
            if status.st_mtime_ns > self._since
            and fnmatchcase(name := _PACKED.sub("", path), self.name)
            and original_of(path) not in self._logs
        }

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
