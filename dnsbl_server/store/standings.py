"""Each target's place on its ladder."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from itertools import chain
from typing import NamedTuple

from dnsbl_server.escalation.ledger import FRESH, RESTART, Infraction, Standing
from dnsbl_server.store import infractions
from dnsbl_server.store.database import Reader, Row, Transaction
from dnsbl_server.targets import WIDEST_LISTING, Asn, Network, Target, key_range, network_from_key
from dnsbl_server.tuples import make

COLUMNS = ", ".join(Standing._fields)
_RANGES_PER_STATEMENT = 400


class QueuedPrefix(NamedTuple):
    """A prefix at the top of its ladder that has yet to be counted against its AS."""

    prefix: Network
    time: int
    source: str
    asn: int | None


async def get(reader: Reader, targets: Iterable[Target]) -> dict[Target, Standing]:
    wanted = {target.key: target for target in targets}
    rows = await reader.rows_in(
        f"SELECT key, {COLUMNS} FROM standings WHERE key IN ({{keys}})", sorted(wanted)
    )
    return {wanted[row[0]]: make(Standing, row[1:]) for row in rows}


async def put(transaction: Transaction, standings: Mapping[Target, Standing]) -> None:
    await transaction.insert(
        f"INSERT OR REPLACE INTO standings (key, {COLUMNS})",
        sorted((target.key, *standing) for target, standing in standings.items()),
    )


async def restart(
    transaction: Transaction, targets: Iterable[Target], listed: Iterable[Target] = ()
) -> None:
    """Puts targets back at the foot of their ladders. Their infractions stay on record.

    They also stop counting against their prefix or AS, whose running ban is left as it is.
    Those in `listed` get a standing if they have none, so that older lines cannot ban them again.
    """
    old = dict.fromkeys(listed, FRESH) | await get(transaction, targets)
    if not old:
        return
    await put(
        transaction,
        {target: standing.restarted(transaction.now) for target, standing in old.items()},
    )
    await infractions.add(
        transaction, [Infraction(target, transaction.now, RESTART, "") for target in old]
    )
    await pardon(transaction, old)
    await infractions.detach_causes(transaction, old)
    await dequeue_prefixes(transaction, old)
    charges = await infractions.caused_by(transaction, old)
    await infractions.cancel(transaction, (charge.id for charge in charges))
    await transaction.execute_many(
        "UPDATE standings SET infractions = max(0, infractions - 1) WHERE key = ?",
        ((charge.infraction.target.key,) for charge in charges),
    )


async def pardon(transaction: Transaction, targets: Iterable[Target]) -> None:
    """After a delisting or a purge, a client's offences no longer weigh against its good mail."""
    await transaction.execute_many(
        "UPDATE senders SET bad = 0, convicted = 0, recent = x'' WHERE key = ?",
        ((target.key,) for target in targets),
    )


async def rows_within(
    reader: Reader, sql: str, networks: Iterable[Network], *parameters: object
) -> list[Row]:
    """Runs a query on the table `ranges`, which holds each network's `low` and `high` key."""
    wanted, rows = sorted(map(key_range, networks)), []
    for start in range(0, len(wanted), _RANGES_PER_STATEMENT):
        part = wanted[start : start + _RANGES_PER_STATEMENT]
        rows += await reader.rows(
            f"WITH ranges (low, high) AS (VALUES {','.join(['(?, ?)'] * len(part))}) {sql}",
            [*chain.from_iterable(part), *parameters],
        )
    return rows


async def banned_inside(
    reader: Reader, prefixes: Collection[Network], after: int
) -> list[tuple[Network, Network, int, int]]:
    """(prefix, address, start, end) for each of their addresses' bans that ends after then."""
    rows = await rows_within(
        reader,
        "SELECT low, key, since, until, length FROM ranges CROSS JOIN standings"
        " ON key BETWEEN low AND high WHERE until > ? AND length",
        prefixes,
        after,
    )
    return [
        (network_from_key(low), network_from_key(key), since, until)
        for low, key, since, until, length in rows
        if length == low[-1]
    ]


async def offenders_inside(
    reader: Reader, networks: Collection[Network], after: int
) -> list[tuple[Network, Network, int, int]]:
    """(network, address, time, infractions) for each address that last offended after then."""
    rows = await rows_within(
        reader,
        "SELECT low, key, latest, infractions FROM ranges CROSS JOIN standings"
        " ON key BETWEEN low AND high WHERE latest > ? AND length AND infractions",
        networks,
        after,
    )
    return [(network_from_key(low), network_from_key(key), time, n) for low, key, time, n in rows]


async def listings_ended(
    reader: Reader, names: Iterable[str], clients: Collection[Network], after: int
) -> dict[Network, list[int]]:
    """When listings that covered each client ended or will end, as far as that is after then."""
    around = {
        client: [
            client.widened(length).key
            for length in range(WIDEST_LISTING[client.version], client.length + 1)
        ]
        for client in clients
    }
    keys, ends = sorted({key for some in around.values() for key in some}), defaultdict(list)
    for name in names if keys else ():
        for sql in (
            "SELECT key, expires FROM listings WHERE list = ? AND expires > ? AND key IN ({keys})",
            "SELECT n.key, expires FROM as_networks n INDEXED BY as_networks_by_key"
            " CROSS JOIN listings l ON l.list = n.list AND l.key = n.asn"
            " WHERE n.list = ? AND expires > ? AND n.key IN ({keys})",
        ):
            for key, expires in await reader.rows_in(sql, keys, name, after):
                ends[key].append(expires)
    return {c: [end for key in some for end in ends.get(key, ())] for c, some in around.items()}


async def addresses_between(
    reader: Reader, low: bytes, high: bytes, limit: int, *, unrouted_only: bool = False
) -> dict[Network, Standing]:
    """The first addresses with a key above `low`, up to `high`."""
    rows = await reader.rows(
        f"SELECT key, {COLUMNS} FROM standings WHERE key > ? AND key <= ? AND length"
        f" {'AND asn IS NULL' if unrouted_only else ''} ORDER BY key LIMIT ?",
        (low, high, limit),
    )
    return {network_from_key(row[0]): Standing._make(row[1:]) for row in rows}


async def queue_prefixes(transaction: Transaction, tops: Iterable[Infraction]) -> None:
    await transaction.execute_many(
        "INSERT OR REPLACE INTO owed (key, time, source) VALUES (?, ?, ?)",
        ((top.target.key, top.time, top.source) for top in tops),
    )


async def queued_prefixes(reader: Reader) -> list[QueuedPrefix]:
    rows = await reader.rows(
        "SELECT key, time, source, asn FROM owed CROSS JOIN standings USING (key) ORDER BY id"
    )
    return [QueuedPrefix(network_from_key(key), *rest) for key, *rest in rows]


async def dequeue_prefixes(transaction: Transaction, prefixes: Iterable[Target]) -> None:
    await transaction.execute_many(
        "DELETE FROM owed WHERE key = ?", ((prefix.key,) for prefix in prefixes)
    )


class Rank(NamedTuple):
    target: Target
    addresses: int  # that have offended
    infractions: int
    provider: str | None


async def top_prefixes(reader: Reader, limit: int) -> list[Rank]:
    """The prefixes whose addresses have the most infractions."""
    totals: dict[Network, tuple[int, int, int | None]] = {}
    # SQLite cannot mask a key, so it sums by the whole octets that a prefix must share.
    async for rows in reader.batches(
        "SELECT key, length, asn, count(*), sum(infractions) FROM standings"
        " WHERE length AND infractions GROUP BY substr(key, 1, 1 + (length + 7) / 8), length"
    ):
        for key, length, asn, addresses, count in rows:
            prefix = network_from_key(key).widened(length)
            before = totals.get(prefix, (0, 0, None))
            totals[prefix] = before[0] + count, before[1] + addresses, asn
    top = sorted(totals.items(), key=lambda item: -item[1][0])[:limit]
    providers: dict[int | None, str] = dict(
        await reader.rows_in(
            "SELECT asn, provider FROM systems WHERE asn IN ({keys})", {t[2] for _, t in top}
        )
    )
    return [
        Rank(prefix, addresses, count, providers.get(asn))
        for prefix, (count, addresses, asn) in top
    ]


async def top_systems(reader: Reader, limit: int) -> list[Rank]:
    """The ASes whose addresses have the most infractions."""
    rows = await reader.rows(
        "SELECT asn, addresses, total, provider FROM ("
        "  SELECT asn, count(*) AS addresses, sum(infractions) AS total FROM standings"
        "  WHERE length AND infractions AND asn GROUP BY asn"
        ") LEFT JOIN systems USING (asn) ORDER BY total DESC, asn LIMIT ?",
        (limit,),
    )
    return [Rank(Asn(asn), *rest) for asn, *rest in rows]
