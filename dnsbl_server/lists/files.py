"""Opens the files of a list, and tells their formats."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from dnsbl_server.config.formats import LIST_FORMATS
from dnsbl_server.errors import DnsblError
from dnsbl_server.formats import detect, module_of
from dnsbl_server.formats.entries import Lines, Rows
from dnsbl_server.textfile import decode, read_chunks, wide_encoding

# No real list unpacks to more than this many times its size. It stops a gzip bomb early.
MAX_GZIP_RATIO = 200
_ALWAYS_UNPACKED = 16 * 1024**2
_HEAD_BYTES = 256 * 1024
_PLAIN = ("plain", "rspamd")


class ListFile:
    """Can be read once. `label` is what messages call it."""

    def __init__(self, path: Path, max_size: int, *, label: str = "", unzip: bool = True) -> None:
        self.path, self.label = path, label or str(path)
        self.is_terminated = True  # by a line end, as far as can be told
        limit = max_size
        with suppress(OSError):  # reading it gives the message
            if str(path) != "-" and path.is_file():
                size = path.stat().st_size
                if size > max_size:
                    raise DnsblError(f"{self.label}: larger than the limit of {max_size:,} bytes")
                limit = min(max_size, max(_ALWAYS_UNPACKED, MAX_GZIP_RATIO * size))
                self.is_terminated = _is_terminated(path, size)
        chunks = self._labelled(read_chunks(path, limit=limit, unzip=unzip))
        first = list(islice(chunks, 1))
        self.chunks = chain(first, chunks)
        start = first[0][1][:_HEAD_BYTES] if first else b""
        lines = start.split(b"\n", detect.HEAD_LINES)[:-1]
        self.head = [decode(line) for line in lines]
        if detect.is_html(self.head):
            raise DnsblError(f"{self.label}: this is an HTML page, not a list")

    @property
    def is_blank(self) -> bool:
        return not any(line.strip() for line in self.head)

    def entries(self, format: str) -> Rows:
        """For one of LIST_FORMATS."""
        lines: Lines = (
            numbered
            for first, chunk in self.chunks
            for numbered in enumerate(map(decode, chunk.split(b"\n")[:-1]), first)
        )
        return read_entries(format, lines)

    def _labelled(self, chunks: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
        try:
            yield from chunks
        except DnsblError as error:
            raise DnsblError(self.label + str(error).removeprefix(str(self.path))) from None


def read_entries(format: str, lines: Lines) -> Rows:
    rows: Rows = getattr(module_of(format), LIST_FORMATS[format].reader)(lines)
    return rows


def formats_of(files: Sequence[ListFile], format: str) -> list[str]:
    """The format of each file. Those with an entry to a line are one dataset, so they agree."""
    if format != "auto":
        return [format] * len(files)
    own = [detect.file_format(file.head) for file in files]
    heads = [file.head for file, kind in zip(files, own, strict=True) if kind == detect.LINES]
    shared = detect.line_format(list(chain.from_iterable(heads)))
    # Nothing in a plain file bears on the next, so a map of AS numbers may be among them.
    line_formats = (detect.line_format(head) if shared in _PLAIN else shared for head in heads)
    return [next(line_formats) if kind == detect.LINES else kind for kind in own]


def _is_terminated(path: Path, size: int) -> bool:
    with path.open("rb") as file:
        start = file.read(8)
        file.seek(max(0, size - 1))
        # gzip has a check of its own.
        return start.startswith(b"\x1f\x8b") or bool(wide_encoding(start)) or file.read() in b"\r\n"
