"""Sleeps until any process commits.

SQLite writes its log some time before a commit becomes visible, so that write cannot serve as the
signal. Instead a writer touches the log once it has committed (`database.ring`), and inotify tells
all who wait. Other writers, such as an older release or the sqlite3 shell, are noticed when they
close the database, or at the latest by a slow poll.
"""

import os
import sqlite3
import time
from pathlib import Path

from dnsbl_server.filewatch import CLOSED, TOUCHED, FileWatch
from dnsbl_server.store.database import explained

POLL_SECONDS = 2


class CommitWatch:
    """Asks SQLite directly, never waiting for a lock: a hop to a thread costs ten times more.

    Make it, read what you need, `await wait()`, read again, and so on. Make a new one after a
    StoreError, together with the new store.
    """

    def __init__(self, path: Path) -> None:
        real = path.resolve()
        with explained(path):
            self._connection = sqlite3.connect(
                f"{real.as_uri()}?mode=rw", uri=True, timeout=0, isolation_level=None
            )
        self._names = [str(path), f"{real}-shm"]
        self._files = FileWatch([path, Path(f"{real}-wal")], TOUCHED | CLOSED)
        self._state: object = None
        self._is_woken = False
        self.changed()

    async def wait(self, timeout: float | None = None) -> bool:
        """True once there has been a commit since the last call; False after `timeout` or `wake`.

        It is also True when in doubt, as when the file has been replaced: reading will tell why.
        """
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            now = time.monotonic()
            await self._files.wait(min(deadline - now, POLL_SECONDS - now % POLL_SECONDS))
            woken, self._is_woken = self._is_woken, False
            if (changed := self.changed()) or woken or time.monotonic() >= deadline:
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

    def close(self) -> None:
        self._files.close()
        self._connection.close()
