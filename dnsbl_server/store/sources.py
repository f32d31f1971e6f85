"""How far each followed log source has been read, and how it is doing.

An ingester that cannot commit cannot say so in the database. It says so in the file that it keeps
locked while it follows the source.
"""

import fcntl
import hashlib
import json
import os
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.store import disk
from dnsbl_server.store.database import Reader, Transaction

HEARTBEAT_SECONDS = 20
# Why lines did not reach the parser. It has reasons of its own for those that it cannot read.
LOSSES = {
    "gap": "a stretch of the log was gone before it could be read",
    "long": "the line is too long",
    "dropped": "the syslog listener had to drop it",
    "sender": "its sender is not in syslog_senders",
}
_NOTE_BYTES = 1024


class Skips(NamedTuple):
    times: int
    last: int  # when it last happened


class SourceState(NamedTuple):
    name: str  # a file's path, a glob, `journal` or `syslog`
    position: str | None = None  # only the source can read it
    sessions: str = ""  # what the parser remembers between lines
    heartbeat: int | None = None  # None after a clean stop
    lines: int = 0
    understood: int = 0  # lines written by a mail server that we know
    offences: int = 0
    last_line: int | None = None  # the time stamp of the last line read
    lag: int | None = None  # seconds from that stamp until the line was dealt with
    problem: str = ""  # why the source cannot be read now
    skipped: Mapping[str, Skips] = MappingProxyType({})  # by reason
    stuck: str = ""  # why its ingester, though running, cannot commit; not stored

    def is_alive(self, now: int) -> bool:
        """Whether an ingester is following it."""
        return self.heartbeat is not None and abs(now - self.heartbeat) <= 3 * HEARTBEAT_SECONDS

    def having_skipped(self, reason: str, times: int, now: int) -> "SourceState":
        earlier = self.skipped[reason].times if reason in self.skipped else 0
        return self._replace(skipped={**self.skipped, reason: Skips(earlier + times, now)})


_FIELDS = [name for name in SourceState._fields if name not in ("skipped", "stuck")]
_COLUMNS = ", ".join([*_FIELDS, "skipped"])


async def status(reader: Reader, names: Collection[str]) -> list[SourceState]:
    """The stored state of each named source; a blank one if it was never followed."""
    known = {}
    for name, *columns, skipped in await reader.rows_in(
        f"SELECT {_COLUMNS} FROM sources WHERE name IN ({{keys}})", names
    ):
        skips = {reason: Skips(*pair) for reason, pair in json.loads(skipped or "{}").items()}
        known[name] = SourceState(name, *columns)._replace(skipped=skips)
    return [known.get(name, SourceState(name)) for name in names]


async def current(reader: Reader, config: Config) -> list[SourceState]:
    """The state of each configured source, with what its ingester could not store."""
    states = []
    for state in await status(reader, config.ingest.sources):
        if stuck := trouble_of(config, state.name):
            state = state._replace(stuck=stuck, problem=f"the ingester cannot commit: {stuck}")
        states.append(state)
    return states


async def put(transaction: Transaction, state: SourceState) -> None:
    row = [*(getattr(state, name) for name in _FIELDS), json.dumps(dict(state.skipped))]
    await transaction.insert(f"INSERT OR REPLACE INTO sources ({_COLUMNS})", [row])


class Claim:
    """Locks a source for this process. The lock goes with the process, however that ends."""

    def __init__(self, config: Config, name: str) -> None:
        path = _lock_of(config, name)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            is_anothers = path.exists() and not os.access(path, os.W_OK)
            mode = os.O_RDONLY if is_anothers else os.O_RDWR | os.O_CREAT
            self._descriptor = os.open(path, mode | os.O_NOFOLLOW, 0o644)
        except OSError as error:
            raise DnsblError(
                f"{path}: {disk.ownership_problem(config.database) or error.strerror}"
            ) from None
        for pause in (0, 0.01, 0.1):  # `trouble_of` holds it for a moment
            time.sleep(pause)
            with suppress(BlockingIOError):
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self.note("")  # which takes the room that a full disk will not give later
                return
        self.close()
        raise DnsblError(f"{name}: another ingester is already following it")

    def note(self, trouble: str) -> None:
        with suppress(OSError):
            os.pwrite(self._descriptor, os.fsencode(trouble).ljust(_NOTE_BYTES)[:_NOTE_BYTES], 0)

    def close(self) -> None:
        os.close(self._descriptor)


def trouble_of(config: Config, name: str) -> str | None:
    """What keeps the source's ingester from committing; None if no ingester has the source."""
    with suppress(OSError), _lock_of(config, name).open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return file.read(_NOTE_BYTES).decode(errors="replace").strip()
    return None


def _lock_of(config: Config, name: str) -> Path:
    return config.cache / f"monitor-{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}.lock"
