"""Opens the files of a list, tells their formats, and gives their entries."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from dnsbl_server.compression import MAGIC_BYTES, compression_of
from dnsbl_server.config.formats import LIST_FORMATS
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.formats import detect, module_of
from dnsbl_server.formats.entries import Context, Entry, Lines, NameEntry, Rows
from dnsbl_server.formats.groups import UnclearFileError
from dnsbl_server.lists.findings import Findings
from dnsbl_server.textfile import decode, decode_pieces, in_chunks, read_blocks, wide_encoding

_HEAD_BYTES = 256 * 1024
_PLAIN = ("plain", "rspamd")


class ListFile:
    """Can be read once. `label` is what messages call it."""

    def __init__(self, path: Path, max_size: int, *, label: str = "", unzip: bool = True) -> None:
        self.path, self.label = path, label or str(path)
        self.is_terminated = True  # by a line end, as far as can be told
        with suppress(OSError):  # reading it gives the message
            if str(path) != "-" and path.is_file():
                size = path.stat().st_size
                if size > max_size:
                    raise DnsblError(f"{self.label}: larger than the limit of {max_size:,} bytes")
                self.is_terminated = _is_terminated(path, size)
        blocks = read_blocks(path, max_size, unzip, self.label)
        first = list(islice(blocks, 1))
        self._blocks = chain(first, blocks)
        self.start = first[0][:_HEAD_BYTES] if first else b""
        lines = self.start.splitlines()
        if len(self.start) == _HEAD_BYTES and len(lines) > 1:
            del lines[-1]  # it may be only the start of a line
        self.head = [decode(line) for line in lines[: detect.HEAD_LINES]]
        if page := detect.web_page(self.head):
            raise DnsblError(f"{self.label}: this is {page}, not a list")

    @property
    def is_blank(self) -> bool:
        return not any(line.strip() for line in self.head)

    @property
    def chunks(self) -> Iterator[tuple[int, bytes]]:
        return in_chunks(self.label, self._blocks)

    def entries(
        self, format: str, context: Context, findings: Findings, lines: Lines | None = None
    ) -> Iterator[tuple[int, Entry | NameEntry]]:
        """For one of LIST_FORMATS; of only some `lines`, if given. The rest goes to `findings`."""
        row = LIST_FORMATS[format]
        if lines is None:
            lines = self._pieces() if row.has_long_lines else self._lines()
        rows: Rows = getattr(module_of(format), row.reader)(lines, context)
        try:
            for number, found in rows:
                if isinstance(found, Entry | NameEntry):
                    yield number, found
                else:
                    findings.note(self.label, number, found)
        except UnclearFileError as error:
            raise DnsblError(f"{self.label}: {error}") from None
        findings.add(context)

    def _lines(self) -> Lines:
        for first, chunk in self.chunks:
            yield from enumerate(map(decode, chunk.split(b"\n")[:-1]), first)

    def _pieces(self) -> Lines:
        chunks = (chunk for _, chunk in in_chunks(self.label, self._blocks, cut_long_lines=True))
        return ((0, piece) for piece in decode_pieces(chunks))


def formats_of(files: Sequence[ListFile], settings: ListSettings) -> list[str]:
    """The format of each file. Raises DnsblError for one that is no list, or not as it is set."""
    is_table = bool(settings.columns or settings.where or settings.at_least)
    if settings.format == "auto":
        formats = _detected(files, is_table)
    else:
        formats = ["csv" if is_table and settings.format in _PLAIN else settings.format] * len(
            files
        )
    for file, format in zip(files, formats, strict=True):
        row = LIST_FORMATS.get(format)
        if is_table and not (row and row.has_columns) and not file.is_blank:
            raise DnsblError(
                f"{file.label}: `columns`, `where` and `at_least` are for tables and JSON,"
                f" but this is read as {format}"
            )
        if settings.rows and not (row and row.has_groups) and not file.is_blank:
            raise DnsblError(
                f"{file.label}: `rows` is for JSON and ipset, but this is read as {format}"
            )
    return formats


def _detected(files: Sequence[ListFile], is_table: bool) -> list[str]:
    """Files with an entry to a line are one dataset, so they agree."""
    own = [detect.file_format(file.head) for file in files]
    for file, kind in zip(files, own, strict=True):
        what = detect.foreign_file(file.start)
        if not (what or is_table or kind in ("json", "adblock")):
            what = detect.foreign_lines(file.head)
        if what:
            raise DnsblError(f"{file.label} cannot be read as a list: it is {what}")
    if is_table:
        return ["csv" if kind == detect.LINES else kind for kind in own]
    heads = [file.head for file, kind in zip(files, own, strict=True) if kind == detect.LINES]
    shared = detect.line_format(list(chain.from_iterable(heads)))
    # Nothing in a plain file bears on the next, so a map of AS numbers may be among them.
    line_formats = (detect.line_format(head) if shared in _PLAIN else shared for head in heads)
    return [next(line_formats) if kind == detect.LINES else kind for kind in own]


def _is_terminated(path: Path, size: int) -> bool:
    with path.open("rb") as file:
        start = file.read(MAGIC_BYTES)
        file.seek(max(0, size - 1))
        # Compression has a check of its own.
        return bool(compression_of(start) or wide_encoding(start)) or file.read() in b"\r\n"
