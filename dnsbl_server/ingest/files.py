"""Follows a log file through rotation, whether that happens while running or while stopped.

Theory of operation
-------------------

A name says little about a log. Rotation renames the file, or copies it and truncates the original,
and later compresses it; an inode is reused as soon as its file is deleted. So we know a log by its
text. A bookmark (logfile.py) is an offset, with checksums of the first kilobyte and of the kilobyte
before the offset. A file *holds* a bookmark if it has that text at that offset. The inode only
says where to look first.

Each log that we know of is in one of three states:

    live  --- renamed, or copied and truncated --->  rotated  --- silent a while --->  finished

The live log is the one at the configured path. Rotated logs stay open and are read first, oldest
first, because a writer goes on with the old file until it is told to reopen. Of a finished log
only the checksum of its start is kept, so that it is not taken for new when it is compressed.

Every read checks, in the same system call, that the file still holds its bookmark. If it does not,
or the path has another inode, or we have just started, `_find_files` sorts things out:

1. Each bookmark is looked for in the live file and in the rotated copies. Reading goes on from
   where it is found.
2. A copy that was written after our last read, and whose start we do not know, came and went while
   we were not looking. It is read from the top.
3. A live file that holds no bookmark is new, and is read from the top.

The position is all of this state as JSON. The follower commits it in the transaction that records
the lines, so after a crash each line has either counted and is behind the position, or neither.
"""

import asyncio
import json
import logging
import os
import re
import stat
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dnsbl_server.ingest.logfile import Bookmark, LogFile, first_bytes
from dnsbl_server.ingest.source import POLL_SECONDS, Lines

# A writer goes on with a renamed log until it is told to reopen it.
LINGER_SECONDS = 300
MAX_FINISHED = 16
MAX_COPIES_SEARCHED = 8
_ROTATED = re.compile(r"[._-](?:[0-9][0-9T._-]*|old)(?:\.gz)?")

log = logging.getLogger(__name__)


class FileSource:
    def __init__(self, name: str) -> None:
        self.name = name
        self.problem = ""
        self._path = Path(name)
        self._live: LogFile | None = None
        self._rotated: list[LogFile] = []  # oldest first
        self._finished: list[tuple[int, int]] = []  # the starts of logs that were read to the end
        self._modified = 0  # of the live file when last read: a newer rotated log is unread
        self._seen: object = None

    async def open(self, position: str | None, *, from_start: bool) -> Lines:
        self._close()
        if position:
            return await asyncio.to_thread(self._resume, position)
        return await asyncio.to_thread(self._begin, from_start)

    async def read(self) -> Lines:
        before = self._position()
        lines = await asyncio.to_thread(self._next_lines)
        position = self._position()
        if position == before:
            await asyncio.sleep(POLL_SECONDS)
        return Lines([(self.name, lines)] if lines else [], position)

    async def drain(self) -> Lines:
        position = self._position()
        self._close()
        return Lines([], position)

    def earlier_lines(self) -> Iterator[bytes]:
        """The lines of the present log that lie before the position."""
        return self._live.lines_before() if self._live else iter(())

    def _begin(self, from_start: bool) -> Lines:
        self._live, self._modified = self._open_live(), time.time_ns()
        starts = (first_bytes(path) for path, _ in self._copies()[:MAX_COPIES_SEARCHED])
        self._finished = [_start_of(start) for start in starts if start]
        passed = self._live.skip_to_end() if self._live and not from_start else b""
        if self._live:
            self._modified = self._live.modified()
        return Lines([(self.name, passed)], self._position())

    def _resume(self, position: str) -> Lines:
        bookmarks, finished, self._modified = json.loads(position)
        self._finished = [(length, checksum) for length, checksum in finished]
        self._find_files([Bookmark(*fields) for fields in bookmarks])
        return Lines([], self._position())

    def _position(self) -> str:
        bookmarks = [file.bookmark for file in self._files()]
        return json.dumps([bookmarks, self._finished, self._modified])

    def _files(self) -> list[LogFile]:
        return [*self._rotated, self._live] if self._live else self._rotated

    def _next_lines(self) -> bytes:
        try:
            if self._is_out_of_step():
                self._find_files([])
            for file in self._files():
                offset, modified = file.bookmark.offset, file.modified()
                lines = file.read()
                if lines is None:
                    self._find_files([])
                    return b""
                if file.bookmark.offset != offset:
                    if file is self._live:
                        self._modified = modified
                    return lines
                if file is not self._live and time.monotonic() - file.grew_at > LINGER_SECONDS:
                    self._rotated.remove(file)
                    self._finish(file.bookmark)
                    file.close()
                    break
        except OSError as error:
            self.problem = error.strerror or str(error)
        return b""

    def _is_out_of_step(self) -> bool:
        try:
            status = self._path.stat()
        except OSError as error:
            self.problem = error.strerror or str(error)
            return False
        if self._live is None or self._live.bookmark.inode != status.st_ino:
            seen, self._seen = (
                self._seen,
                (status.st_ino, status.st_ctime_ns, time.monotonic() // 5),
            )
            return seen != self._seen
        self.problem = ""
        # Before the first line is read, nothing shows that lines were copied away and truncated.
        seen, self._seen = self._seen, status.st_mtime_ns
        return not self._live.bookmark.offset and seen != self._seen

    def _find_files(self, lost: list[Bookmark]) -> None:
        """Finds where each bookmark is now, and the logs that came and went unread."""
        live, kept = self._open_live(), list[LogFile]()
        is_claimed = False
        for file in self._files():
            bookmark = file.bookmark
            is_replaced = bool(bookmark.offset and not file.status().st_nlink)
            is_same = live and (live.bookmark.inode == bookmark.inode or is_replaced)
            if live and is_same and file is self._live and live.holds(bookmark):
                live.go_to(bookmark)
                is_claimed = True
            elif file.holds(bookmark):
                kept.append(file)
                continue
            else:
                lost.append(bookmark)
            file.close()
        for bookmark in lost:
            fits = live is not None and not is_claimed and live.holds(bookmark)
            is_live = live is not None and fits and live.bookmark.inode == bookmark.inode
            if not is_live and (copy := self._copy_with(bookmark, kept)):
                kept.append(copy)
            elif live and (is_live or (fits and bookmark.offset)):
                live.go_to(bookmark)
                is_claimed = True
            else:
                self._finish(bookmark)
        self._live, self._rotated = live, kept
        self._rotated += self._unread_copies()
        self._rotated.sort(key=lambda file: 0 if file.bookmark.offset else file.modified())

    def _copy_with(self, bookmark: Bookmark, taken: list[LogFile]) -> LogFile | None:
        inodes = {file.bookmark.inode for file in taken}
        copies = [(path, status) for path, status in self._copies() if status.st_ino not in inodes]
        paths = [path for path, status in copies if status.st_ino == bookmark.inode]
        if bookmark.offset:
            paths += [path for path, _ in copies if _starts_as(first_bytes(path), bookmark.start)]
        for path in paths[:MAX_COPIES_SEARCHED]:
            try:
                file = LogFile(path)
            except OSError as error:
                log.warning("%s: %s", path, error.strerror or error)
                continue
            if file.holds(bookmark):
                file.go_to(bookmark)
                return file
            file.close()
        return None

    def _unread_copies(self) -> list[LogFile]:
        inodes = {file.bookmark.inode for file in self._files()}
        starts = self._finished + [_start_of(file.first_bytes()) for file in self._files()]
        files = []
        for path, status in reversed(self._copies()):
            if status.st_mtime_ns <= self._modified or status.st_ino in inodes:
                continue
            start = (
                first_bytes(path) if _ROTATED.fullmatch(path.name, len(self._path.name)) else b""
            )
            if start and not any(_starts_as(start, known) for known in starts):
                with suppress(OSError):
                    files.append(LogFile(path))
                    starts.append(_start_of(start))
        return files

    def _copies(self) -> list[tuple[Path, os.stat_result]]:
        """The files beside the log that are named after it, newest first."""
        found = []
        with suppress(OSError):
            for path in self._path.parent.iterdir():
                if path.name.startswith(self._path.name) and path != self._path:
                    with suppress(OSError):
                        found.append((path, path.stat()))
        files = [(path, status) for path, status in found if stat.S_ISREG(status.st_mode)]
        return sorted(files, key=lambda pair: (-pair[1].st_mtime_ns, pair[0]))

    def _open_live(self) -> LogFile | None:
        try:
            file = LogFile(self._path)
        except OSError as error:
            self.problem = error.strerror or str(error)
            return None
        self.problem = ""
        return file

    def _finish(self, bookmark: Bookmark) -> None:
        if bookmark.offset:
            self._finished = [bookmark.start, *self._finished][:MAX_FINISHED]

    def _close(self) -> None:
        for file in self._files():
            file.close()
        self._live, self._rotated = None, []


def _start_of(text: bytes) -> tuple[int, int]:
    return len(text), zlib.crc32(text)


def _starts_as(text: bytes, start: tuple[int, int]) -> bool:
    length, checksum = start
    return length > 0 and zlib.crc32(text[:length]) == checksum
