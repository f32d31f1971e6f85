"""The networks that a stored list answers for: rows for `LiveList.add`, or columns to pack."""

import json
from collections.abc import AsyncIterator, Iterable
from typing import NamedTuple

from dnsbl_server.model import DEFAULT_REASON
from dnsbl_server.store.database import Reader, Row

_TEXT = f"iif(reason = '', '{DEFAULT_REASON}', reason)"
_EXPIRY = "coalesce(expires, 1 << 62)"
_PAGE_ROWS = 4000


def _select(key: str) -> str:
    return f"SELECT {key}, code, CAST({_TEXT} AS BLOB), ttl, {_EXPIRY}"


_WANTED = "l.list = ? AND NOT removed AND (expires IS NULL OR expires > ?)"
_OWN = f"{_select('key')} FROM listings l WHERE {_WANTED}"
_THROUGH_AS = (
    f"{_select('n.key')} FROM {{tables}} ON n.list = l.list AND n.asn = l.key WHERE {_WANTED}"
)


class Columns(NamedTuple):
    """Some listings, in the order of their keys."""

    keys: bytes
    expiries: list[int]
    answers: list[bytes]  # for `split_answer`


async def has_more_than(reader: Reader, name: str, count: int) -> bool:
    """Whether the list has that many rows, active or not."""
    sql = "SELECT 1 FROM listings WHERE list = ? LIMIT 1 OFFSET ?"
    return bool(await reader.row(sql, (name, count)))


def own_entries(reader: Reader, name: str, now: int) -> AsyncIterator[list[Row]]:
    return reader.batches(_OWN + " AND key >= x'04'", (name, now), 1000)


def entries_through_as(reader: Reader, name: str, now: int) -> AsyncIterator[list[Row]]:
    sql = _THROUGH_AS.format(tables="listings l CROSS JOIN as_networks n") + " AND l.key < x'04'"
    return reader.batches(sql, (name, now), 1000)


async def columns(reader: Reader, name: str, version: int, now: int) -> AsyncIterator[Columns]:
    """One family of `own_entries`, a page at a time.

    SQLite joins each column into one value, which takes half the time that Python needs to fetch
    the rows. It goes by the primary key; a snapshot checks that the keys did come in order.
    """
    start, last = (b"\4", b"\6") if version == 4 else (b"\6", b"\xff")
    while start < last:
        end = await reader.value(
            "SELECT key FROM listings WHERE list = ? AND key >= ? AND key < ?"
            " ORDER BY key LIMIT 1 OFFSET ?",
            (name, start, last, _PAGE_ROWS),
        )
        ((keys, expiries, answers),) = await reader.rows(
            f"SELECT group_concat(hex(key), ''), group_concat({_EXPIRY}), CAST(group_concat("
            f" code || ' ' || coalesce(ttl, '') || ' ' || {_TEXT}, x'ff') AS BLOB)"  # not in UTF-8
            f" FROM listings l WHERE {_WANTED} AND key >= ? AND key < ?",
            (name, now, start, end or last),
        )
        if keys:
            yield Columns(bytes.fromhex(keys), json.loads(f"[{expiries}]"), answers.split(b"\xff"))
        start = end or last


def split_answer(answer: bytes) -> tuple[int, int | None, bytes]:
    """The code, TTL and text."""
    code, ttl, text = answer.split(b" ", 2)
    return int(code), int(ttl) if ttl else None, text


async def entries_at(reader: Reader, name: str, keys: Iterable[bytes], now: int) -> list[Row]:
    """A network's own listing comes before one through an AS."""
    keys = list(keys)
    through_as = _THROUGH_AS.format(
        tables="as_networks n INDEXED BY as_networks_by_key CROSS JOIN listings l"
    )
    return [
        *await reader.rows_in(_OWN + " AND key IN ({keys})", keys, name, now),
        *await reader.rows_in(through_as + " AND n.key IN ({keys})", keys, name, now),
    ]


async def uses_code(reader: Reader, name: str, code: int, now: int) -> bool:
    return bool(await reader.row(_OWN + " AND code = ? LIMIT 1", (name, now, code)))
