"""Listings: the one way to change them, the ways to find them, and their history."""

from collections.abc import AsyncIterator, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from dnsbl_server.model import MAX_REASON_BYTES, Change, Listing
from dnsbl_server.store import journal
from dnsbl_server.store.database import Reader, Row, Transaction
from dnsbl_server.targets import Asn, Network, Target, from_key, key_range, network_from_key
from dnsbl_server.text import printable

COLUMNS = "list, key, code, reason, actor, source, since, expires, ttl, removed"
# A condition on a row of listings, with the time as its parameter.
ACTIVE = "NOT removed AND (expires IS NULL OR expires > ?)"
_MAX_NAME_BYTES = 255
_MAX_DETAIL_BYTES = 2048


def from_row(row: Row) -> Listing:
    """Reads the columns named in COLUMNS."""
    return Listing._make((row[0], from_key(row[1]), *row[2:9], bool(row[9])))


async def apply(transaction: Transaction, changes: Sequence[Change]) -> None:
    """Writes each change's listing, its history and its journal row. A later change wins."""
    if not changes:
        return
    rows = [_to_row(change.listing) for change in changes]
    events = [
        (transaction.now, action, rule, printable(detail, _MAX_DETAIL_BYTES), *row)
        for (action, _, rule, detail), row in zip(changes, rows, strict=True)
    ]
    await transaction.insert(f"INSERT INTO history (time, action, rule, detail, {COLUMNS})", events)
    latest = {(row[0], row[1]): row for row in rows}
    changed = sorted(latest)
    await transaction.insert(
        f"INSERT OR REPLACE INTO listings ({COLUMNS})",
        [latest[key] for key in changed],
    )
    for name, key in [pair for pair in changed if not pair[1][0]]:
        changed += await transaction.rows(
            "SELECT list, key FROM as_networks WHERE list = ? AND asn = ?", (name, key)
        )
    await journal.append(transaction, changed)


async def set_as_networks(
    transaction: Transaction, name: str, asn: Asn, networks: Iterable[Network]
) -> None:
    """Says which networks the listing of an AS in the named list stands for."""
    old, new = set(await as_networks(transaction, name, asn)), set(networks)
    await transaction.execute_many(
        "DELETE FROM as_networks WHERE list = ? AND asn = ? AND key = ?",
        ((name, asn.key, network.key) for network in old - new),
    )
    await transaction.execute_many(
        "INSERT INTO as_networks (list, asn, key) VALUES (?, ?, ?)",
        ((name, asn.key, network.key) for network in sorted(new - old)),
    )
    if old != new:
        keys = [asn.key, *(network.key for network in old ^ new)]
        await journal.append(transaction, ((name, key) for key in keys))


async def as_networks(reader: Reader, name: str, asn: Asn) -> list[Network]:
    rows = await reader.rows(
        "SELECT key FROM as_networks WHERE list = ? AND asn = ?", (name, asn.key)
    )
    return [network_from_key(key) for (key,) in rows]


async def get(reader: Reader, name: str, targets: Iterable[Target]) -> dict[Target, Listing]:
    """The listings of exactly these targets, ended ones too."""
    rows = await reader.rows_in(
        f"SELECT {COLUMNS} FROM listings WHERE list = ? AND key IN ({{keys}})",
        (target.key for target in targets),
        name,
    )
    return {listing.target: listing for listing in map(from_row, rows)}


async def covering(reader: Reader, name: str, network: Network, now: int) -> list[Listing]:
    """The active listings that cover all of the network, in the order that answers prefer."""
    keys = [network.widened(length).key for length in range(network.length + 1)]
    own = await reader.rows_in(
        f"SELECT key, {COLUMNS} FROM listings WHERE list = ? AND {ACTIVE} AND key IN ({{keys}})",
        keys,
        name,
        now,
    )
    through_as = await reader.rows_in(
        "SELECT n.key, l.* FROM as_networks n INDEXED BY as_networks_by_key"
        f" CROSS JOIN (SELECT {COLUMNS} FROM listings WHERE {ACTIVE}) l"
        " ON l.list = n.list AND l.key = n.asn WHERE n.list = ? AND n.key IN ({keys})",
        keys,
        now,
        name,
    )
    narrowest_first = sorted(own + sorted(through_as), key=lambda row: -row[0][-1])
    return list(dict.fromkeys(from_row(row[1:]) for row in narrowest_first))


async def scan(
    reader: Reader, name: str, *, active_at: int | None, inside: Network | None = None
) -> AsyncIterator[list[Listing]]:
    """A list in batches, ASes first and then by address. `active_at=None` takes ended ones too."""
    sql, parameters = f"SELECT {COLUMNS} FROM listings WHERE list = ?", list[object]([name])
    if active_at is not None:
        sql += f" AND {ACTIVE}"
        parameters.append(active_at)
    if inside is not None:
        sql += " AND key BETWEEN ? AND ?"
        parameters += key_range(inside)
    async for rows in reader.batches(sql + " ORDER BY key", parameters):
        yield [from_row(row) for row in rows]


def _to_row(listing: Listing) -> Row:
    name, target, code, reason, actor, source, since, expires, ttl, removed = listing
    texts = _harmless(reason, actor, source)
    return (name, target.key, code, *texts, since, expires, ttl, 1 if removed else 0)


@lru_cache(maxsize=1024)  # the changes of one batch mostly share these
def _harmless(reason: str, actor: str, source: str) -> tuple[str, str, str]:
    return (
        printable(reason, MAX_REASON_BYTES),
        printable(actor, _MAX_NAME_BYTES),
        printable(source, _MAX_NAME_BYTES),
    )


HISTORY_COLUMNS = f"id, time, action, rule, detail, {COLUMNS}"


class HistoryRow(NamedTuple):
    id: int
    time: int
    change: Change


def history_from_row(row: Row) -> HistoryRow:
    """Reads the columns named in HISTORY_COLUMNS."""
    return HistoryRow(row[0], row[1], Change(row[2], from_row(row[5:]), row[3], row[4]))


async def history_of(reader: Reader, targets: Iterable[Target]) -> list[HistoryRow]:
    """What happened to exactly these targets, in any list, oldest first."""
    rows = await reader.rows_in(
        f"SELECT {HISTORY_COLUMNS} FROM history WHERE key IN ({{keys}})", {t.key for t in targets}
    )
    return [history_from_row(row) for row in sorted(rows)]
