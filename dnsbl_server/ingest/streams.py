"""Reads a whole log once, from a file or a pipe: gzipped, in UTF-16, with any bytes in it.

Unlike a list file, a log is not refused for one overlong line, and a lone CR in it does not start
a new line: part of each line is written by strangers.
"""

import codecs
import logging
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

from dnsbl_server.errors import DnsblError
from dnsbl_server.textfile import wide_encoding

GZIP_MAGIC = b"\x1f\x8b"
BLOCK_BYTES = 256 * 1024
# A line that fills a block is skipped. One this long means that the file is no log.
MAX_SKIPPED_BYTES = 64 * 1024**2
# Logs shrink about 10 to 1, and one line repeated about 300 to 1. A bomb shrinks 1000 to 1.
MAX_GZIP_RATIO = 500
MAX_UNCHECKED_BYTES = 8 * 1024**2
_OTHER_PACKINGS = {b"BZh9": "bzcat", b"\xfd7zX": "xzcat", b"\x28\xb5\x2f\xfd": "zstdcat"}

log = logging.getLogger(__name__)

Read = Callable[[int], bytes]


def whole_lines(path: Path, read: Read) -> Iterator[bytes]:
    """Chunks of lines, each ending in LF. A chunk is empty while a line is unfinished."""
    number, unfinished, skipped = 1, b"", 0
    for block in _as_utf8(unzipped_blocks(path, read)):
        if skipped:
            end = block.find(b"\n")
            skipped = 0 if end >= 0 else skipped + len(block)
            if skipped > MAX_SKIPPED_BYTES:
                raise DnsblError(
                    f"{path}:{number}: the line is longer than {MAX_SKIPPED_BYTES:,} bytes"
                )
            block = block[end:] if end >= 0 else b""
        end = block.rfind(b"\n") + 1
        lines, unfinished = (
            (unfinished + block[:end], block[end:]) if end else (b"", unfinished + block)
        )
        number += lines.count(b"\n")
        if len(unfinished) > BLOCK_BYTES:
            text = unfinished.lstrip(b"\0")
            if len(text) > BLOCK_BYTES // 2:
                log.warning("%s:%d: skipping a line of more than %d bytes", path, number, len(text))
                text, skipped = b"", len(text)
            unfinished = text
        yield lines
    if unfinished:
        yield unfinished + b"\n"


def unzipped_blocks(path: Path, read: Read) -> Iterator[bytes]:
    data = read(BLOCK_BYTES)
    while len(data) < 8 and (more := read(BLOCK_BYTES)):
        data += more
    if tool := _OTHER_PACKINGS.get(data[:4]):
        raise DnsblError(
            f"{path}: only gzip is unpacked here; try `{tool} FILE | dnsbl monitor -i -`"
        )
    if not data.startswith(GZIP_MAGIC):
        yield from chain([data], iter(lambda: read(BLOCK_BYTES), b""))
        return
    unzipper, packed, unpacked = zlib.decompressobj(31), len(data), 0
    try:
        while True:
            block = unzipper.decompress(data, BLOCK_BYTES)
            unpacked += len(block)
            data = unzipper.unused_data if unzipper.eof else unzipper.unconsumed_tail
            if unpacked > max(MAX_UNCHECKED_BYTES, MAX_GZIP_RATIO * (packed - len(data))):
                raise DnsblError(
                    f"{path}: unpacks to more than {MAX_GZIP_RATIO} times its size; no log does"
                )
            if block:
                yield block
            if not data and (unzipper.eof or len(block) < BLOCK_BYTES):
                data = read(BLOCK_BYTES)
                packed += len(data)
                if not data and not unzipper.eof:
                    raise zlib.error("it ends too soon")
            if unzipper.eof:
                if not data.strip(b"\0"):
                    return
                unzipper = zlib.decompressobj(31)
    except zlib.error as error:
        raise DnsblError(f"{path}: the gzip data is damaged or cut short ({error})") from None


def _as_utf8(blocks: Iterator[bytes]) -> Iterator[bytes]:
    first = next(blocks, b"")
    blocks = chain([first], blocks)
    if encoding := wide_encoding(first):
        blocks = (text.encode() for text in codecs.iterdecode(blocks, encoding, "replace"))
    if b"\n" not in first and first.count(b"\r") > 1:
        blocks = (block.replace(b"\r", b"\n") for block in blocks)
    return blocks
