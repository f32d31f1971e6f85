"""Reads a mysqldump of the RBL Updater Suite's three tables."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dnsbl_server.errors import DnsblError
from dnsbl_server.text import quoted
from dnsbl_server.textfile import decode, read_blocks

MAX_DUMP_BYTES = 256 * 1024**2
_SHARED = "asn provider infractions infractions_type ban_expiration permaban"
COLUMNS = {
    "ip_blocklist": f"id ip4 ip4_net {_SHARED}".split(),
    "ipnet_blocklist": f"id ip4_net {_SHARED}".split(),
    "asn_blocklist": (
        [
            "id",
            "asn",
            "provider",
            "blocked_ranges",
            "total_ranges",
            "infractions",
            "infractions_type",
            "permaban",
        ]
    ),
}

_TABLE = rf"(?:[`\"]?\w+[`\"]?\.)?[`\"]?({'|'.join(COLUMNS)})[`\"]?"
_STATEMENT = re.compile(
    rf"^[ \t\ufeff]*+(?:CREATE TABLE (?:IF NOT EXISTS )?{_TABLE}\s*\(([^;]*+)"
    rf"|(?:INSERT|REPLACE) +(?:IGNORE +)?INTO {_TABLE}\s*(?:\(([^()]*+)\)\s*)?VALUES)",
    re.MULTILINE | re.IGNORECASE,
)
_DEFINITION = re.compile(
    r"(?:\A|,)\s*+[`\"]?(?!(?:primary|unique|key|index|constraint)\b)([a-z]\w*)", re.IGNORECASE
)
_VALUE = re.compile(r"\s*+(?:'((?>(?:[^'\\]++|\\.|'')*))'|([\w.+-]++))\s*+([,)])", re.DOTALL)
_OPENING = re.compile(r"\s*+\(")
_CLOSING = re.compile(r"\s*+([,;])")
_ESCAPE = re.compile(r"\\(.)|'(')", re.DOTALL)
_DUMP_HEADER = re.compile(r"^-- (?:MySQL|MariaDB) dump ", re.MULTILINE)


class Row(NamedTuple):
    table: str
    line: int
    values: dict[str, str]  # without the NULLs


def is_dump(path: Path) -> bool:
    """Never true of standard input, which cannot be read twice."""
    if not path.is_file():
        return False
    head = next(read_blocks(path, MAX_DUMP_BYTES, True), b"")[:65536].decode("latin-1")
    head = head.replace("\r", "\n")
    return bool(_DUMP_HEADER.search(head) or _STATEMENT.search(head))


def read_dump(path: Path) -> Iterator[Row]:
    data = b"".join(read_blocks(path, MAX_DUMP_BYTES, True))
    return parse_dump(decode(data).replace("\r\n", "\n").replace("\r", "\n"), str(path))


def parse_dump(text: str, name: str) -> Iterator[Row]:
    columns, position, line, counted = dict(COLUMNS), 0, 1, 0
    while statement := _STATEMENT.search(text, position):
        created, definitions, table, named = statement.groups()
        position = statement.end()
        if created:
            columns[created.lower()] = _DEFINITION.findall(definitions.lower())
            continue
        table = table.lower()
        names = re.findall(r"\w+", named.lower()) if named else columns[table]
        ending = ","
        while ending == ",":
            opening = _OPENING.match(text, position)
            start = opening.end() if opening else position
            line, counted = line + text.count("\n", counted, start), start
            values, position = _parse_row(text, start)
            closing = _CLOSING.match(text, position)
            if not opening or values is None or not closing:
                near = quoted(text[start : start + 60])
                raise DnsblError(f"{name}:{line}: the dump is damaged or cut short at {near}")
            if len(values) != len(names):
                raise DnsblError(
                    f"{name}:{line}: {len(values)} values for the {len(names)} columns of {table}"
                )
            yield Row(
                table, line, {n: v for n, v in zip(names, values, strict=True) if v is not None}
            )
            ending, position = closing[1], closing.end()
    if not position:
        raise DnsblError(f"{name}: this dump has none of the tables {', '.join(COLUMNS)}")


def _parse_row(text: str, position: int) -> tuple[list[str | None] | None, int]:
    values: list[str | None] = []
    while value := _VALUE.match(text, position):
        string, bare, separator = value.groups()
        if bare is None:
            values.append(_ESCAPE.sub(_unescaped, string))
        else:
            values.append(None if bare.upper() == "NULL" else bare)
        position = value.end()
        if separator == ")":
            return values, position
    return None, position


def _unescaped(escape: re.Match[str]) -> str:
    character = escape[1] or escape[2]
    return " " if character in "0bnrtZ" else character
