"""How far each followed log source has been read, and how it is doing."""

from collections.abc import Collection
from typing import NamedTuple

from dnsbl_server.store.database import Reader, Transaction

HEARTBEAT_SECONDS = 10


class SourceState(NamedTuple):
    name: str  # a file's path, `journal` or `syslog`
    position: str | None = None  # only the source can read it
    sessions: str = ""  # what the parser remembers between lines
    heartbeat: int | None = None  # None after a clean stop
    lines: int = 0
    understood: int = 0  # lines written by a mail server that we know
    offences: int = 0
    last_line: int | None = None  # the time stamp of the last line read
    lag: int | None = None  # seconds from that stamp until the line was dealt with
    problem: str = ""  # why the source cannot be read now

    def is_alive(self, now: int) -> bool:
        """Whether an ingester is following it."""
        return self.heartbeat is not None and abs(now - self.heartbeat) <= 6 * HEARTBEAT_SECONDS


_COLUMNS = ", ".join(SourceState._fields)


async def status(reader: Reader, names: Collection[str]) -> list[SourceState]:
    """The state of each named source; a blank one if it was never followed."""
    rows = await reader.rows_in(f"SELECT {_COLUMNS} FROM sources WHERE name IN ({{keys}})", names)
    known = {row[0]: SourceState._make(row) for row in rows}
    return [known.get(name, SourceState(name)) for name in names]


async def put(transaction: Transaction, state: SourceState) -> None:
    await transaction.insert(f"INSERT OR REPLACE INTO sources ({_COLUMNS})", [state])
