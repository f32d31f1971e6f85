"""Reads the bans together with its standings, for people to look at."""

from collections import Counter
from collections.abc import AsyncIterator
from typing import NamedTuple

from dnsbl_server.model import LOCAL, Listing
from dnsbl_server.store import listings
from dnsbl_server.store.database import Reader
from dnsbl_server.store.statistics import KIND
from dnsbl_server.targets import Asn, Kind, Network, Target, key_range
from dnsbl_server.text import printable

_IS_AS = "key < x'01'"


# key, since, expires, removed, infractions, asn, reason, actor, source. It stays a plain tuple
# because a list may have millions.
BanRow = tuple[bytes, int, int | None, int, int, int | None, str, str, str]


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


class Filter(NamedTuple):
    """What is None matches every ban of the list."""

    list: str = LOCAL
    target: Target | None = None  # a network matches what is inside it and around it
    permanent: bool = False
    since: int | None = None
    kind: Kind | None = None
    rule: str | None = None  # or a category
    text: str | None = None


async def rows(
    reader: Reader, wanted: Filter, *, active_at: int | None, limit: int | None
) -> AsyncIterator[list[BanRow]]:
    """The bans in batches, newest first. `active_at=None` takes ended ones too.

    It tunes the connection for one long sort, so it is for a command and not for a service.
    """
    # SQLite then sorts in runs that fit the processor's cache, while it reads the next run.
    await reader.rows("PRAGMA cache_size = -4000")
    await reader.rows("PRAGMA threads = 2")
    columns = "key, l.since, expires, removed, coalesce(infractions, 0), asn, reason, actor, source"
    async for batch in reader.batches(*_select(columns, wanted, active_at, limit), size=1000):
        yield batch


async def newest_first(
    reader: Reader, *, active_at: int | None, limit: int | None
) -> AsyncIterator[list[Ban]]:
    """Like `rows`, for the whole local list, as listings."""
    own = ", ".join(f"l.{name}" for name in listings.COLUMNS.split(", "))
    query = _select(f"coalesce(infractions, 0), asn, {own}", Filter(), active_at, limit)
    async for batch in reader.batches(*query):
        yield [Ban(listings.from_row(tuple(listing)), count, asn) for count, asn, *listing in batch]


def _select(
    columns: str, wanted: Filter, active_at: int | None, limit: int | None
) -> tuple[str, list[object]]:
    tests: dict[str, object] = {
        "list = ?": wanted.list,
        listings.ACTIVE: active_at,
        "since >= ?": wanted.since,
        f"{KIND} = ?": wanted.kind,
        "instr(lower(reason || char(10) || actor || char(10) || source), lower(?))": wanted.text
        and printable(wanted.text),
    }
    clauses = [clause for clause, value in tests.items() if value is not None]
    parameters = [tests[clause] for clause in clauses]
    if wanted.rule is not None:  # the steps of one ban share the time at which it began
        clauses.append(
            "(EXISTS (SELECT 1 FROM history h WHERE h.key = listings.key AND h.list = listings.list"
            " AND h.since = listings.since AND h.rule = ?)"
            " OR EXISTS (SELECT 1 FROM infractions i WHERE i.key = listings.key AND i.weight"
            " AND i.time >= listings.since AND i.category = ?))"
        )
        parameters += [wanted.rule, wanted.rule]
    if wanted.permanent:
        clauses.append("expires IS NULL")
    if isinstance(target := wanted.target, Network):
        around = [target.widened(length).key for length in range(target.length + 1)]
        marks = ",".join("?" * len(around))
        clauses.append(
            "key IN (SELECT key FROM listings WHERE list = ? AND key BETWEEN ? AND ?"
            f" UNION SELECT key FROM listings WHERE list = ? AND key IN ({marks})"
            " UNION SELECT asn FROM as_networks WHERE list = ? AND key BETWEEN ? AND ?"
            f" UNION SELECT asn FROM as_networks WHERE list = ? AND key IN ({marks}))"
        )
        parameters += [wanted.list, *key_range(target), wanted.list, *around] * 2
    elif target:
        clauses.append("key IN (SELECT ? UNION SELECT key FROM standings WHERE asn = ?)")
        parameters += [target.key, target.number]
    chosen = f"SELECT * FROM listings WHERE {' AND '.join(clauses)}"
    if limit is not None:  # before the join, which then has few rows to look up
        chosen += f" ORDER BY since DESC, key LIMIT {min(limit, 2**62):d}"
    return (
        f"SELECT {columns} FROM ({chosen}) l LEFT JOIN standings USING (key)"
        " ORDER BY l.since DESC, l.key",
        parameters,
    )


async def count_active(reader: Reader, name: str, now: int) -> int:
    sql = f"SELECT count(*) FROM listings WHERE list = ? AND {listings.ACTIVE}"
    return int(await reader.value(sql, (name, now)))


class Offenders(NamedTuple):
    """The addresses in a prefix or an AS that have infractions, and how many those are."""

    addresses: int
    infractions: int


async def offenders_in(reader: Reader, target: Target) -> Offenders:
    """The figures by which `stats` ranks it."""
    sums = "count(*), coalesce(sum(infractions), 0) FROM standings WHERE length AND infractions"
    if isinstance(target, Asn):
        ((addresses, count),) = await reader.rows(f"SELECT {sums} AND asn = ?", (target.number,))
        return Offenders(addresses, count)
    by_length = {
        length: Offenders(addresses, count)
        for length, addresses, count in await reader.rows(
            f"SELECT length, {sums} AND key BETWEEN ? AND ? GROUP BY length", key_range(target)
        )
    }
    # A more specific route inside a prefix is a prefix of its own.
    return by_length.get(target.length) or Offenders(
        sum(one.addresses for one in by_length.values()),
        sum(one.infractions for one in by_length.values()),
    )


async def active_systems(reader: Reader, name: str, now: int) -> set[Asn]:
    found = await reader.rows(
        f"SELECT key FROM listings WHERE list = ? AND {_IS_AS} AND {listings.ACTIVE}", (name, now)
    )
    return {Asn(int.from_bytes(key)) for (key,) in found}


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
