"""Reads text files as people save them: packed, with a BOM, in UTF-16 or Latin-1, any line end."""

import codecs
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from dnsbl_server.compression import unpacked_blocks
from dnsbl_server.errors import DnsblError

MAX_LINE_BYTES = 64 * 1024
MAX_FILE_BYTES = 2 * 1024**3
_CHUNK_BYTES = 1024 * 1024
_STRAY = "dnsbl-stray-bytes"  # the name of an error handler


def read_chunks(
    path: Path, *, limit: int = MAX_FILE_BYTES, unzip: bool = True
) -> Iterator[tuple[int, bytes]]:
    """Runs of whole lines, each ending in LF, with the number of the first. `-` is stdin.

    UTF-16 and UTF-32 become UTF-8. Other bytes are left alone; `decode` reads them.
    """
    return in_chunks(path, read_blocks(path, limit, unzip))


def in_chunks(
    label: object, blocks: Iterable[bytes], *, cut_long_lines: bool = False
) -> Iterator[tuple[int, bytes]]:
    """What `read_chunks` makes of blocks. Too long a line is refused, or given in pieces."""
    number, unfinished = 1, b""
    for block in blocks:
        data = unfinished + block
        # A final CR waits: it may be the first half of a CRLF.
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        if cut_long_lines and len(data) - end > MAX_LINE_BYTES:
            end = len(data) - 1
        chunk, unfinished = data[:end], data[end:]
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not cut_long_lines:
            _check_line_lengths(label, number, chunk + unfinished)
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
    """UTF-8, in which a byte that does not fit is Latin-1, as Windows extends it."""
    return line.decode(errors=_STRAY).lstrip("\ufeff")  # joined files have a BOM in the middle


def decode_pieces(pieces: Iterable[bytes]) -> Iterator[str]:
    """Likewise for text that may be cut inside a character."""
    return codecs.iterdecode(pieces, "utf-8", _STRAY)


def _read_stray_byte(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_STRAY, _read_stray_byte)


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


def read_blocks(path: Path, limit: int, unzip: bool, label: str = "") -> Iterator[bytes]:
    """The same bytes as `read_chunks` gives, cut anywhere and with their own line ends."""
    label = label or str(path)
    try:
        with ExitStack() as stack:
            raw = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            blocks = iter(lambda: raw.read(_CHUNK_BYTES), b"")
            if unzip:
                blocks = _gathered(unpacked_blocks(label, raw.read, block_bytes=_CHUNK_BYTES))
            first, size = next(blocks, b""), 0
            encoding = wide_encoding(first)
            decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
            for block in filter(None, chain([first.removeprefix(codecs.BOM_UTF8)], blocks)):
                if (size := size + len(block)) > limit:
                    raise DnsblError(f"{label}: larger than the limit of {limit:,} bytes")
                yield decoder.decode(block).encode() if decoder else block
    except OSError as error:
        raise DnsblError(f"{label}: {error.strerror or error}") from None


def _gathered(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Blocks of a full size, since a format is told from the first."""
    held, size = [], 0
    for block in blocks:
        held.append(block)
        if (size := size + len(block)) >= _CHUNK_BYTES:
            yield b"".join(held)
            held, size = [], 0
    if held:
        yield b"".join(held)


def _check_line_lengths(label: object, number: int, data: bytes) -> None:
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        newline = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if newline < 0:
            line = number + data.count(b"\n", 0, start)
            raise DnsblError(f"{label}:{line}: the line is longer than {MAX_LINE_BYTES:,} bytes")
        start = newline + 1
