"""The change journal: how everything downstream of the store learns what to read again.

When a listing expires nothing is written: its row already holds the time. Readers must still hear
of it, so `changes_since` also reports the listings whose expiry lies between the reader's last
look and now, whichever way the clock went.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from dnsbl_server.store.database import Reader, Transaction

# A reader that is further behind than this reads everything afresh.
KEPT_ROWS = 100_000


class Position(NamedTuple):
    """How far a reader has got."""

    epoch: str
    seq: int
    time: int


Changes = dict[str, set[bytes]]  # the keys that changed, by list


async def append(transaction: Transaction, keys: Iterable[tuple[str, bytes]]) -> None:
    """Notes that these (list, key) pairs changed, and prunes the oldest rows."""
    rows = [(transaction.now, name, key) for name, key in keys]
    await transaction.insert("INSERT INTO journal (time, list, key)", rows)
    await transaction.execute(
        "DELETE FROM journal WHERE seq <= (SELECT max(seq) FROM journal) - ?", (KEPT_ROWS,)
    )


async def position(reader: Reader, now: int) -> Position:
    ((epoch, seq),) = await reader.rows(
        "SELECT epoch, (SELECT coalesce(max(seq), 0) FROM journal) FROM identity"
    )
    return Position(epoch, seq, now)


async def last_change(reader: Reader) -> int:
    """When the store was last changed, or else made."""
    return int(
        await reader.value(
            "SELECT coalesce((SELECT time FROM journal ORDER BY seq DESC LIMIT 1), created)"
            " FROM identity"
        )
    )


async def next_expiry(reader: Reader, now: int) -> int | None:
    """The first time after now at which a listing, of any list, expires."""
    when: int | None = await reader.value(
        "SELECT min(expires) FROM listings WHERE expires > ? AND NOT removed", (now,)
    )
    return when


async def mark(reader: Reader, at: Position) -> str:
    """Stands for the rows that led up to a position; empty if they are gone.

    A database that was copied back by hand and written again can reach the same position by other
    changes. It has another mark there.
    """
    rows = await reader.rows("SELECT * FROM journal WHERE seq BETWEEN ?1 - 63 AND ?1", (at.seq,))
    return f"{zlib.crc32(repr(rows).encode()):08x}" if rows else ""


async def changes_since(
    reader: Reader, old: Position | None, now: int, limit: int = KEPT_ROWS
) -> tuple[Position, Changes | None]:
    """The new position and what changed on the way; None for that if all must be read afresh.

    That is so at the start, after a restore, and when more than `limit` keys changed. A change
    to an AS gives its own key and those of its networks.
    """
    new = await position(reader, now)
    limit = min(limit, KEPT_ROWS)
    if old is None or old.epoch != new.epoch or not 0 <= new.seq - old.seq <= limit:
        return new, None
    rows = []
    if new.seq != old.seq:
        rows += await reader.rows("SELECT list, key FROM journal WHERE seq > ?", (old.seq,))
        if len(rows) != new.seq - old.seq:  # some have been deleted
            return new, None
    if now != old.time:
        rows += await reader.rows(
            "WITH lapsed AS (SELECT list, key FROM listings"
            "  WHERE expires > ?1 AND expires <= ?2 AND NOT removed LIMIT ?3)"
            " SELECT list, key FROM lapsed UNION ALL"
            " SELECT n.list, n.key FROM lapsed CROSS JOIN as_networks n"
            "  ON n.list = lapsed.list AND n.asn = lapsed.key LIMIT ?3",
            (min(old.time, now), max(old.time, now), limit + 1),
        )
    if len(rows) > limit:
        return new, None
    changes: Changes = defaultdict(set)
    for name, key in rows:
        changes[name].add(key)
    return new, dict(changes)
