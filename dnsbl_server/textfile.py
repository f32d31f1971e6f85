"""Reads text files as people save them: gzipped, with a BOM, in UTF-16 or Latin-1, any line end."""

import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, cast

from dnsbl_server.errors import DnsblError

MAX_LINE_BYTES = 64 * 1024
MAX_FILE_BYTES = 2 * 1024**3
_CHUNK_BYTES = 1024 * 1024
_GZIP_MAGIC = b"\x1f\x8b"


def read_chunks(
    path: Path, *, limit: int = MAX_FILE_BYTES, unzip: bool = True
) -> Iterator[tuple[int, bytes]]:
    """Runs of whole lines, each ending in LF, with the number of the first. `-` is stdin.

    UTF-16 and UTF-32 become UTF-8. Other bytes are left alone; `decode` reads them.
    """
    number, unfinished = 1, b""
    for block in read_blocks(path, limit, unzip):
        data = unfinished + block
        # A final CR waits: it may be the first half of a CRLF.
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        chunk, unfinished = data[:end], data[end:]
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        _check_line_lengths(path, number, chunk + unfinished)
        if chunk:
            yield number, chunk
            number += chunk.count(b"\n")
    if unfinished:
        yield number, unfinished.removesuffix(b"\r") + b"\n"


def read_lines(path: Path, *, limit: int = MAX_FILE_BYTES) -> Iterator[tuple[int, str]]:
    """Each line with its number, without its line end."""
    for first, chunk in read_chunks(path, limit=limit):
        yield from enumerate(map(decode, chunk.split(b"\n")[:-1]), first)


def read_text(path: Path, *, limit: int) -> str:
    return "".join(line + "\n" for _, line in read_lines(path, limit=limit))


def decode(line: bytes) -> str:
    """UTF-8 if it is that, else Latin-1."""
    try:
        return line.decode().lstrip("\ufeff")  # joined files have a BOM in the middle
    except UnicodeDecodeError:
        return line.decode("latin-1")


def wide_encoding(head: bytes) -> str | None:
    """The codec for a file that starts with these bytes, if it is UTF-16 or UTF-32."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[0:8:2], head[1:8:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return None


def read_blocks(path: Path, limit: int, unzip: bool) -> Iterator[bytes]:
    """The same bytes as `read_chunks` gives, cut anywhere and with their own line ends."""
    try:
        with ExitStack() as stack:
            raw = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            stream: IO[bytes] | gzip.GzipFile = raw
            if unzip and cast(io.BufferedReader, raw).peek(2).startswith(_GZIP_MAGIC):
                stream = stack.enter_context(gzip.GzipFile(fileobj=raw))
            block = stream.read(_CHUNK_BYTES)
            encoding = wide_encoding(block)
            decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
            size = len(block)
            block = block.removeprefix(codecs.BOM_UTF8)
            while block:
                if size > limit:
                    raise DnsblError(f"{path}: larger than the limit of {limit:,} bytes")
                yield decoder.decode(block).encode() if decoder else block
                block = stream.read(_CHUNK_BYTES)
                size += len(block)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DnsblError(f"{path}: the gzip data is damaged or cut short ({error})") from None
    except OSError as error:
        raise DnsblError(f"{path}: {error.strerror or error}") from None


def _check_line_lengths(path: Path, number: int, data: bytes) -> None:
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        newline = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if newline < 0:
            line = number + data.count(b"\n", 0, start)
            raise DnsblError(f"{path}:{line}: the line is longer than {MAX_LINE_BYTES:,} bytes")
        start = newline + 1
