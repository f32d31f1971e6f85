"""How LDAP connections, transfers and updates are going.

`dnsbl serve` writes this down, so that `doctor`, `stats` and the metrics can report it.
"""

import time
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from dnsbl_server.config.federation import OVERDUE_INTERVALS
from dnsbl_server.store.database import Reader, Transaction
from dnsbl_server.times import MINUTE, format_instant


class SiteCopy(NamedTuple):
    """What a site's signed statements have proven about our copy of its listings."""

    name: str  # of the stored list
    pinned: int  # when we began to ask for statements
    key: str = ""  # that signed the latest statement
    serial: int = 0  # of the same; none before it is believed again
    interval: int = MINUTE
    confirmed: int | None = None  # all of the copy is known to be right as of this time
    doubt: str = ""  # what is wrong with the directory's entries now
    lapsed: bool = False  # its listings were withdrawn, for max_age

    @property
    def as_of(self) -> int:
        return self.pinned if self.confirmed is None else self.confirmed

    @property
    def overdue_after(self) -> int:
        return self.as_of + OVERDUE_INTERVALS * self.interval

    def age(self, now: int) -> int | None:
        return None if self.confirmed is None else max(0, now - self.confirmed)

    def problem(self, now: float) -> str:
        """Empty if the copy is genuine, whole and recent."""
        found = [self.doubt]
        if self.confirmed is None:
            found.append("no statement has confirmed our copy yet")
        elif now > self.overdue_after:
            found.append(f"no statement has confirmed our copy since {format_instant(self.as_of)}")
        if self.lapsed:
            found.append("that is past max_age, so its listings are withdrawn")
        return "; ".join(filter(None, found))


class Link(NamedTuple):
    """One LDAP connection."""

    name: str  # `publish`, or the stored list that the connection fills
    since: int
    problem: str  # empty while it is in step
    copy: SiteCopy | None = None  # if it follows a site whose key is pinned


class Count(NamedTuple):
    """How many transfers, notifies or updates of one kind ended one way."""

    zone: str  # empty for a name that is none of ours
    kind: str
    outcome: str
    count: int  # type: ignore[assignment]  # `stats --json` prints these names


async def link_states(reader: Reader) -> list[Link]:
    """A connection that works is still not in step if what it delivers is old or unproven."""
    copies, now, links = await site_copies(reader), time.time(), []
    rows = await reader.rows("SELECT name, since, problem FROM links ORDER BY name")
    for name, since, problem in rows:
        if (copy := copies.get(name)) and (unproven := copy.problem(now)):
            since = since if problem else copy.as_of
            problem = f"{problem}; {unproven}" if problem else unproven
        links.append(Link(name, since, problem, copy))
    return links


async def set_link_state(transaction: Transaction, name: str, problem: str) -> None:
    await transaction.execute(
        "INSERT OR REPLACE INTO links VALUES (?, ?, ?)", (name, transaction.now, problem)
    )


async def keep_only_links(transaction: Transaction, names: Collection[str]) -> None:
    gone = [(link.name,) for link in await link_states(transaction) if link.name not in names]
    await transaction.execute_many("DELETE FROM links WHERE name = ?", gone)


async def site_copies(reader: Reader) -> dict[str, SiteCopy]:
    rows = await reader.rows(f"SELECT {', '.join(SiteCopy._fields)} FROM site_copies")
    return {copy.name: copy for copy in map(SiteCopy._make, rows)}


async def set_site_copy(transaction: Transaction, copy: SiteCopy) -> None:
    await transaction.insert(
        f"INSERT OR REPLACE INTO site_copies ({', '.join(SiteCopy._fields)})", [copy]
    )


async def keep_only_site_copies(transaction: Transaction, names: Collection[str]) -> None:
    gone = [(name,) for name in await site_copies(transaction) if name not in names]
    await transaction.execute_many("DELETE FROM site_copies WHERE name = ?", gone)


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
