"""How LDAP connections, transfers and updates are going, for those who report on them."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from dnsbl_server.store.database import Reader, Transaction
from dnsbl_server.store.zones import states


class Link(NamedTuple):
    name: str  # `publish`, or the stored list that the connection fills
    since: int
    problem: str  # empty while it is in step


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


class Count(NamedTuple):
    zone: str  # empty for a name that is none of ours
    kind: str
    outcome: str
    count: int  # type: ignore[assignment]


async def counts(reader: Reader) -> list[Count]:
    rows = await reader.rows("SELECT zone, kind, outcome, count FROM transfer_counts")
    return [Count(*row) for row in rows]


async def add_counts(transaction: Transaction, more: Iterable[Count]) -> None:
    await transaction.execute_many(
        "INSERT INTO transfer_counts VALUES (?, ?, ?, ?)"
        " ON CONFLICT DO UPDATE SET count = count + excluded.count",
        more,
    )


async def problems(reader: Reader) -> dict[str, str]:
    return dict(await reader.rows("SELECT zone, problem FROM transfer_problems"))


async def set_problems(transaction: Transaction, current: Mapping[str, str]) -> None:
    await transaction.execute("DELETE FROM transfer_problems")
    await transaction.execute_many("INSERT INTO transfer_problems VALUES (?, ?)", current.items())


async def forget_other_zones(
    transaction: Transaction, offered: Collection[str], followed: Collection[str]
) -> None:
    """Drops the serials and copies of zones that are no longer transferred."""
    for zone in await states(transaction):
        if zone not in followed:
            await transaction.execute("DELETE FROM records WHERE zone = ?", (zone,))
            if zone not in offered:
                await transaction.execute("DELETE FROM zone_states WHERE zone = ?", (zone,))
