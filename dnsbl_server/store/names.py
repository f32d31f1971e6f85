"""The domains whose servers are allowed by their forward-confirmed names."""

from collections.abc import Iterable
from typing import NamedTuple

from dnsbl_server.store.database import Reader, Transaction

_COLUMNS = "name, time, actor, source, reason, expires, removed"


class AllowedName(NamedTuple):
    name: str
    time: int
    actor: str
    source: str
    reason: str
    expires: int | None
    removed: bool = False


async def add(transaction: Transaction, changes: Iterable[AllowedName]) -> None:
    await transaction.insert(f"INSERT INTO names ({_COLUMNS})", list(changes))


async def active(reader: Reader, now: int) -> list[AllowedName]:
    rows = await reader.rows(
        f"SELECT {_COLUMNS} FROM names WHERE id IN (SELECT max(id) FROM names GROUP BY name)"
        " AND NOT removed AND (expires IS NULL OR expires > ?) ORDER BY name",
        (now,),
    )
    return [AllowedName(*row)._replace(removed=False) for row in rows]


async def copy(reader: Reader, transaction: Transaction) -> None:
    """Gives another database the names that are allowed now."""
    await add(transaction, await active(reader, transaction.now))
