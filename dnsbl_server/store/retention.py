"""The SQL of pruning: what is too old to keep, found on a snapshot and removed in small steps."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Literal, NamedTuple

from dnsbl_server.escalation.ledger import BAN, LIFT
from dnsbl_server.model import ALLOW, LOCAL
from dnsbl_server.store.database import Reader, Row, Store, Transaction
from dnsbl_server.store.pending import REMOVAL
from dnsbl_server.store.purging import REROUTE
from dnsbl_server.times import DAY

ROWS_PER_STEP = 1000
YEAR = 366 * DAY
ERASED = "[erased]"


class Sweep(NamedTuple):
    """Rows of a table, and what is done to each. `:before` in the condition is the cut-off."""

    table: str
    key: str  # the columns that name a row
    condition: str
    statements: tuple[str, ...]  # `{rows}` is the condition on the rows of one step


_KEEP_DIGESTS = (
    "INSERT INTO pruned_lines SELECT digest, max(time), count(*) FROM infractions"
    " WHERE {rows} AND digest NOT NULL GROUP BY digest ON CONFLICT (digest)"
    " DO UPDATE SET count = count + excluded.count, time = max(time, excluded.time)"
)
DELETE_INFRACTIONS = (_KEEP_DIGESTS, "DELETE FROM infractions WHERE {rows}")
# The row of a line that counted stays, since ladders are worked out again from those.
FORGET_LINES = (
    *(statement.replace("{rows}", "{rows} AND NOT weight") for statement in DELETE_INFRACTIONS),
    "UPDATE infractions SET detail = '', name = '' WHERE {rows}",
)
FORGET_REQUESTERS = (f"UPDATE requests SET actor = '{ERASED}', message = '' WHERE {{rows}}",)
HOLDS_LINE = "digest NOT NULL AND (detail != '' OR NOT weight)"
HOLDS_REQUESTER = f"action = '{REMOVAL}' AND (actor != '{ERASED}' OR message != '')"


def _deleting(table: str, key: str, condition: str, *first: str) -> Sweep:
    return Sweep(table, key, condition, (*first, f"DELETE FROM {table} WHERE {{rows}}"))


def _is_not_last(table: str) -> str:
    """SQLite would give the last row's id to the next one."""
    return f"id < (SELECT max(id) FROM {table})"


LOG_LINES = Sweep("infractions", "id", f"time < :before AND {HOLDS_LINE}", FORGET_LINES)
SESSIONS = Sweep(
    "sources",
    "name",
    "last_line < :before AND sessions != ''",
    ("UPDATE sources SET sessions = '' WHERE {rows}",),
)
LINE_REMNANTS = (
    SESSIONS,
    Sweep(
        "senders",
        "key",
        "seen < :before AND (name != '' OR recent != x'')",
        ("UPDATE senders SET name = '', recent = x'' WHERE {rows}",),
    ),
)
# An open request cannot be decided without its message.
REQUESTERS = Sweep(
    "requests",
    "id",
    f"time < :before AND {HOLDS_REQUESTER} AND id IN (SELECT request FROM decisions)",
    FORGET_REQUESTERS,
)
UNCOUNTED = Sweep("infractions", "id", "time < :before AND NOT weight", DELETE_INFRACTIONS)
FOLDABLE = Sweep("infractions", "key", "weight AND recorded < :before", ())
FOLDED = Sweep("infractions", "id", "1", DELETE_INFRACTIONS)
# What people did stays. A state ends when it expires, or when the next one takes its place. The
# end of a ban stays for as long as a checkpoint would bring that ban back without it.
HISTORY = _deleting(
    "history",
    "id",
    f"(action IN ('{BAN}', '{LIFT}', '{REROUTE}') OR list NOT IN ('{LOCAL}', '{ALLOW}'))"
    f" AND {_is_not_last('history')}"
    " AND (expires < :before OR time < :before AND EXISTS (SELECT 1 FROM history later"
    "  WHERE later.key = history.key AND later.list = history.list AND later.id > history.id"
    "  AND later.time < :before))"
    " AND NOT (removed AND (time >= :before OR EXISTS (SELECT 1 FROM checkpoints c"
    "  WHERE c.key = history.key AND c.after < history.id AND c.ban NOT NULL)))",
    "DELETE FROM purged WHERE history IN (SELECT id FROM history WHERE {rows})",
)
LISTINGS = _deleting(
    "listings",
    "list, key",
    "expires < :before AND NOT EXISTS"
    " (SELECT 1 FROM history h WHERE h.key = listings.key AND h.list = listings.list)",
    "DELETE FROM as_networks WHERE (list, asn) IN (SELECT list, key FROM listings WHERE {rows})",
)
REQUESTS = Sweep(
    "requests",
    "id",
    f"action = '{REMOVAL}' AND {_is_not_last('requests')}"
    " AND (SELECT d.time FROM decisions d WHERE request = id) < :before",
    (
        "DELETE FROM request_items WHERE request IN (SELECT id FROM requests WHERE {rows})",
        "DELETE FROM decisions WHERE request IN (SELECT id FROM requests WHERE {rows})",
        "DELETE FROM requests WHERE {rows}",
    ),
)
# Old days are added to day 0, because the metrics count up from the sums.
TALLIES = _deleting(
    "tallies",
    "day, kind, category",
    f"day > 0 AND day + {DAY} < :before",
    "INSERT INTO tallies SELECT 0, kind, category, sum(count) FROM tallies WHERE {rows}"
    " GROUP BY 2, 3 ON CONFLICT (day, kind, category) DO UPDATE SET count = count + excluded.count",
)
# In this order, each with the kind that it is counted under.
ENDED = (
    ("history", HISTORY),
    ("listings", LISTINGS),
    ("requests", REQUESTS),
    ("senders", _deleting("senders", "key", "seen < :before")),
    ("other", TALLIES),
    ("other", _deleting("pauses", "id", "coalesce(ended, renewed) < :before")),
    ("other", _deleting("origins", "block", "checked < :before AND due IS NULL")),
    (
        "other",
        _deleting(
            "repeats",
            "reading, digest",
            "digest NOT IN (SELECT digest FROM pruned_lines)"
            " AND NOT EXISTS (SELECT 1 FROM infractions i WHERE i.digest = repeats.digest)",
        ),
    ),
)
DIGESTS = _deleting(
    "pruned_lines",
    "digest",
    "time < :before",
    "UPDATE pruned SET horizon ="
    " max(coalesce(horizon, 0), (SELECT max(time) FROM pruned_lines WHERE {rows}))",
)
# Ladders that would start afresh at the next offence. `:forgotten` is the time of the last
# infraction that no longer counts, and `:horizon` that of the last delisting that may be dropped.
LADDERS = Sweep(
    "standings",
    "key",
    "(NOT (infractions OR crowded) OR max(latest, until) < :forgotten)"
    " AND max(latest, until) < :before"
    " AND delisted < :horizon AND key NOT IN (SELECT key FROM owed)"
    " AND NOT EXISTS (SELECT 1 FROM infractions i"
    "  WHERE i.key = standings.key AND weight AND time >= :before)"
    " AND NOT EXISTS (SELECT 1 FROM infractions i WHERE i.cause = standings.key AND weight)"
    f" AND NOT EXISTS (SELECT 1 FROM listings l WHERE list = '{LOCAL}' AND l.key = standings.key"
    "  AND (expires IS NULL OR expires >= :before))",
    (
        "UPDATE pruned SET horizon ="
        " max(coalesce(horizon, 0), (SELECT max(delisted) FROM standings WHERE {rows}))",
        *(sql.replace("{rows}", "{rows} AND weight") for sql in DELETE_INFRACTIONS),
        "DELETE FROM checkpoints WHERE {rows}",
        "DELETE FROM standings WHERE {rows}",
    ),
)


async def sweep(store: Store, what: Sweep, **values: object) -> int:
    """Returns the number of rows. The write lock is held for one step at a time."""
    done = 0
    async for keys in found_in_steps(store, what, values):
        async with rewriting(store) as transaction:
            done += await apply(transaction, what, keys, values)
    return done


async def found_in_steps(
    store: Store, what: Sweep, values: dict[str, object], step: int = ROWS_PER_STEP
) -> AsyncIterator[list[Row]]:
    """The keys of the rows that meet the condition, each lot from a snapshot of its own."""
    last: dict[str, object] = {}
    while True:
        onward = f"({what.key}) > ({', '.join(f':{name}' for name in last)})" if last else "1"
        async with store.read() as reader:
            keys = await reader.rows(
                f"SELECT DISTINCT {what.key} FROM {what.table} WHERE {onward}"
                f" AND ({what.condition}) ORDER BY {what.key} LIMIT {step}",
                values | last,
            )
        if keys:
            yield keys
        if len(keys) < step:
            return
        last = {f"last{number}": value for number, value in enumerate(keys[-1])}


async def apply(
    transaction: Transaction, what: Sweep, keys: Iterable[Row], values: dict[str, object]
) -> int:
    """Deals with those of the rows that still meet the condition, and returns their number."""
    rows = f"({what.key}) IN (SELECT * FROM temp.step)"
    await transaction.execute(f"CREATE TEMP TABLE step ({what.key})")
    await transaction.insert("INSERT INTO temp.step", list(keys))
    due = await transaction.rows(
        f"SELECT {what.key} FROM {what.table} WHERE {rows} AND ({what.condition})", values
    )
    await transaction.execute("DELETE FROM temp.step")
    await transaction.insert("INSERT INTO temp.step", due)
    for statement in what.statements if due else ():
        await transaction.execute(statement.replace("{rows}", rows))
    await transaction.execute("DROP TABLE temp.step")
    return len(due)


async def still_due(reader: Reader, what: Sweep, keys: Iterable[Row]) -> list[Row]:
    """Those of the rows, named by one column, that meet the condition."""
    return await reader.rows_in(
        f"SELECT {what.key} FROM {what.table} WHERE ({what.condition})"
        f" AND {what.key} IN ({{keys}})",
        (key for (key,) in keys),
    )


@asynccontextmanager
async def rewriting(store: Store) -> AsyncIterator[Transaction]:
    """A transaction that may change the append-only tables."""
    async with store.write() as transaction:
        await transaction.execute("INSERT INTO erasing DEFAULT VALUES")
        yield transaction
        await transaction.execute("DELETE FROM erasing")


async def note(transaction: Transaction, what: Literal["log_lines", "settled"], time: int) -> None:
    await transaction.execute(f"UPDATE pruned SET {what} = max(coalesce({what}, 0), ?)", (time,))


async def lines_pruned_before(reader: Reader) -> int | None:
    """The time before which log lines are gone; None if none ever were."""
    before: int | None = await reader.value("SELECT log_lines FROM pruned")
    return before


async def settled_before(reader: Reader) -> int | None:
    """Infractions recorded before this time can no longer be purged."""
    before: int | None = await reader.value("SELECT settled FROM pruned")
    return before


async def bytes_in_use(reader: Reader) -> int:
    return int(
        await reader.value(
            "SELECT (page_count - freelist_count) * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        )
    )
