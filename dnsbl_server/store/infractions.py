"""The record of what was held against each target."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dnsbl_server.escalation.ledger import Infraction
from dnsbl_server.store.database import Reader, Row, Transaction
from dnsbl_server.targets import Target, from_key, network_from_key

_COLUMNS = "key, time, rule, source, detail, weight, cause, digest, reading, message"
_COLUMNS += ", category, spared, name"
_SELECT = f"SELECT id, recorded, after, {_COLUMNS} FROM infractions"


class StoredInfraction(NamedTuple):
    id: int
    recorded: int
    after: int  # the id of the history row that came last before it
    infraction: Infraction


async def add(transaction: Transaction, infractions: Sequence[Infraction]) -> None:
    if not infractions:
        return
    after = await transaction.value("SELECT coalesce(max(id), 0) FROM history")
    now = transaction.now
    await transaction.insert(
        f"INSERT INTO infractions (recorded, after, {_COLUMNS})",
        [
            (now, after, target.key, time, rule, source, detail, weight, cause and cause.key, *rest)
            for target, time, rule, source, detail, weight, cause, *rest in infractions
        ],
    )


async def counted_against(reader: Reader, targets: Iterable[Target]) -> list[StoredInfraction]:
    """The infractions that count, oldest first."""
    keys = {target.key for target in targets}
    rows = await reader.rows_in(f"{_SELECT} WHERE weight AND key IN ({{keys}})", keys)
    return [_from_row(row) for row in sorted(rows)]


async def latest_against(reader: Reader, target: Target, limit: int) -> list[StoredInfraction]:
    """The last infractions that count, oldest first."""
    rows = await reader.rows(
        f"{_SELECT} WHERE weight AND key = ? ORDER BY id DESC LIMIT ?", (target.key, limit)
    )
    return [_from_row(row) for row in reversed(rows)]


async def logged_as(reader: Reader, domain: str) -> list[Target]:
    """The rejected clients whose forward-confirmed name is the domain, or is under it."""
    rows = await reader.rows(
        "SELECT DISTINCT key FROM infractions WHERE substr('.' || name, -length(?1)) = ?1",
        (f".{domain}",),
    )
    return [from_key(key) for (key,) in rows]


async def caused_by(reader: Reader, causes: Iterable[Target]) -> list[StoredInfraction]:
    """What these addresses count against their prefixes, or these prefixes against their ASes."""
    keys = {cause.key for cause in causes}
    rows = await reader.rows_in(f"{_SELECT} WHERE weight AND cause IN ({{keys}})", keys)
    return [_from_row(row) for row in sorted(rows)]


async def cancel(transaction: Transaction, ids: Iterable[int]) -> None:
    """The rows stay, so that reading their lines again adds nothing."""
    await transaction.execute_many(
        "UPDATE infractions SET weight = 0 WHERE id = ?", ((number,) for number in ids)
    )


async def detach_causes(transaction: Transaction, targets: Iterable[Target]) -> None:
    """Keeps what was forgiven these targets from following its cause to another prefix or AS."""
    await transaction.execute_many(
        "UPDATE infractions SET cause = NULL WHERE key = ? AND cause IS NOT NULL",
        ((target.key,) for target in targets),
    )


def _from_row(row: Row) -> StoredInfraction:
    number, recorded, after, key, time, rule, source, detail, weight, cause, *rest = row
    infraction = Infraction(
        from_key(key), time, rule, source, detail, weight, cause and network_from_key(cause), *rest
    )
    return StoredInfraction(number, recorded, after, infraction)
