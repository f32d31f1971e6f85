"""Requests that wait for an administrator, and the decisions on them. All are append-only."""

from collections.abc import AsyncIterator, Iterable
from typing import Literal, NamedTuple

from dnsbl_server.model import LOCAL, MAX_REASON_BYTES, Author, Listing
from dnsbl_server.store.database import Reader, Row, Transaction
from dnsbl_server.targets import Asn, Network, Target, from_key, key_range
from dnsbl_server.text import printable

REMOVAL = "removal"
_COLUMNS = (
    "id, time, action, actor, source, replaces, message,"
    " (SELECT count(*) FROM request_items WHERE request = id)"
)
_OPEN = "id NOT IN (SELECT request FROM decisions)"
_BATCH = 2000


class Pending(NamedTuple):
    id: int
    time: int
    action: str  # REMOVAL, or the action that history gives its listings
    author: Author
    replaces: bool
    message: str
    size: int


class Queue(NamedTuple):
    """The open requests of one kind."""

    kind: Literal["listing", "removal"]
    requests: int
    oldest: int


class RemovalState(NamedTuple):
    """What became of a request for removal, without anything that a person wrote."""

    state: Literal["waiting", "approved", "declined"]
    asked: int
    decided: int | None


class Decision(NamedTuple):
    action: Literal["approve", "reject"]
    author: Author
    reason: str


def _from_row(row: Row) -> Pending:
    number, time, action, actor, source, replaces, message, size, *_ = row
    return Pending(number, time, action, Author(actor, source), bool(replaces), message, size)


async def create(
    transaction: Transaction, action: str, author: Author, *, replaces: bool, message: str = ""
) -> int:
    await transaction.execute(
        "INSERT INTO requests VALUES (NULL, ?, ?, ?, ?, ?, ?)",
        (transaction.now, action, *map(printable, author), replaces, printable(message)),
    )
    return int(await transaction.value("SELECT last_insert_rowid()"))


async def add_items(transaction: Transaction, number: int, wanted: Iterable[Listing]) -> None:
    await transaction.execute_many(
        "INSERT OR REPLACE INTO request_items VALUES (?, ?, ?, ?, ?, ?)",
        (
            (number, w.target.key, w.code, printable(w.reason, MAX_REASON_BYTES), w.expires, w.ttl)
            for w in wanted
        ),
    )


async def get(reader: Reader, number: int) -> Pending | None:
    row = await reader.row(f"SELECT {_COLUMNS} FROM requests WHERE id = ?", (number,))
    return _from_row(row) if row else None


async def open_requests(reader: Reader) -> list[Pending]:
    rows = await reader.rows(f"SELECT {_COLUMNS} FROM requests WHERE {_OPEN} ORDER BY id")
    return [_from_row(row) for row in rows]


async def queues(reader: Reader) -> list[Queue]:
    rows = await reader.rows(
        "SELECT iif(action = ?, 'removal', 'listing') AS kind, count(*), min(time)"
        f" FROM requests WHERE {_OPEN} GROUP BY kind ORDER BY kind DESC",
        (REMOVAL,),
    )
    return [Queue._make(row) for row in rows]


async def removal_state(reader: Reader, address: Network) -> RemovalState | None:
    """That of an open request for this address if there is one, else of the one decided last."""
    row = await reader.row(
        "SELECT CASE d.action WHEN 'approve' THEN 'approved' WHEN 'reject' THEN 'declined'"
        "  ELSE 'waiting' END, r.time, d.time"
        " FROM requests r CROSS JOIN request_items i ON i.request = r.id AND i.key = ?"
        " LEFT JOIN decisions d ON d.request = r.id"
        " WHERE r.action = ? ORDER BY d.time IS NULL DESC, d.time DESC, r.id DESC LIMIT 1",
        (address.key, REMOVAL),
    )
    return RemovalState._make(row) if row else None


async def is_declined_since(reader: Reader, network: Network, since: int) -> bool:
    """Whether an administrator has declined to remove an address in it."""
    return bool(
        await reader.value(
            "SELECT 1 FROM decisions d CROSS JOIN requests r ON r.id = d.request"
            " CROSS JOIN request_items i ON i.request = r.id AND i.key BETWEEN ? AND ?"
            " WHERE d.action = 'reject' AND d.time >= ? AND r.action = ?",
            (*key_range(network), since, REMOVAL),
        )
    )


async def count_open_removals(reader: Reader) -> int:
    return int(
        await reader.value(
            f"SELECT count(*) FROM requests WHERE action = ? AND {_OPEN}", (REMOVAL,)
        )
    )


async def open_for(reader: Reader, target: Target) -> list[tuple[Pending, Target]]:
    """The open requests that name this target or something inside it, each with one such target."""
    bounds = key_range(target) if isinstance(target, Network) else (target.key, target.key)
    rows = await reader.rows(
        f"SELECT {_COLUMNS}, (SELECT key FROM request_items"
        "  WHERE request = id AND key BETWEEN ? AND ?) AS found"
        f" FROM requests WHERE {_OPEN} AND found IS NOT NULL ORDER BY id",
        bounds,
    )
    return [(_from_row(row), from_key(row[-1])) for row in rows]


async def open_removals_for(reader: Reader, network: Network) -> list[int]:
    return [one.id for one, _ in await open_for(reader, network) if one.action == REMOVAL]


async def items(
    reader: Reader, request: Pending, *, after: bytes = b"", limit: int = _BATCH
) -> list[Listing]:
    """The listings asked for, ASes first and then by address."""
    rows = await reader.rows(
        "SELECT key, code, reason, expires, ttl FROM request_items"
        " WHERE request = ? AND key > ? ORDER BY key LIMIT ?",
        (request.id, after, limit),
    )
    return [
        Listing(LOCAL, from_key(key), code, reason, *request.author, request.time, expires, ttl)
        for key, code, reason, expires, ttl in rows
    ]


async def all_items(reader: Reader, request: Pending) -> AsyncIterator[list[Listing]]:
    after = b""
    while batch := await items(reader, request, after=after):
        yield batch
        after = batch[-1].target.key


async def ases(reader: Reader, numbers: Iterable[int]) -> list[Target]:
    """The ASes that these requests name."""
    rows = await reader.rows_in(
        "SELECT key FROM request_items WHERE key <= ? AND request IN ({keys})",
        numbers,
        Asn(2**32 - 1).key,
    )
    return [from_key(key) for (key,) in rows]


async def to_remove(reader: Reader, numbers: Iterable[int]) -> list[Target]:
    """The addresses that the removal requests among these name."""
    rows = await reader.rows_in(
        "SELECT key FROM requests JOIN request_items ON request = id"
        " WHERE action = ? AND id IN ({keys})",
        numbers,
        REMOVAL,
    )
    return [from_key(key) for (key,) in rows]


async def decision(reader: Reader, number: int) -> Decision | None:
    row = await reader.row(
        "SELECT action, actor, source, reason FROM decisions WHERE request = ?", (number,)
    )
    if row is None:
        return None
    action, actor, source, reason = row
    return Decision(action, Author(actor, source), reason)


async def decide(transaction: Transaction, number: int, made: Decision) -> None:
    await transaction.execute(
        "INSERT INTO decisions VALUES (?, ?, ?, ?, ?, ?)",
        (number, transaction.now, made.action, *made.author, printable(made.reason)),
    )
