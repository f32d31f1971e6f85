"""The networks that a stored list answers for, as rows for `LiveList.add`."""

from collections.abc import AsyncIterator, Iterable

from dnsbl_server.model import DEFAULT_REASON
from dnsbl_server.store.database import Reader, Row


def _select(key: str) -> str:
    return (
        f"SELECT {key}, code, CAST(iif(reason = '', '{DEFAULT_REASON}', reason) AS BLOB),"
        " ttl, coalesce(expires, 1 << 62)"
    )


_WANTED = "l.list = ? AND NOT removed AND (expires IS NULL OR expires > ?)"
_OWN = f"{_select('key')} FROM listings l WHERE {_WANTED}"
_THROUGH_AS = (
    f"{_select('n.key')} FROM {{tables}} ON n.list = l.list AND n.asn = l.key WHERE {_WANTED}"
)


async def all_entries(reader: Reader, name: str, now: int) -> AsyncIterator[list[Row]]:
    """In batches. A network's own listing comes before one through an AS."""
    for sql in (
        _OWN + " AND key >= x'04'",
        _THROUGH_AS.format(tables="listings l CROSS JOIN as_networks n") + " AND l.key < x'04'",
    ):
        async for rows in reader.batches(sql, (name, now), 1000):
            yield rows


async def entries_at(reader: Reader, name: str, keys: Iterable[bytes], now: int) -> list[Row]:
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
