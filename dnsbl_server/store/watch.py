"""Sleeps until any process commits.

SQLite writes its log some time before a commit becomes visible, so that write cannot serve as the
signal. Instead a writer touches the log once it has committed (`database.ring`), and inotify tells
all who wait. Other writers, such as an older release or the sqlite3 shell, are noticed when they
close the database, or at the latest by a slow poll.
"""

import math
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dnsbl_server.filewatch import CLOSED, TOUCHED, FileWatch
from dnsbl_server.store import migrations
from dnsbl_server.store.database import Parameters, Reader, Row, StoreError, explained


class _DirectReader(Reader):
    """Has no `batches`: it is for a few rows."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._direct = connection

    async def rows(self, sql: str, parameters: Parameters = ()) -> list[Row]:
        return self._direct.execute(sql, parameters).fetchall()


class CommitWatch:
    """Asks SQLite directly, never waiting for a lock: a hop to a thread costs ten times more.

    Make it, read what you need, `await wait()`, read again, and so on. Make a new one after a
    StoreError, together with the new store.
    """

    def __init__(self, path: Path) -> None:
        self._path, real = path, path.resolve()
        with explained(path):
            self._connection = sqlite3.connect(
                f"{real.as_uri()}?mode=rw", uri=True, timeout=0, isolation_level=None
            )
        self._names = [str(path), f"{real}-shm"]
        self._files = FileWatch([path, Path(f"{real}-wal")], TOUCHED | CLOSED)
        self._state: object = None
        self._is_woken = self._has_news = False
        self.changed()

    async def wait(
        self, timeout: float | None = None, until: Callable[[], bool] = lambda: False
    ) -> bool:
        """True once there has been a commit since the last call; False after `timeout` or `wake`.

        It is also True when in doubt, as when the file has been replaced: reading will tell why.
        `until` is asked with each slow poll, and ends the wait as a time-out would.
        """

        def poll() -> bool:
            self._has_news |= self.changed()
            self._is_woken |= until()
            return self._has_news or self._is_woken

        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            is_stirred = await self._files.wait(deadline - time.monotonic(), poll)
            changed, woken = self.changed() or self._has_news, self._is_woken
            self._has_news = self._is_woken = False
            if changed or woken or not is_stirred or time.monotonic() >= deadline:
                return changed

    def wake(self) -> None:
        """Ends the present wait, or else the next one."""
        self._is_woken = True
        self._files.wake()

    def changed(self) -> bool:
        """What `wait` says, without waiting."""
        try:
            version = self._connection.execute("PRAGMA data_version").fetchall()
            state = version, [os.stat(name).st_ino for name in self._names]
        except (sqlite3.Error, OSError):
            return True
        changed, self._state = state != self._state, state
        return changed

    @contextmanager
    def read(self) -> Iterator[Reader]:
        """A snapshot that is read in this thread, for a few rows that were just written.

        Raises StoreError rather than wait for anything. Then read in the ordinary way.
        """
        with explained(self._path):
            try:
                self._connection.execute("BEGIN")
                ((version,),) = self._connection.execute("PRAGMA user_version").fetchall()
                if version != migrations.latest_version():
                    raise StoreError(f"{self._path}: another release has migrated it")
                yield _DirectReader(self._connection)
            finally:
                self._connection.rollback()

    def close(self) -> None:
        self._files.close()
        self._connection.close()
