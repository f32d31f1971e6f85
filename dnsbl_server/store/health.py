"""How LDAP connections, transfers and updates are going.

`dnsbl serve` writes this down, so that `doctor`, `stats` and the metrics can report it.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from dnsbl_server.store.database import Reader, Transaction


class Link(NamedTuple):
    """One LDAP connection."""

    name: str  # `publish`, or the stored list that the connection fills
    since: int
    problem: str  # empty while it is in step


class Count(NamedTuple):
    """How many transfers, notifies or updates of one kind ended one way."""

    zone: str  # empty for a name that is none of ours
    kind: str
    outcome: str
    count: int  # type: ignore[assignment]  # `stats --json` prints these names


async def link_states(reader: Reader) -> list[Link]:
    rows = await reader.rows("SELECT name, since, problem FROM links ORDER BY name")
    return [Link(*row) for row in rows]


async def set_link_state(transaction: Transaction, name: str, problem: str) -> None:
    await transaction.execute(
        "INSERT OR REPLACE INTO links VALUES (?, ?, ?)", (name, transaction.now, problem)
    )


async def keep_only_links(transaction: Transaction, names: Collection[str]) -> None:
    gone = [(link.name,) for link in await link_states(transaction) if link.name not in names]
    await transaction.execute_many("DELETE FROM links WHERE name = ?", gone)


async def counts(reader: Reader) -> list[Count]:
    rows = await reader.rows("SELECT zone, kind, outcome, count FROM transfer_counts")
    return [Count(*row) for row in rows]


async def add_counts(transaction: Transaction, more: Iterable[Count]) -> None:
    await transaction.execute_many(
        "INSERT INTO transfer_counts VALUES (?, ?, ?, ?)"
        " ON CONFLICT (zone, kind, outcome) DO UPDATE SET count = count + excluded.count",
        more,
    )


async def problems(reader: Reader) -> dict[str, str]:
    """Why each zone that is in trouble cannot be transferred, in or out."""
    return dict(await reader.rows("SELECT zone, problem FROM transfer_problems"))


async def set_problems(transaction: Transaction, current: Mapping[str, str]) -> None:
    await transaction.execute("DELETE FROM transfer_problems")
    await transaction.execute_many("INSERT INTO transfer_problems VALUES (?, ?)", current.items())
