"""Reads the history that `listings.apply` writes."""

from collections.abc import Iterable
from typing import NamedTuple

from dnsbl_server.model import Change
from dnsbl_server.store import listings
from dnsbl_server.store.database import Reader, Row
from dnsbl_server.targets import Target

COLUMNS = f"id, time, action, rule, detail, {listings.COLUMNS}"


class Event(NamedTuple):
    id: int
    time: int
    change: Change


def from_row(row: Row) -> Event:
    """Reads the columns named in COLUMNS."""
    return Event(row[0], row[1], Change(row[2], listings.from_row(row[5:]), row[3], row[4]))


async def of_targets(reader: Reader, targets: Iterable[Target]) -> list[Event]:
    """What happened to exactly these targets, in any list, oldest first."""
    rows = await reader.rows_in(
        f"SELECT {COLUMNS} FROM history WHERE key IN ({{keys}})", {t.key for t in targets}
    )
    return [from_row(row) for row in sorted(rows)]
