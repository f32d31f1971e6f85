"""What the nameserver's workers need to know about zones that are transferred, in or out."""

from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from typing import NamedTuple

from dnsbl_server.names import flipped
from dnsbl_server.records import Record
from dnsbl_server.store import journal
from dnsbl_server.store.database import Reader, Transaction


class ZoneState(NamedTuple):
    serial: int
    expires: int | None = None  # when the copy of a secondary zone may no longer be served

    def has_expired(self, now: float) -> bool:
        return self.expires is not None and self.expires <= now


def journal_name(zone: str) -> str:
    """The name under which the journal notes changes to a secondary zone's records."""
    return f"zone:{zone}"


async def states(reader: Reader) -> dict[str, ZoneState]:
    rows = await reader.rows("SELECT zone, serial, expires FROM zone_states")
    return {zone: ZoneState(serial, expires) for zone, serial, expires in rows}


async def set_state(transaction: Transaction, zone: str, state: ZoneState) -> None:
    await transaction.execute("INSERT OR REPLACE INTO zone_states VALUES (?, ?, ?)", (zone, *state))


async def forget_others(
    transaction: Transaction, primaries: Collection[str], secondaries: Collection[str]
) -> None:
    """Drops the serials and copies of zones that are no longer transferred."""
    for zone in await states(transaction):
        if zone not in secondaries:
            await transaction.execute("DELETE FROM records WHERE zone = ?", (zone,))
            if zone not in primaries:
                await transaction.execute("DELETE FROM zone_states WHERE zone = ?", (zone,))


async def set_records(
    transaction: Transaction, zone: str, nodes: Mapping[bytes, Collection[Record]]
) -> None:
    """Replaces all the records at each of these names. No records removes the name."""
    await transaction.execute_many(
        "DELETE FROM records WHERE zone = ? AND name = ?", ((zone, flipped(name)) for name in nodes)
    )
    await transaction.execute_many(
        "INSERT OR REPLACE INTO records (zone, name, type, ttl, rdata) VALUES (?, ?, ?, ?, ?)",
        ((zone, flipped(name), *record) for name, held in nodes.items() for record in held),
    )
    await journal.append(transaction, ((journal_name(zone), name) for name in nodes))


async def records_at(
    reader: Reader, zone: str, names: Iterable[bytes]
) -> dict[bytes, list[Record]]:
    nodes: dict[bytes, list[Record]] = {name: [] for name in names}
    for name, *record in await reader.rows_in(
        "SELECT name, type, ttl, rdata FROM records WHERE zone = ? AND name IN ({keys})",
        map(flipped, nodes),
        zone,
    ):
        nodes[flipped(name)].append(Record(*record))
    return nodes


async def all_records(reader: Reader, zone: str) -> AsyncIterator[list[tuple[bytes, Record]]]:
    """The zone in batches, with the records of each name together."""
    async for rows in reader.batches(
        "SELECT name, type, ttl, rdata FROM records WHERE zone = ? ORDER BY name", (zone,)
    ):
        yield [(flipped(name), Record(*record)) for name, *record in rows]


async def has_name_under(reader: Reader, zone: str, name: bytes) -> bool:
    """Whether the name or any below it has records."""
    start = flipped(name)
    return bool(
        await reader.row(
            "SELECT 1 FROM records WHERE zone = ? AND name BETWEEN ? AND ? LIMIT 1",
            (zone, start, start + b"\xff"),
        )
    )
