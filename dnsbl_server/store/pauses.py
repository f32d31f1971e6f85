"""The times during which a cause of rejections banned nobody."""

from collections.abc import Iterable

from dnsbl_server.escalation.outages import LONGEST_SILENCE, PAUSE_SECONDS, Pause
from dnsbl_server.store.database import Reader, Transaction

_SELECT = "SELECT cause, since, renewed, detail, ended, id FROM pauses"


async def of_run(reader: Reader, run: int) -> dict[str, Pause]:
    """The open pauses of one log, by cause."""
    rows = await reader.rows(f"{_SELECT} WHERE ended IS NULL AND run = ?", (run,))
    return {pause.cause: pause for pause in (Pause(*row) for row in rows)}


async def put(transaction: Transaction, run: int, pauses: Iterable[Pause]) -> None:
    await transaction.execute_many(
        "INSERT OR REPLACE INTO pauses VALUES (?, ?, ?, ?, ?, ?, ?)",
        ((p.id, run, p.cause, p.since, p.renewed, p.ended, p.detail) for p in pauses),
    )


async def active(reader: Reader, now: int) -> list[Pause]:
    """Those that hold now. An import, or a log that is no longer followed, cannot end its own."""
    rows = await reader.rows(
        f"{_SELECT} WHERE ended IS NULL AND renewed > ? - iif(run < 0, ?, ?) ORDER BY id",
        (now, PAUSE_SECONDS, LONGEST_SILENCE),
    )
    return [Pause(*row) for row in rows]


async def since(reader: Reader, last: int) -> list[Pause]:
    """Those that began after the one with that id, old logs' included."""
    return [
        Pause(*row) for row in await reader.rows(f"{_SELECT} WHERE id > ? ORDER BY id", (last,))
    ]
