"""Lists as JSON: an object to a line as in Spamhaus DROP, an array, or arrays under keys.

formats/json_walk.py finds the rows. Each is then read like a row of a table.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats import actions, json_walk
from dnsbl_server.formats.actions import Said
from dnsbl_server.formats.cells import ADDRESSES, Kind, kind_of
from dnsbl_server.formats.entries import (
    Context,
    CutShortError,
    Entry,
    Lines,
    Rows,
    content_of,
    field_name,
    fields_of,
)
from dnsbl_server.formats.groups import Groups, Path
from dnsbl_server.formats.json_walk import Row, Walker
from dnsbl_server.formats.rows import SAMPLE_ROWS, RowReader
from dnsbl_server.text import quoted

MAX_FIELDS = 500
_START = re.compile(r'\{|\[\s*([{"\[\]]|$)')
_SPAMHAUS_FIELDS = {"sblid", "asname"}


class _Flat(NamedTuple):
    names: tuple[str, ...]
    cells: list[str]
    said: Said | None


def claims(head: Sequence[str]) -> bool:
    return any(_START.match(line.strip()) for line in content_of(head)[:2])


def read(pieces: Lines, context: Context) -> Rows:
    rows = _flat_rows(pieces, context)
    first = list(islice(rows, SAMPLE_ROWS))
    if len(first) == 1 and isinstance(lone := first[0][1], _Flat):
        fields = dict(zip(map(field_name, lone.names), lone.cells, strict=True))
        if error := fields.get("error", "").removeprefix("False"):
            yield first[0][0], InvalidValueError(f"this is a reply with an error, {quoted(error)}")
            return
    sample = ((row.names, row.cells) for _, row in first if isinstance(row, _Flat))
    reader = RowReader(context, sample)
    for number, row in chain(first, rows):
        for found in reader.read(*row) if isinstance(row, _Flat) else [row]:
            yield number, found


def write(entries: Iterable[Entry]) -> Iterator[str]:
    separator = ""
    yield "["
    for entry in entries:
        yield f"{separator}\n{json.dumps(fields_of(entry))}"
        separator = ","
    yield "\n]\n"


def _flat_rows(pieces: Lines, context: Context) -> Iterator[tuple[int, _Flat | InvalidValueError]]:
    settings, groups = context.settings, Groups(context, "key")
    filtered = {field_name(name) for name, _ in (*settings.where, *settings.at_least)}
    walker = Walker(pieces, groups.is_wanted, lambda key: field_name(key) in filtered, settings.use)
    passed: dict[Path, Row] = {}  # the first item of each array that has shown no entry yet
    wants_metadata, line = False, 0
    for row in walker.rows():
        if not isinstance(row, Row):
            yield row
            continue
        if not groups.is_wanted(row.path):
            continue
        if row.path and not (settings.rows or groups.has_entered(row.path)):
            if not (row.key or json_walk.is_entry(row.value) or _is_name(row)):
                if len(passed) < MAX_FIELDS:
                    passed.setdefault(row.path, row)
                continue
            if odd := passed.get(row.path):
                yield odd.line, InvalidValueError(f"{quoted(str(odd.value))} is not an entry")
        if (
            row.path
            and row.path[-1].lower().endswith("range")
            and kind_of(str(row.value)) is Kind.HOST
        ):
            yield row.line, InvalidValueError("a range is written FIRST-LAST, not as an array")
            continue
        names, cells = _fields(row)
        if not row.path and "metadata" in map(str.lower, cells) and _is_metadata(names, cells):
            wants_metadata = False
            continue
        line = row.line
        wants_metadata = not (row.path or _SPAMHAUS_FIELDS.isdisjoint(map(str.lower, names)))
        yield line, _Flat(names, cells, groups.enter(row.path))
    groups.check_wanted()
    if wants_metadata:
        yield line, CutShortError("the metadata line that ends a Spamhaus list is missing")


def _is_name(row: Row) -> bool:
    is_name = isinstance(row.value, str) and kind_of(row.value) is Kind.DOMAIN
    return is_name and json_walk.is_key_of_names(row.path[-1])


def _is_metadata(names: tuple[str, ...], cells: list[str]) -> bool:
    return ("type", "metadata") in zip(map(field_name, names), map(str.lower, cells), strict=True)


def _fields(row: Row) -> tuple[tuple[str, ...], list[str]]:
    """The members of inner objects get dotted names. The items of an array get none."""
    value = row.value
    pairs = [("target", row.key)] if row.key else []
    if isinstance(value, dict):
        pairs += _members(value, "", json_walk.MAX_DEPTH)
    elif isinstance(value, list):
        pairs += (("", _cell(item)) for item in value)
    elif row.key and isinstance(value, bool):
        pairs.append(("listed", _cell(value)))
    else:
        pairs.append(("" if row.key else "target", _cell(value)))
    if row.around:
        own = {name for name, _ in pairs}
        pairs += ((name, _cell(item)) for name, item in row.around.items() if name not in own)
    del pairs[MAX_FIELDS:]
    return tuple(name for name, _ in pairs), [cell for _, cell in pairs]


def _members(value: dict[str, object], prefix: str, depth: int) -> Iterator[tuple[str, str]]:
    for key, item in value.items():
        if isinstance(item, str):
            # Only a reason keeps the blanks at its start, as `export` wrote them.
            yield prefix + key, item.rstrip() if key == "reason" else item.strip()
        elif isinstance(item, dict):
            yield from _members(item, f"{prefix}{key}.", depth - 1) if depth else ()
        elif not isinstance(item, list):
            yield prefix + key, _cell(item)
        else:
            yield f"{prefix}{key}[]", _cell(item[0]) if len(item) == 1 else _of_several(item)


def _of_several(items: list[object]) -> str:
    """Of several values, only an action or addresses could change what the row means."""
    texts = [item for item in items if isinstance(item, str)]
    if addresses := [text for text in texts[:2] if kind_of(text) in ADDRESSES]:
        return f"{addresses[0]}, ..."
    return next((text for text in texts if actions.phrase_of(text) in actions.CLEAR), "")


def _cell(value: object) -> str:
    return "" if value is None or isinstance(value, dict | list) else str(value).strip()
