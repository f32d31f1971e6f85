"""Reads what has been added to a table since a saved position."""

from typing import Literal, NamedTuple

from dnsbl_server.model import LOCAL, Author
from dnsbl_server.store.database import Reader
from dnsbl_server.store.statistics import KIND
from dnsbl_server.targets import Target, from_key

Table = Literal["history", "requests", "pauses"]
_TIME: dict[Table, str] = {"history": "time", "requests": "time", "pauses": "since"}


class Position(NamedTuple):
    """The last row that was seen."""

    id: int = 0
    time: int = 0


class NetworkBan(NamedTuple):
    target: Target
    author: Author
    reason: str
    expires: int | None


async def end_of(reader: Reader, table: Table) -> Position:
    row = await reader.row(f"SELECT id, {_TIME[table]} FROM {table} ORDER BY id DESC LIMIT 1")
    return Position(*row or ())


async def last_seen(reader: Reader, table: Table, position: Position) -> int:
    """The id after which rows are new.

    Ids are used again after a restore, or once a table has been pruned bare. Such rows are known
    by being later than the position.
    """
    found = await reader.value(
        f"SELECT id FROM {table} WHERE id <= ? AND {_TIME[table]} <= ? ORDER BY id DESC LIMIT 1",
        position,
    )
    return int(found or 0)


async def network_bans(
    reader: Reader, after: int, now: int, limit: int
) -> tuple[int, list[NetworkBan]]:
    """How many networks and ASes were banned since and still are, and the widest of those."""
    rows = await reader.rows(
        "SELECT count(*) OVER (), key, actor, source, reason, expires FROM listings"
        " WHERE list = :list AND NOT removed AND (expires IS NULL OR expires > :now)"
        " AND key IN (SELECT key FROM history NOT INDEXED WHERE id > :after AND list = :list"
        f"  AND action IN ('ban', 'report') AND {KIND} != 'address')"
        f" ORDER BY {KIND}, substr(key, -1), key LIMIT :limit",
        {"list": LOCAL, "after": after, "now": now, "limit": limit},
    )
    bans = [NetworkBan(from_key(row[1]), Author(*row[2:4]), *row[4:]) for row in rows]
    return rows[0][0] if rows else 0, bans
