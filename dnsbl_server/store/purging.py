"""Finds what one rule, source or actor did, and remembers what has been undone."""

from collections.abc import Iterable
from typing import NamedTuple

from dnsbl_server.escalation.ledger import ACTOR, BAN, IMPORT, RESTART
from dnsbl_server.model import ALLOW, LOCAL, Listing
from dnsbl_server.store import listings
from dnsbl_server.store.database import Reader, Transaction
from dnsbl_server.store.listings import HistoryRow
from dnsbl_server.targets import Target, from_key
from dnsbl_server.text import printable

PURGE = "purge"
REROUTE = "reroute"
# History of these kinds follows from the infractions and the rest of the history.
_DECIDED = f"action NOT IN ('{BAN}', '{PURGE}', '{REROUTE}') AND id NOT IN purged"


class Selection(NamedTuple):
    """All the given conditions must hold. The times are those at which things were recorded."""

    rule: str | None
    source: str | None
    actor: str | None
    since: int
    until: int


# A source is also named by what precedes its colon: `syslog` stands for `syslog:192.0.2.1`.
# A glob stands for the files that it matches.
_SOURCE = "(:source IS NULL OR instr(source || ':', :source || ':') = 1 OR source GLOB :source)"


async def infractions_in(reader: Reader, selection: Selection) -> list[tuple[int, Target]]:
    if selection.actor not in (None, ACTOR):
        return []
    rows = await reader.rows(
        "SELECT id, key FROM infractions WHERE weight AND recorded BETWEEN :since AND :until"
        f" AND rule != '{RESTART}' AND (rule != '{IMPORT}' OR :actor IS NULL)"
        f" AND coalesce(:rule, rule) IN (rule, category) AND {_SOURCE}",
        selection._asdict(),
    )
    return [(number, from_key(key)) for number, key in rows]


async def decisions_in(reader: Reader, selection: Selection) -> list[HistoryRow]:
    rows = await reader.rows(
        f"SELECT {listings.HISTORY_COLUMNS} FROM history WHERE time BETWEEN :since AND :until"
        f" AND list IN ('{LOCAL}', '{ALLOW}') AND {_DECIDED} AND {_SOURCE}"
        " AND rule = coalesce(:rule, rule) AND actor = coalesce(:actor, actor)",
        selection._asdict(),
    )
    return [listings.history_from_row(row) for row in rows]


async def undo_decisions(transaction: Transaction, events: list[HistoryRow]) -> None:
    """Also undoes what came with them: a restarted ladder, or an imported count."""
    await transaction.execute_many(
        "INSERT OR IGNORE INTO purged VALUES (?)", ((e.id,) for e in events)
    )
    await transaction.execute_many(
        "UPDATE infractions SET weight = 0"
        f" WHERE key = ? AND recorded = ? AND rule IN ('{RESTART}', '{IMPORT}')",
        ((e.change.listing.target.key, e.time) for e in events if e.change.listing.list == LOCAL),
    )


async def decisions_about(reader: Reader, name: str, targets: Iterable[Target]) -> list[HistoryRow]:
    """What people and other programs did to these targets, if it has not been undone."""
    rows = await reader.rows_in(
        f"SELECT {listings.HISTORY_COLUMNS} FROM history WHERE list = ? AND {_DECIDED}"
        " AND key IN ({keys})",
        (target.key for target in targets),
        name,
    )
    return [listings.history_from_row(row) for row in rows]


async def keep_automatic(transaction: Transaction, bans: Iterable[Listing]) -> None:
    """The history says who corrected these bans. But they must not become that person's listings,
    which no later offence would lengthen and no safeguard lift."""
    await transaction.execute_many(
        "UPDATE listings SET actor = ?, source = ? WHERE list = ? AND key = ?",
        ((ban.actor, printable(ban.source), ban.list, ban.target.key) for ban in bans),
    )


async def last_history_id(reader: Reader) -> int:
    return int(await reader.value("SELECT coalesce(max(id), 0) FROM history"))


async def changed_since(reader: Reader, last: int) -> list[tuple[Listing, Listing]]:
    """Each listing that changed after that history row: as it was then, and as it is now."""
    pairs = []
    for _, _, previous, *columns in await reader.rows(
        "WITH changed AS (SELECT DISTINCT list, key FROM history WHERE id > ?1)"
        f" SELECT old.*, {listings.COLUMNS} FROM ("
        "  SELECT list AS l, key AS k, (SELECT max(id) FROM history h"
        "   WHERE h.key = changed.key AND h.list = changed.list AND id <= ?1) AS previous"
        "  FROM changed) old CROSS JOIN listings ON list = l AND key = k ORDER BY list, key",
        (last,),
    ):
        pairs.append((previous, listings.from_row(tuple(columns))))
    rows = await reader.rows_in(
        f"SELECT id, {listings.COLUMNS} FROM history WHERE id IN ({{keys}})",
        (previous for previous, _ in pairs),
    )
    earlier = {number: listings.from_row(tuple(columns)) for number, *columns in rows}
    return [(earlier.get(number) or now._replace(removed=True), now) for number, now in pairs]
