"""How many lines of each category were seen each day, and how many bans they brought."""

from collections.abc import Mapping
from typing import NamedTuple

from dnsbl_server.store.database import Reader, Transaction
from dnsbl_server.times import DAY

SEEN, BAN = "seen", "ban"


class Tally(NamedTuple):
    day: int  # the time at which it starts, in UTC
    kind: str
    category: str  # for the ban of a network or an AS, its rule
    count: int  # type: ignore[assignment]


async def add(transaction: Transaction, counts: Mapping[tuple[int, str, str], int]) -> None:
    """`counts` are by day, kind and category."""
    await transaction.execute_many(
        "INSERT INTO tallies VALUES (?, ?, ?, ?)"
        " ON CONFLICT (day, kind, category) DO UPDATE SET count = count + excluded.count",
        ((*key, count) for key, count in counts.items()),
    )


async def by_day(reader: Reader, since: int) -> list[Tally]:
    rows = await reader.rows("SELECT * FROM tallies WHERE day >= ?", (since - since % DAY,))
    return [Tally(*row) for row in rows]


async def totals(reader: Reader) -> list[tuple[str, str, int]]:
    """By kind and category, over all the days that are kept."""
    return await reader.rows("SELECT kind, category, sum(count) FROM tallies GROUP BY 1, 2")
