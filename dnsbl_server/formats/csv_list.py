"""Lists as CSV with a header, separated by commas, semicolons, tabs or bars."""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats.entries import Entry, Lines, Rows
from dnsbl_server.formats.fields import entries_of, field_name, fields_of, target_fields

HEADER_LINES = 100  # the header is among the first so many
# A spreadsheet would run a cell that starts with one of these. A quote mark before it says not to.
_GUARDED = tuple("=+-@'")


class Header(NamedTuple):
    position: int
    delimiter: str
    names: list[str]


def find_header(head: Iterable[str]) -> Header | None:
    """Some feeds write it as their last comment. Then it counts only if the next row fits it."""
    lines, titles = list(islice(head, HEADER_LINES)), 0
    for position, line in enumerate(lines):
        delimiter = max(",;\t|", key=line.count)
        names = [field_name(cell) for cell in line.split(delimiter)]
        is_comment = line.lstrip().startswith(("#", ";"))
        following = "".join(lines[position + 1 : position + 2])
        fits = following[:1] not in "#;" and following.count(delimiter) >= len(names) - 1 > 0
        if target_fields(names) and (fits or not is_comment):
            return Header(position, delimiter, names)
        titles += any(names) and not is_comment
        if titles > 3:
            break
    return None


def claims(head: Iterable[str]) -> bool:
    return find_header(head) is not None


def read(lines: Lines) -> Rows:
    lines = iter(lines)
    head = list(islice(lines, HEADER_LINES))
    if not (header := find_header(line for _, line in head)):
        if head:
            yield 1, InvalidValueError("no header names a column such as ip, cidr or asn")
        return
    body = chain(head[header.position + 1 :], lines)
    # Strictly, or a quotation mark left open would swallow the rows after it without a word.
    rows = csv.reader(
        (line.rstrip(" ") + "\n" for _, line in body),
        delimiter=header.delimiter,
        skipinitialspace=True,
        strict=True,
    )
    target = target_fields(header.names)
    while True:
        number = head[header.position][0] + rows.line_num + 1
        try:
            if (row := next(rows, None)) is None:
                return
            entries = _parse_row([cell.strip() for cell in row], header.names, target)
        except InvalidValueError as error:
            yield number, error
        except csv.Error as error:
            yield number, InvalidValueError(f"not CSV: {error}")
        else:
            yield from ((number, entry) for entry in entries)


def write(entries: Iterable[Entry]) -> Iterator[str]:
    yield "target,code,reason,expires\n"
    for entry in entries:
        if entry.reason.startswith(_GUARDED):
            entry = entry._replace(reason="'" + entry.reason)
        row = io.StringIO()
        csv.writer(row, lineterminator="\n").writerow(fields_of(entry).values())
        yield row.getvalue()


def _parse_row(cells: list[str], names: list[str], target: tuple[str, ...]) -> list[Entry]:
    if not any(cells) or cells[0].startswith("#"):
        return []
    fields = {
        name: cell[1:] if cell.startswith("'") and cell[1:].startswith(_GUARDED) else cell
        for name, cell in zip(names, cells, strict=False)
    }
    return entries_of(fields, target)
