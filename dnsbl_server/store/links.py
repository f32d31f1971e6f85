"""How each LDAP connection is doing, for those who report on the server's health."""

from collections.abc import Collection
from typing import NamedTuple

from dnsbl_server.store.database import Reader, Transaction


class Link(NamedTuple):
    name: str  # `publish`, or the stored list that the connection fills
    since: int
    problem: str  # empty while it is in step


async def states(reader: Reader) -> list[Link]:
    rows = await reader.rows("SELECT name, since, problem FROM links ORDER BY name")
    return [Link(*row) for row in rows]


async def set_state(transaction: Transaction, name: str, problem: str) -> None:
    await transaction.execute(
        "INSERT OR REPLACE INTO links VALUES (?, ?, ?)", (name, transaction.now, problem)
    )


async def keep_only(transaction: Transaction, names: Collection[str]) -> None:
    gone = [(link.name,) for link in await states(transaction) if link.name not in names]
    await transaction.execute_many("DELETE FROM links WHERE name = ?", gone)
