"""Unpacks gzip, bzip2, xz, zstd and zip as a stream, and stops a bomb early.

The kind is told from the first bytes, never from the name. Each library is imported only when its
kind turns up.
"""

import re
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from dnsbl_server.errors import DnsblError
from dnsbl_server.text import quoted

MAGIC_BYTES = 10  # enough for `compression_of`
BLOCK_BYTES = 256 * 1024
MAX_ZIP_BYTES = 2 * 1024**3
_WINDOW_BYTES = 256 * 1024**2  # the memory that a stream may ask for; `xz -9` needs 65 MB
_FEED_BYTES = 16 * 1024
# zstandard cannot be told how much to give back. This much unpacks to 8 MB at most.
_ZSTD_FEED_BYTES = 256
_MAGIC = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ\0"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
    "zip": re.compile(rb"PK(\x03\x04|\x05\x06)"),
}
# What archivers and publishers put beside the one file that matters.
_BESIDE = re.compile(r"__MACOSX/|(.*/)?(\.|readme|licen[cs]e)[^/]*$", re.IGNORECASE)
_DOCUMENT_MEMBERS = ("[Content_Types].xml", "META-INF/manifest.xml")

Read = Callable[[int], bytes]


class Limits(NamedTuple):
    """How much may come out for each byte that has gone in, beyond what is always allowed.

    Lines are counted as well as bytes, because what a reader spends goes by the line.
    """

    ratio: int = 200
    free_bytes: int = 4 * 1024**2
    line_ratio: int = 25
    free_lines: int = 250_000


USUAL_LIMITS = Limits()


class _DamagedError(Exception):
    pass


def compression_of(head: bytes) -> str:
    """`gzip`, `bzip2`, `xz`, `zstd` or `zip`; empty for anything else."""
    return next((name for name, magic in _MAGIC.items() if magic.match(head)), "")


def unpacked_blocks(
    label: object, read: Read, limits: Limits = USUAL_LIMITS, block_bytes: int = BLOCK_BYTES
) -> Iterator[bytes]:
    """What `read` gives, unpacked if it is packed, in blocks of 1 to `block_bytes` bytes.

    `read` may give less than it is asked for, as a pipe does. Raises DnsblError, with `label` in
    front, for data that is damaged, cut short or past the limits.
    """
    head = b""
    while len(head) < MAGIC_BYTES and (more := read(block_bytes - len(head))):
        head += more
    blocks = chain([head], iter(lambda: read(block_bytes), b"")) if head else iter(())
    if not (kind := compression_of(head)):
        yield from blocks
        return
    packed = size = lines = 0

    def counted() -> Iterator[bytes]:
        nonlocal packed
        for block in blocks:
            packed += len(block)
            yield block

    try:
        for piece in _zip_member(label, counted()) if kind == "zip" else _streams(kind, counted()):
            size += len(piece)
            lines += piece.count(b"\n") or piece.count(b"\r")
            if size > max(limits.free_bytes, limits.ratio * packed):
                raise DnsblError(
                    f"{label}: unpacks to more than {limits.ratio} times its size,"
                    f" which is the limit for {kind}"
                )
            if lines > max(limits.free_lines, limits.line_ratio * packed):
                raise DnsblError(
                    f"{label}: unpacks to more than {limits.line_ratio} lines for each byte,"
                    f" which is the limit for {kind}"
                )
            yield from (piece[at : at + block_bytes] for at in range(0, len(piece), block_bytes))
    except _DamagedError as error:
        raise DnsblError(f"{label}: the {kind} data is damaged or cut short ({error})") from None


def _streams(kind: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Streams may follow one another, as `cat` joins them, and zeros may pad them."""
    start, errors = _decompressor(kind)
    feed = _ZSTD_FEED_BYTES if kind == "zstd" else _FEED_BYTES
    stream = None
    for data in (block[at : at + feed] for block in blocks for at in range(0, len(block), feed)):
        while data := data if stream else data.lstrip(b"\0"):
            stream = stream or start()
            try:
                yield from _drained(kind, stream, data)
            except errors as error:
                raise _DamagedError(error) from None
            data, stream = (stream.unused_data, None) if stream.eof else (b"", stream)
    if stream:
        raise _DamagedError("it ends too soon")


def _decompressor(kind: str) -> tuple[Callable[[], Any], type[Exception]]:
    """What starts a stream of that kind, and what it raises."""
    if kind == "gzip":
        return lambda: zlib.decompressobj(31), zlib.error
    if kind == "bzip2":
        import bz2

        return bz2.BZ2Decompressor, OSError
    if kind == "xz":
        import lzma

        return lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ, _WINDOW_BYTES), lzma.LZMAError
    import zstandard

    context = zstandard.ZstdDecompressor(max_window_size=_WINDOW_BYTES)
    return context.decompressobj, zstandard.ZstdError


def _drained(kind: str, stream: Any, data: bytes) -> Iterator[bytes]:
    """All that the stream can make of `data`, a block at a time."""
    if kind == "zstd":
        yield stream.decompress(data)
        return
    while not stream.eof and (block := stream.decompress(data, BLOCK_BYTES)):
        yield block
        data = stream.unconsumed_tail if kind == "gzip" else b""  # the others keep it themselves


def _zip_member(label: object, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """A zip's index is at its end, so the archive is put aside first."""
    import tempfile
    import zipfile

    with tempfile.SpooledTemporaryFile(16 * 1024**2) as spool:
        for block in blocks:
            spool.write(block)
            if spool.tell() > MAX_ZIP_BYTES:
                raise DnsblError(f"{label}: the zip is larger than {MAX_ZIP_BYTES:,} bytes")
        try:
            archive = zipfile.ZipFile(spool)
            names = [name for name in archive.namelist() if not name.endswith("/")]
            member = archive.getinfo(_only_file(label, names))
            # zipfile unpacks the other methods without a limit on memory.
            if member.flag_bits & 1 or member.compress_type not in (0, zipfile.ZIP_DEFLATED):
                raise DnsblError(f"{label}: the zip is encrypted or not deflated; unpack it first")
            with archive.open(member) as file:
                yield from iter(lambda: file.read(BLOCK_BYTES), b"")
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError) as error:
            raise _DamagedError(error) from None
        except OverflowError:
            raise _DamagedError("an offset is out of range") from None


def _only_file(label: object, names: list[str]) -> str:
    if any(name in names for name in _DOCUMENT_MEMBERS):
        raise DnsblError(f"{label}: this is a spreadsheet or a document; save it as CSV or text")
    names = [name for name in names if not _BESIDE.match(name)] or names
    if len(names) != 1:
        shown = f" ({', '.join(map(quoted, names[:3]))})" if names else ""
        raise DnsblError(f"{label}: the zip must hold one file, and holds {len(names)}{shown}")
    return names[0]
