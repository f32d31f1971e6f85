"""Reads the local list together with its standings, for people to look at."""

from collections import Counter
from collections.abc import AsyncIterator
from typing import NamedTuple

from dnsbl_server.model import LOCAL, Listing
from dnsbl_server.store import listings
from dnsbl_server.store.database import Reader
from dnsbl_server.targets import Asn

_IS_AS = "key < x'01'"


class Ban(NamedTuple):
    listing: Listing
    infractions: int
    asn: int | None


class SystemRecord(NamedTuple):
    asn: Asn
    provider: str | None
    addresses: int  # that have offended
    permanent_prefixes: int
    prefixes: int | None  # that it announces
    infractions: int


async def newest_first(
    reader: Reader, *, active_at: int | None, limit: int | None
) -> AsyncIterator[list[Ban]]:
    """The bans in batches. `active_at=None` takes ended ones too."""
    condition, times = (f"AND {listings.ACTIVE}", [active_at]) if active_at else ("", [])
    columns = ", ".join(f"l.{name}" for name in listings.COLUMNS.split(", "))
    chosen = f"SELECT * FROM listings WHERE list = ? {condition}"
    if limit is not None:  # before the join, which then has few rows to look up
        chosen += f" ORDER BY since DESC, key LIMIT {min(limit, 2**62):d}"
    async for rows in reader.batches(
        f"SELECT coalesce(infractions, 0), asn, {columns} FROM ({chosen}) l"
        " LEFT JOIN standings USING (key) ORDER BY l.since DESC, l.key",
        [LOCAL, *times],
    ):
        yield [Ban(listings.from_row(tuple(listing)), count, asn) for count, asn, *listing in rows]


async def active_systems(reader: Reader, name: str, now: int) -> set[Asn]:
    rows = await reader.rows(
        f"SELECT key FROM listings WHERE list = ? AND {_IS_AS} AND {listings.ACTIVE}", (name, now)
    )
    return {Asn(int.from_bytes(key)) for (key,) in rows}


async def systems_on_record(reader: Reader) -> list[SystemRecord]:
    """Every AS that has an offender or has been listed, by number."""
    known = {
        asn: (provider, prefixes)
        for asn, provider, prefixes in await reader.rows(
            "SELECT asn, provider, prefixes FROM systems"
        )
    }
    addresses, permanent, own = Counter[int](), Counter[int](), Counter[int]()
    for asn, offenders, tops in await reader.rows(
        "SELECT asn, sum(length > 0), sum(length = 0 AND topped NOT NULL) FROM standings"
        " WHERE asn GROUP BY asn"
    ):
        addresses[asn], permanent[asn] = offenders, tops
    for key, count in await reader.rows(
        f"SELECT key, 0 FROM listings WHERE list = ? AND {_IS_AS}"
        f" UNION ALL SELECT key, infractions FROM standings WHERE {_IS_AS}",
        (LOCAL,),
    ):
        own[int.from_bytes(key)] += count
    records = []
    for asn in sorted({*addresses, *own}):
        provider, prefixes = known.get(asn, (None, None))
        records.append(
            SystemRecord(Asn(asn), provider, addresses[asn], permanent[asn], prefixes, own[asn])
        )
    return records
