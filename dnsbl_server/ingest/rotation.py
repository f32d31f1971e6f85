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

A bookmark that is found nowhere is a gap: whatever followed it is lost, and we say so.

Copies are looked for beside the log and in the directories that the settings name. A subdirectory
is searched too, but believed only if it holds a log that we know: it might be another host's.

The position is all of this state. The follower commits it in the transaction that records
the lines, so after a crash each line has either counted and is behind the position, or neither.
"""

import logging
import os
import time
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dnsbl_server.ingest.copies import Copy, copies_in, subdirectories
from dnsbl_server.ingest.logfile import Bookmark, LogFile, first_bytes
from dnsbl_server.ingest.source import BATCH_BYTES, Loss
from dnsbl_server.times import format_instant

# A writer goes on with a renamed log until it is told to reopen it.
LINGER_SECONDS = 300
MAX_FINISHED = 16
MAX_COPIES_SEARCHED = 8

log = logging.getLogger(__name__)


class FollowedLog:
    def __init__(self, path: Path, old_directories: Sequence[Path]) -> None:
        self.problem = ""
        self.is_missing = False
        self.paths = [path]  # and where it leads, if it is a link
        self._path, self._old_directories = path, old_directories
        self._live: LogFile | None = None
        self._rotated: list[LogFile] = []  # oldest first
        self._finished: list[tuple[int, int]] = []  # the starts of logs that were read to the end
        self._modified = 0  # of the live file when last read: a newer rotated log is unread
        self._seen: object = None
        self._idle_as: object = None
        self._losses: list[Loss] = []
        self._unreadable: set[int] = set()  # the inodes of copies that have been reported

    def begin(self, from_start: bool) -> bytes:
        """Starts without a position. Returns the last lines that it passes over."""
        self._live, self._modified = self._open_live(), time.time_ns()
        starts = (first_bytes(copy.path) for copy in self._copies([])[:MAX_COPIES_SEARCHED])
        self._finished = [_start_of(start) for start in starts if start]
        passed = self._live.skip_to_end() if self._live and not from_start else b""
        if self._live:
            self._modified = self._live.modified()
        return passed

    def resume(self, position: list[Any]) -> None:
        bookmarks, finished, self._modified = position
        self._finished = [(length, checksum) for length, checksum in finished]
        self._find_files([Bookmark(*fields) for fields in bookmarks], is_resuming=True)

    def position(self) -> list[Any]:
        return [[file.bookmark for file in self._files()], self._finished, self._modified]

    def is_idle(self) -> bool:
        """A quick look: has nothing changed since a read that found nothing?"""
        return self._idle_as is not None and self._idle_as == self._appearance()

    def is_gone(self) -> bool:
        """Whether the path leads nowhere, and what it once led to has long been silent."""
        now = time.monotonic()
        return (
            self.is_missing
            and not self._losses
            and all(now - file.grew_at > LINGER_SECONDS for file in self._files())
        )

    def knows(self, text: bytes) -> bool:
        """Whether a file that starts so is one that we have read, or are reading."""
        return any(_starts_as(text, start) for start in self._starts())

    def is_reading(self, text: bytes) -> bool:
        return any(_starts_as(text, _start_of(file.first_bytes())) for file in self._files())

    def read(self) -> bytes:
        appearance, position = self._appearance(), self.position()
        lines = self._next_lines()
        is_settled = not (self._rotated or self.problem) and position == self.position()
        self._idle_as = appearance if is_settled else None
        return lines

    def lines_before(self) -> Iterator[bytes]:
        return self._live.lines_before() if self._live else iter(())

    def take_losses(self) -> list[Loss]:
        losses, self._losses = self._losses, []
        return losses

    def close(self) -> None:
        for file in self._files():
            file.close()
        self._live, self._rotated = None, []

    def _appearance(self) -> object:
        try:
            status = self._path.stat()
        except OSError:
            return None
        # The clock of a file system is coarse, so a recent change may be followed by one unseen.
        is_recent = abs(time.time() - status.st_ctime) < 2
        return None if is_recent else (status.st_ino, status.st_size, status.st_ctime_ns)

    def _files(self) -> list[LogFile]:
        return [*self._rotated, self._live] if self._live else self._rotated

    def _starts(self) -> list[tuple[int, int]]:
        return self._finished + [_start_of(file.first_bytes()) for file in self._files()]

    def _next_lines(self) -> bytes:
        try:
            if self._is_out_of_step():
                self._find_files([])
            for file in self._files():
                before, modified = file.bookmark, file.modified()
                lines = file.read()
                if lines is None:
                    self._find_files([])
                    return b""
                if file.bookmark.skipping and not before.skipping:
                    detail = f"{self._path}: skipping a line of more than {BATCH_BYTES:,} bytes"
                    self._losses.append(Loss("long", detail))
                if file.bookmark.offset != before.offset:
                    if file is self._live:
                        self._modified = modified
                    return lines
                if file is not self._live and time.monotonic() - file.grew_at > LINGER_SECONDS:
                    self._rotated.remove(file)
                    self._finish(file.bookmark)
                    file.close()
                    break
        except OSError as error:
            self._note(error)
        return b""

    def _is_out_of_step(self) -> bool:
        try:
            status = self._path.stat()
        except OSError as error:
            self._note(error)
            return False
        if self._live is None or self._live.bookmark.inode != status.st_ino:
            seen, self._seen = (
                self._seen,
                (status.st_ino, status.st_ctime_ns, time.monotonic() // 5),
            )
            return seen != self._seen
        self._note(None)
        # Before the first line is read, nothing shows that lines were copied away and truncated.
        seen, self._seen = self._seen, status.st_mtime_ns
        return not self._live.bookmark.offset and seen != self._seen

    def _find_files(self, lost: list[Bookmark], *, is_resuming: bool = False) -> None:
        """Finds where each bookmark is now, and the logs that came and went unread."""
        live, kept = self._open_live(), list[LogFile]()
        bookmarks = lost + [file.bookmark for file in self._files()]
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
        missing = []
        for bookmark in lost:
            fits = live is not None and not is_claimed and live.holds(bookmark)
            is_live = live is not None and fits and live.bookmark.inode == bookmark.inode
            if not is_live and (copy := self._copy_with(bookmark, kept)):
                kept.append(copy)
            elif live and (is_live or (fits and bookmark.offset)):
                live.go_to(bookmark)
                is_claimed = True
            else:
                missing.append(bookmark)
                self._finish(bookmark)
        self._live, self._rotated = live, kept
        copies = self._copies(bookmarks)
        self._rotated += self._unread(copies, is_resuming)
        self._rotated.sort(key=lambda file: 0 if file.bookmark.offset else file.modified())
        # A log that was empty cannot be known by its text. Any later copy may be it.
        is_newer = any(copy.status.st_mtime_ns >= self._modified for copy in copies)
        if any(bookmark.offset or not is_newer for bookmark in missing):
            self._note_gap("the file that was being read is gone, and no copy of it was found")

    def _copy_with(self, bookmark: Bookmark, taken: list[LogFile]) -> LogFile | None:
        inodes = {file.bookmark.inode for file in taken}
        for _ in range(2):  # a copy may be compressed and removed between the listing and the look
            copies = [one for one in self._copies([bookmark]) if one.status.st_ino not in inodes]
            paths = [one.path for one in copies if one.status.st_ino == bookmark.inode]
            if bookmark.offset:
                paths += [c.path for c in copies if _starts_as(first_bytes(c.path), bookmark.start)]
            for path in paths[:MAX_COPIES_SEARCHED]:
                try:
                    file = LogFile(path)
                except OSError as error:
                    log.debug("%s: %s", path, error.strerror or error)
                    continue
                if file.holds(bookmark):
                    file.go_to(bookmark)
                    return file
                file.close()
        return None

    def _unread(self, copies: list[Copy], is_resuming: bool) -> list[LogFile]:
        inodes, starts = {file.bookmark.inode for file in self._files()}, self._starts()
        files = []
        for path, status, is_numbered in reversed(copies):
            if not is_numbered or status.st_mtime_ns <= self._modified or status.st_ino in inodes:
                continue
            start = first_bytes(path)
            # While we run, a copy without a start is one that is still being written.
            if not (start or is_resuming) or any(_starts_as(start, known) for known in starts):
                continue
            try:
                file = LogFile(path)
            except OSError as error:
                if status.st_ino not in self._unreadable:
                    self._unreadable.add(status.st_ino)
                    self._note_gap(f"{path} cannot be read ({error.strerror or error})")
                continue
            if start:
                files.append(file)
                starts.append(_start_of(start))
            else:
                file.close()
        return files

    def _copies(self, bookmarks: list[Bookmark]) -> list[Copy]:
        names, homes = {path.name for path in self.paths}, {path.parent for path in self.paths}
        directories = homes.union(self._old_directories)
        inodes = {bookmark.inode for bookmark in bookmarks}
        starts = self._finished + [bookmark.start for bookmark in bookmarks]
        below = {one for home in homes for one in subdirectories(home)} - directories
        for path, status, _ in copies_in(below, names) if starts else ():
            if path.parent not in directories and (
                status.st_ino in inodes or any(map(partial(_starts_as, first_bytes(path)), starts))
            ):
                directories.add(path.parent)
        return copies_in(directories, names)

    def _open_live(self) -> LogFile | None:
        if os.path.islink(self._path):
            self.paths = [self._path, Path(os.path.realpath(self._path))]
        try:
            file = LogFile(self._path)
        except OSError as error:
            self._note(error)
            return None
        self._note(None)
        return file

    def _note(self, error: OSError | None) -> None:
        self.problem = error.strerror or str(error) if error else ""
        self.is_missing = isinstance(error, FileNotFoundError)

    def _note_gap(self, why: str) -> None:
        since = format_instant(self._modified // 10**9)
        self._losses.append(Loss("gap", f"{self._path}: lines after {since} may be lost: {why}"))

    def _finish(self, bookmark: Bookmark) -> None:
        if bookmark.offset:
            self._finished = [bookmark.start, *self._finished][:MAX_FINISHED]


def _start_of(text: bytes) -> tuple[int, int]:
    return len(text), zlib.crc32(text)


def _starts_as(text: bytes, start: tuple[int, int]) -> bool:
    length, checksum = start
    return length > 0 and zlib.crc32(text[:length]) == checksum
