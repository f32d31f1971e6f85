"""Tables whose fields are separated by commas, semicolons, tabs, bars or spaces.

This finds the delimiter and the header, which may be a comment or missing. formats/columns.py
says what the columns mean.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats import actions, columns
from dnsbl_server.formats.cells import ADDRESSES, Kind, address_within, kind_of
from dnsbl_server.formats.entries import Context, Entry, Lines, Rows, field_name, fields_of
from dnsbl_server.formats.rows import SAMPLE_ROWS, RowReader

HEADER_LINES = 100  # the header is among the first so many
MAX_TITLES = 3
MAX_COLUMNS = 500
_SPACES = " "
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", _SPACES: "spaces"}
# A spreadsheet would run a cell that starts with one of these, and a reader trims blanks.
# A quote mark before the cell says not to.
_GUARDED = tuple("=+-@' ")
# How the lines of a plain list, and of a file of names, begin.
_PLAIN_START = re.compile(r'\s*!?\s*"?([^\s#;,"]*)"?,*(?:[\s#;]|$)')
_NAME_START = re.compile(r"\s*(\S*)")
_WORD = re.compile(r'"([^"]*)"|(\S+)')


class Table(NamedTuple):
    delimiter: str
    start: int  # how many lines come before its rows
    names: list[str]  # none if it has no header


def claims(head: Sequence[str]) -> bool:
    """A file that also reads as a plain list stays one, unless that would lose a meaning."""
    if _by_header(head):
        return True
    if not (table := _by_rows(head)):
        return False
    lines = _content(head[table.start :])[:SAMPLE_ROWS]
    rows = [_split(line, table.delimiter) for line in lines]
    for index, name in enumerate(table.names):
        values = [row[index] for row in rows if any(row[index : index + 1])]
        if values and columns.changes_meaning(name, values):
            return True
    if table.delimiter == _SPACES:
        return _most(map(_leads_up_to_an_address, rows))
    return not _most(map(_reads_as_a_line, lines, rows))


def read(lines: Lines, context: Context) -> Rows:
    head, given = context.head, context.settings.columns.names
    table = _by_header(head) or _by_rows(head) or Table(",", 0, [])
    if table.delimiter != _SPACES and len(table.names) == 1 < len(given):
        table = _by_rows(head) or table
    body = islice(lines, table.start, None)
    if table.delimiter == _SPACES:
        names = given or table.names
        has_prose = bool(names) and field_name(names[-1]) in ("reason", "comment", "description")
        rows = _spaced_rows(body, len(names) if has_prose else 0)
    else:
        rows = _delimited_rows(body, table.delimiter)
    first = list(islice(rows, SAMPLE_ROWS))
    sample = [row for _, row in first if isinstance(row, list)]
    width = min(max([len(table.names), len(given), *map(len, sample)]), MAX_COLUMNS)
    padded = tuple(_padded(table.names[:width], width))
    header = "a header" if table.names else "no header"
    context.describe(f"fields separated by {_DELIMITERS[table.delimiter]}, with {header}")
    reader = RowReader(context, ((padded, _padded(row, width)) for row in sample))
    for number, row in chain(first, rows):
        for found in reader.read(padded, _padded(row, width)) if isinstance(row, list) else [row]:
            yield number, found


def write(entries: Iterable[Entry]) -> Iterator[str]:
    yield "target,code,reason,expires\n"
    for entry in entries:
        if entry.reason.startswith(_GUARDED):
            entry = entry._replace(reason="'" + entry.reason)
        row = io.StringIO()
        csv.writer(row, lineterminator="\n").writerow(fields_of(entry).values())
        yield row.getvalue()


def _by_header(head: Sequence[str]) -> Table | None:
    """Some feeds write it as their last comment. Then it counts only if the next row fits it."""
    titles = 0
    for position, line in enumerate(head[:HEADER_LINES]):
        delimiter = max(",;\t|", key=line.count)
        names, is_comment = _names(line, delimiter), _is_comment(line)
        if any(kind_of(name) in ADDRESSES for name in names):
            if is_comment:
                continue
            break
        following = "".join(head[position + 1 : position + 2])
        fits = following[:1] not in "#;" and following.count(delimiter) >= len(names) - 1 > 0
        if columns.is_entry_header(names) and (fits or not is_comment):
            return Table(delimiter, position + 1, names)
        titles += any(map(field_name, names)) and not is_comment
        if titles > MAX_TITLES:
            break
    return None


def _by_rows(head: Sequence[str]) -> Table | None:
    """The delimiter that sets an address apart in the most lines; failing that, a name or an AS."""
    positions = [at for at, line in enumerate(head) if _content([line])][:SAMPLE_ROWS]
    kinds = {
        delimiter: [
            set(map(kind_of, row)) if len(row := _split(head[at], delimiter)) > 1 else set()
            for at in positions
        ]
        for delimiter in _DELIMITERS
    }
    for subjects in (ADDRESSES, (Kind.DOMAIN, Kind.ASN)):
        found = {
            delimiter: [at for at, row in zip(positions, rows, strict=True) if row & {*subjects}]
            for delimiter, rows in kinds.items()
        }
        delimiter = max(found, key=lambda delimiter: len(found[delimiter]))
        if not (rows := found[delimiter]):
            continue
        titles = [at for at in positions if at < rows[0]]
        if len(titles) > MAX_TITLES + 1 or any(address_within(head[at]) for at in titles):
            titles = []
        if 2 * len(rows) >= len(positions) - len(titles):
            start = rows[0] if titles else 0
            return Table(delimiter, start, _header(head[: rows[0]], head[rows[0]], delimiter))
    return None


def _header(before: Sequence[str], first_row: str, delimiter: str) -> list[str]:
    """The nearest line with a name for each field. A comment must name the target as well."""
    width = len(_split(first_row, delimiter))
    known = (*columns.LOOSE_TARGETS, *columns.DOMAINS)
    for line in reversed(before):
        names = _names(line, delimiter)
        is_known = columns.is_entry_header(names) or any(field_name(x) in known for x in names)
        if len(names) == width and not address_within(line) and (is_known or not _is_comment(line)):
            return names
    return []


def _names(line: str, delimiter: str) -> list[str]:
    return _split(line.lstrip("# ") if delimiter == ";" else line.lstrip("#; "), delimiter)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        return _words(line, 0)
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter, MAX_COLUMNS)]
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in row[:MAX_COLUMNS]]


def _words(line: str, width: int) -> list[str]:
    """With a width, the last field takes the rest of the line."""
    line = re.split(r"(?:^|\s)#", line, maxsplit=1)[0].strip().removesuffix(";")
    if width:
        return line.split(maxsplit=width - 1)
    return [quoted or bare for quoted, bare in _WORD.findall(line)][:MAX_COLUMNS]


def _spaced_rows(lines: Lines, width: int) -> Iterator[tuple[int, list[str] | InvalidValueError]]:
    return ((number, _words(line, width)) for number, line in lines if _content([line]))


def _delimited_rows(
    lines: Lines, delimiter: str
) -> Iterator[tuple[int, list[str] | InvalidValueError]]:
    start = 0  # of the row that is being read; 0 between rows

    def texts() -> Iterator[str]:
        nonlocal start
        for number, line in lines:
            if start or not (line.lstrip()[:1] in "#" or (line[0] == ";" != delimiter)):
                start = start or number
                yield line.rstrip(" ") + "\n"

    # Strictly, or a quotation mark left open would swallow the rows after it without a word.
    rows = csv.reader(texts(), delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        start = 0
        try:
            if (row := next(rows, None)) is None:
                return
        except csv.Error as error:
            yield start, InvalidValueError(f"not CSV: {error}")
            continue
        row = [_unguarded(cell) if "'" in cell else cell.strip() for cell in row]
        if any(row) and not row[0].startswith("#") and row != ["\x1a"]:
            yield start, row


def _unguarded(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_GUARDED) else cell


def _padded(row: list[str], width: int) -> list[str]:
    return row if len(row) >= width else row + [""] * (width - len(row))


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", ";"))


def _content(lines: Sequence[str]) -> list[str]:
    return [line for line in lines if line.strip() and not _is_comment(line)]


def _most(truths: Iterable[bool]) -> bool:
    return sum(1 if truth else -1 for truth in truths) >= 0


def _reads_as_a_line(line: str, row: list[str]) -> bool:
    """Whether it starts as an entry of a plain list or a file of names, with a reason after it."""
    kinds = list(map(kind_of, row))
    if (name := _NAME_START.match(line)) and kind_of(name[1]) is Kind.DOMAIN:
        return True
    start = kind_of(match[1]) if (match := _PLAIN_START.match(line)) else None
    if start in (Kind.ASN, Kind.NUMBER):
        return not any(kind in ADDRESSES for kind in kinds)
    return start in ADDRESSES and (kinds[:2] != [Kind.HOST] * 2 or row[0] == row[1])


def _leads_up_to_an_address(row: list[str]) -> bool:
    """Words apart are a table only if figures and actions are all that stand before the address."""
    for position, cell in enumerate(row):
        if kind_of(cell) in ADDRESSES:
            return position > 0
        if not (cell[:1].isdigit() or kind_of(cell) is Kind.ASN or cell.lower() in actions.CLEAR):
            break
    return False
