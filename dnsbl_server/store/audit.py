"""The audit trail: history, requests, decisions, allowed names and erasures, in one sequence."""

from collections.abc import AsyncIterator
from typing import NamedTuple

from dnsbl_server.store.database import Reader
from dnsbl_server.store.pending import REMOVAL
from dnsbl_server.targets import Network, Target, from_key, key_range

# Within one second, a request comes before its decision, and that before what it changed.
# Each branch takes a condition of its own, which can use that table's index.
_EVENTS = f"""
    SELECT time, 2 AS stage, id, action, list, key, actor, source, reason, rule, detail,
        code, expires
    FROM history WHERE id > {{history}}
    UNION ALL
    SELECT time, 0, id, iif(action = '{REMOVAL}', 'request-removal', 'request'), 'local', key,
        actor, source, iif(action = '{REMOVAL}', message, reason), '', 'request ' || id,
        nullif(code, 0), expires
    FROM requests JOIN request_items ON request = id WHERE id > {{request}}
    UNION ALL
    SELECT time, 1, d.request, action, 'local', key, actor, source, d.reason, '',
        'request ' || d.request, nullif(code, 0), expires
    FROM decisions d JOIN request_items i ON i.request = d.request
    WHERE d.request > {{request}} OR d.request IN ({{undecided}})
    UNION ALL
    SELECT time, 1, id, iif(removed, 'unallow-name', 'allow-name'), 'allow', name, actor, source,
        reason, '', '', NULL, expires
    FROM names WHERE id > {{name}}
    UNION ALL
    SELECT time, 3, id, 'erase', '', key, actor, source, reason, '', detail, NULL, NULL
    FROM erasures WHERE id > {{erasure}}
"""


class Position(NamedTuple):
    """How far the trail has been read: the last row of each table."""

    history: int = 0
    request: int = 0
    name: int = 0
    erasure: int = 0
    undecided: tuple[int, ...] = ()  # decisions are numbered by their requests, not in order


START = Position()


class AuditEvent(NamedTuple):
    time: int
    action: str
    list: str
    target: Target | str | None  # or an allowed domain; None for an erased mail address
    actor: str
    source: str
    reason: str
    rule: str
    detail: str
    code: int | None  # None unless the event is about a listing
    expires: int | None


class Filter(NamedTuple):
    """What is None matches everything. A network matches what is inside it and around it."""

    target: Target | None = None
    since: int | None = None
    until: int | None = None
    actor: str | None = None
    source: str | None = None
    action: str | None = None
    list: str | None = None


async def position(reader: Reader) -> Position:
    """The end of the trail."""
    history, request, name, erasure = [
        await reader.value(f"SELECT coalesce(max(id), 0) FROM {table}")
        for table in ("history", "requests", "names", "erasures")
    ]
    undecided = await reader.rows("SELECT id FROM requests EXCEPT SELECT request FROM decisions")
    return Position(history, request, name, erasure, tuple(number for (number,) in undecided))


async def events(
    reader: Reader, wanted: Filter, last: int | None, after: Position = START
) -> AsyncIterator[list[AuditEvent]]:
    """The events that match, oldest first; only the `last` few if that is given."""
    condition, parameters = _condition(wanted)
    bounds = after._asdict() | {"undecided": ",".join(map(str, after.undecided))}
    sql = f"SELECT * FROM ({_EVENTS.format_map(bounds)}) WHERE {condition}"
    if last is not None:
        sql = f"SELECT * FROM ({sql} ORDER BY time DESC, stage DESC, id DESC, key DESC LIMIT ?)"
        parameters.append(last)
    async for rows in reader.batches(f"{sql} ORDER BY time, stage, id, key", parameters):
        yield [
            AuditEvent(time, action, name, from_key(key) if isinstance(key, bytes) else key, *rest)
            for time, _stage, _id, action, name, key, *rest in rows
        ]


def _condition(wanted: Filter) -> tuple[str, list[object]]:
    tests: dict[str, object] = {
        "time >= ?": wanted.since,
        "time <= ?": wanted.until,
        "actor = ?": wanted.actor,
        "source = ?": wanted.source,
        "action = ?": wanted.action,
        "list = ?": wanted.list,
    }
    clauses = [clause for clause, value in tests.items() if value is not None]
    parameters = [tests[clause] for clause in clauses]
    if isinstance(target := wanted.target, Network):
        around = [target.widened(length).key for length in range(target.length)]
        clauses.append(f"(key BETWEEN ? AND ? OR key IN ({','.join('?' * len(around))}))")
        parameters += [*key_range(target), *around]
    elif target:
        clauses.append("key = ?")
        parameters.append(target.key)
    return " AND ".join(clauses) or "1", parameters
