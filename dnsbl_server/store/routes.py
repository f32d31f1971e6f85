"""What is known about routes and ASes, and which online lookups are wanted."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dnsbl_server.store.database import Reader, Transaction
from dnsbl_server.targets import Network, key_range, network_from_key
from dnsbl_server.times import HOUR, WEEK

FRESH_SECONDS = WEEK
FIRST_RETRY_SECONDS = 5
LAST_RETRY_SECONDS = HOUR

Announcement = tuple[Network, int]


class Origin(NamedTuple):
    route: Announcement | None
    checked: int | None
    due: int | None


class System(NamedTuple):
    asn: int
    provider: str | None = None
    prefixes: int | None = None
    fetched: int | None = None


def block_of(address: Network) -> Network:
    """The narrowest network that is routed across the internet. One lookup serves all of it."""
    return address.widened(24 if address.version == 4 else 48)


async def origins(reader: Reader, blocks: Iterable[Network]) -> dict[Network, Origin]:
    rows = await reader.rows_in(
        "SELECT block, route, asn, checked, due FROM origins WHERE block IN ({keys})",
        {block.key for block in blocks},
    )
    return {
        network_from_key(block): Origin(route and (network_from_key(route), asn), checked, due)
        for block, route, asn, checked, due in rows
    }


async def routes_seen_inside(reader: Reader, network: Network) -> list[Announcement]:
    rows = await reader.rows(
        "SELECT DISTINCT route, asn FROM origins WHERE block BETWEEN ? AND ? AND route NOTNULL",
        key_range(network),
    )
    return [(network_from_key(key), asn) for key, asn in rows]


async def want(transaction: Transaction, addresses: Iterable[Network]) -> None:
    """Asks for the addresses to be looked up. One that is waiting out a failure keeps waiting."""
    await transaction.execute_many(
        "INSERT INTO origins (block, address, due) VALUES (?, ?, 0)"
        " ON CONFLICT (block) DO UPDATE SET due = coalesce(due, 0)",
        {block_of(a): (block_of(a).key, a.key) for a in addresses}.values(),
    )


async def due(reader: Reader, now: int, limit: int) -> list[Network]:
    """Addresses to look up now. A date too far ahead means that the clock was set back."""
    rows = await reader.rows(
        "SELECT address FROM origins WHERE due <= ?1 UNION ALL"
        " SELECT address FROM origins WHERE due > ?1 + ?2 LIMIT ?3",
        (now, LAST_RETRY_SECONDS, limit),
    )
    return [network_from_key(key) for (key,) in rows]


async def waiting(reader: Reader) -> int:
    return int(await reader.value("SELECT count(*) FROM origins WHERE due IS NOT NULL"))


async def hurry(transaction: Transaction) -> None:
    """Makes every wanted lookup due now."""
    await transaction.execute("UPDATE origins SET due = 0 WHERE due IS NOT NULL")


async def answered(transaction: Transaction, found: Mapping[Network, Announcement | None]) -> None:
    await transaction.execute_many(
        "INSERT OR REPLACE INTO origins (block, address, checked, route, asn) VALUES (?,?,?,?,?)",
        (
            (block_of(a).key, a.key, transaction.now, route and route[0].key, route and route[1])
            for a, route in found.items()
        ),
    )


async def failed(transaction: Transaction, addresses: Iterable[Network]) -> None:
    """Puts the lookups off, for twice as long after each failure."""
    await transaction.execute_many(
        "UPDATE origins SET due = ? + min(?, ? << min(failures, 20)), failures = failures + 1"
        " WHERE block = ?",
        (
            (transaction.now, LAST_RETRY_SECONDS, FIRST_RETRY_SECONDS, block_of(address).key)
            for address in addresses
        ),
    )


async def systems(reader: Reader, numbers: Iterable[int] | None = None) -> dict[int, System]:
    sql = "SELECT asn, provider, prefixes, fetched FROM systems"
    if numbers is None:
        rows = await reader.rows(sql)
    else:
        rows = await reader.rows_in(sql + " WHERE asn IN ({keys})", numbers)
    return {row[0]: System._make(row) for row in rows}


async def note_systems(transaction: Transaction, facts: Iterable[System]) -> None:
    """Puts ASes on record. A fact given as None stays as it was."""
    await transaction.execute_many(
        "INSERT INTO systems VALUES (?1, ?2, ?3, ?4) ON CONFLICT (asn) DO UPDATE SET"
        " provider = coalesce(?2, provider), prefixes = coalesce(?3, prefixes),"
        " fetched = coalesce(?4, fetched)",
        facts,
    )


async def announcements(reader: Reader, asn: int) -> list[Announcement]:
    rows = await reader.rows("SELECT key, origin FROM announcements WHERE asn = ?", (asn,))
    return [(network_from_key(key), origin) for key, origin in rows]


async def set_announcements(
    transaction: Transaction, asn: int, routes: Iterable[Announcement]
) -> None:
    await transaction.execute("DELETE FROM announcements WHERE asn = ?", (asn,))
    await transaction.execute_many(
        "INSERT OR REPLACE INTO announcements VALUES (?, ?, ?)",
        ((asn, network.key, origin) for network, origin in routes),
    )
    await note_systems(transaction, [System(asn, fetched=transaction.now)])
