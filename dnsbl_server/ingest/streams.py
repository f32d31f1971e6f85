"""Reads a whole log once, from a file or a pipe: compressed, in UTF-16, with any bytes in it.

Unlike a list file, a log is not refused for one overlong line, and a lone CR in it does not start
a new line: part of each line is written by strangers.
"""

import codecs
import logging
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from dnsbl_server.compression import Limits, Read, unpacked_blocks
from dnsbl_server.errors import DnsblError
from dnsbl_server.native._marks import line_ends
from dnsbl_server.textfile import wide_encoding

BLOCK_BYTES = 256 * 1024
# A line that fills a block is skipped. One this long means that the file is no log.
MAX_SKIPPED_BYTES = 64 * 1024**2
# Logs shrink about 10 to 1, and one line repeated about 300 to 1. A gzip bomb shrinks 1000 to 1.
LIMITS = Limits(ratio=500, free_bytes=8 * 1024**2)

log = logging.getLogger(__name__)


def whole_lines(path: Path, read: Read) -> Iterator[bytes]:
    """Chunks of lines, each ending in LF. A chunk is empty while a line is unfinished."""
    number, unfinished, skipped = 1, b"", 0
    for block in _as_utf8(unpacked_blocks(path, read, LIMITS, BLOCK_BYTES)):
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
        number += line_ends(lines)
        if len(unfinished) > BLOCK_BYTES:
            text = unfinished.lstrip(b"\0")
            if len(text) > BLOCK_BYTES // 2:
                log.warning("%s:%d: skipping a line of more than %d bytes", path, number, len(text))
                text, skipped = b"", len(text)
            unfinished = text
        yield lines
    if unfinished:
        yield unfinished + b"\n"


def _as_utf8(blocks: Iterator[bytes]) -> Iterator[bytes]:
    first = next(blocks, b"")
    blocks = chain([first], blocks)
    if encoding := wide_encoding(first):
        blocks = (text.encode() for text in codecs.iterdecode(blocks, encoding, "replace"))
    if b"\n" not in first and first.count(b"\r") > 1:
        blocks = (block.replace(b"\r", b"\n") for block in blocks)
    return blocks
