"""Reads the rejections on record, counted or not, to answer for them."""

from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

from dnsbl_server.escalation.ledger import IMPORT, RESTART
from dnsbl_server.store.database import Reader, Row
from dnsbl_server.targets import Network, Target, from_key, network_from_key

_COLUMNS = "key, cause, time, rule, source, detail, weight, category, spared, name"


class Rejection(NamedTuple):
    """A row of `infractions`. That of a prefix or an AS is what followed from log lines."""

    target: Target
    cause: Network | None
    time: int
    rule: str
    source: str
    line: str  # empty once it has been pruned
    weight: int
    category: str  # empty in what an older release recorded
    spared: str  # why it did not count
    name: str  # the client's forward-confirmed name

    @property
    def is_logged(self) -> bool:
        return self.target.kind == "address" and self.rule not in (RESTART, IMPORT)


def _from_row(row: Row) -> Rejection:
    key, cause, *rest = row
    return Rejection(from_key(key), cause and network_from_key(cause), *rest)


async def latest(reader: Reader, target: Target, limit: int, *, counted: bool) -> list[Rejection]:
    """The last few that count, or the last few that do not. Oldest first."""
    rows = await reader.rows(
        f"SELECT {_COLUMNS} FROM infractions WHERE key = ? AND (weight > 0) = ?"
        " ORDER BY id DESC LIMIT ?",
        (target.key, counted, limit),
    )
    return [_from_row(row) for row in reversed(rows)]


async def start_of_last(reader: Reader, count: int) -> int:
    """The id after which at most that many rows follow; 0 if that is all of them."""
    ((first, last),) = await reader.rows(
        "SELECT (SELECT min(id) FROM infractions), (SELECT max(id) FROM infractions)"
    )
    return 0 if last is None or last - count < first else int(last - count)


async def containing(
    reader: Reader, texts: Sequence[str], after: int
) -> AsyncIterator[list[Rejection]]:
    """Those with one of the texts in their line or name, in any case; the last recorded first.

    This reads the table through. An index of words would slow the ingester, and be a second copy
    of everybody's mail address.
    """
    test = " OR ".join("detail LIKE ? OR name LIKE ?" for _ in texts)
    # A % or _ in a text only lets more through, and the caller looks closer anyway.
    patterns = [pattern for text in texts for pattern in (f"%{text}%", f"%{text}")]
    async for rows in reader.batches(
        f"SELECT {_COLUMNS} FROM infractions WHERE id > ? AND ({test}) ORDER BY id DESC",
        [after, *patterns],
        size=200,
    ):
        yield [_from_row(row) for row in rows]
