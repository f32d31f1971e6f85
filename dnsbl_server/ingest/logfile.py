"""One open log file, and how far it has been read."""

import os
import re
import stat
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from dnsbl_server.compression import MAGIC_BYTES, compression_of, unpacked_blocks
from dnsbl_server.errors import DnsblError
from dnsbl_server.ingest.source import BATCH_BYTES
from dnsbl_server.ingest.streams import LIMITS

MARK_BYTES = 1024
PACKED = r"\.(?:gz|bz2|xz|zstd?|zip|Z|lz4|lzma|lzo|lz|br)"  # also kinds that we cannot read
_READING = os.O_RDONLY | os.O_NONBLOCK  # a pipe must not keep us waiting


class Bookmark(NamedTuple):
    """A place in a log, which can be found again after the log is renamed, copied or packed."""

    inode: int
    offset: int = 0
    tail: int = 0  # checksum of the bytes before the offset
    head: int = 0  # and of the first bytes
    skipping: bool = False  # the offset is inside a line too long to read

    @property
    def start(self) -> tuple[int, int]:
        """The length and checksum of the log's first bytes."""
        return min(self.offset, MARK_BYTES), self.head


class LogFile:
    def __init__(self, path: Path) -> None:
        """A compressed file is unpacked into a temporary one. Raises OSError."""
        self._file: BinaryIO = open(os.open(path, _READING), "rb")  # noqa: SIM115
        status = self.status()
        self.bookmark = Bookmark(status.st_ino)
        self.grew_at = time.monotonic()
        self._packed_at = 0
        try:
            if not stat.S_ISREG(status.st_mode):
                raise OSError("not a regular file")
            if compression_of(self._bytes(0, MAGIC_BYTES)):
                self._packed_at = status.st_mtime_ns
                self._unpack(path)
            elif status.st_size and re.fullmatch(PACKED, path.suffix):
                raise OSError("only gzip, bzip2, xz, zstd and zip can be unpacked")
        except OSError:
            self.close()
            raise

    def status(self) -> os.stat_result:
        return os.fstat(self._file.fileno())

    def modified(self) -> int:
        return self._packed_at or self.status().st_mtime_ns

    def first_bytes(self) -> bytes:
        return self._bytes(0, MARK_BYTES)

    def holds(self, bookmark: Bookmark) -> bool:
        """Whether the text up to the bookmark is in this file."""
        length = min(bookmark.offset, MARK_BYTES)
        tail = self._bytes(bookmark.offset - length, length)
        return len(tail) == length and zlib.crc32(tail) == bookmark.tail

    def go_to(self, bookmark: Bookmark) -> None:
        self.bookmark = bookmark._replace(inode=self.bookmark.inode)

    def skip_to_end(self) -> bytes:
        """Goes past the last whole line, and returns the last lines."""
        start = max(0, self.status().st_size - BATCH_BYTES // 2)
        data = self._bytes(start, BATCH_BYTES // 2)
        end = data.rfind(b"\n") + 1
        self._advance(start + end, skipping=bool(start and not end))
        return data[data.find(b"\n") + 1 if start else 0 : end]

    def read(self) -> bytes | None:
        """The next whole lines; None if the file no longer has what was read from it."""
        offset, skipping = self.bookmark.offset, self.bookmark.skipping
        before = min(offset, MARK_BYTES)
        # One read, so that a truncation cannot come between the check and the lines.
        data = self._bytes(offset - before, before + BATCH_BYTES)
        if len(data) < before or zlib.crc32(data[:before]) != self.bookmark.tail:
            return None
        end = data.rfind(b"\n", before) + 1
        if end:
            lines = data[data.index(b"\n", before) + 1 if skipping else before : end]
            skipping = False
        elif len(data) - before == BATCH_BYTES:
            # A writer that goes on at its old offset after a truncation leaves a run of NULs.
            text = data[before:].lstrip(b"\0")
            is_hole = len(text) < BATCH_BYTES
            lines, end = b"", len(data) - len(text) if is_hole else len(data)
            skipping = not is_hole
        else:
            return b""
        self._advance(offset - before + end, skipping, data[max(0, end - MARK_BYTES) : end])
        return lines

    def lines_before(self) -> Iterator[bytes]:
        """The lines from the top to the bookmark."""
        start, end = 0, self.bookmark.offset
        while data := self._bytes(start, min(BATCH_BYTES, end - start)):
            whole = data.rfind(b"\n") + 1
            yield data[
                data.find(b"\n") + 1 if start and self._bytes(start - 1, 1) != b"\n" else 0 : whole
            ]
            start += whole or len(data)

    def close(self) -> None:
        self._file.close()

    def _advance(self, offset: int, skipping: bool, tail: bytes | None = None) -> None:
        old, length = self.bookmark, min(offset, MARK_BYTES)
        if tail is None:
            tail = self._bytes(offset - length, length)
        head = old.head
        if old.offset < MARK_BYTES:
            head = zlib.crc32(tail if offset == length else self._bytes(0, length))
        self.bookmark = Bookmark(old.inode, offset, zlib.crc32(tail), head, skipping)
        self.grew_at = time.monotonic()

    def _bytes(self, offset: int, length: int) -> bytes:
        return os.pread(self._file.fileno(), length, offset)

    def _unpack(self, path: Path) -> None:
        with self._file as packed:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            try:
                self._file.writelines(unpacked_blocks(path.name, packed.read, LIMITS))
            except DnsblError as error:
                raise OSError(str(error)) from None
            self._file.flush()


def first_bytes(path: Path) -> bytes:
    """The start of a log, compressed or not; nothing if it cannot be read."""
    start = b""
    with suppress(OSError, DnsblError), open(os.open(path, _READING), "rb") as file:
        if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            for block in unpacked_blocks(path, file.read, LIMITS, MARK_BYTES):
                if len(start := start + block) >= MARK_BYTES:
                    break
    return start[:MARK_BYTES]
