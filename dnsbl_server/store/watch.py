"""Notices other processes' commits, cheaply enough to ask a hundred times a second."""

import sqlite3
from pathlib import Path

from dnsbl_server.store.database import explained


class CommitWatch:
    """Asks SQLite directly, never waiting for a lock: a hop to a thread costs ten times more."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with explained(path):
            self._connection = sqlite3.connect(
                f"{path.absolute().as_uri()}?mode=rw", uri=True, timeout=0, isolation_level=None
            )
        self._version: object = None

    def changed(self) -> bool:
        """True the first time, after any commit since the last call, and when in doubt."""
        try:
            version = self._connection.execute("PRAGMA data_version").fetchall()
        except sqlite3.Error:
            return True
        changed, self._version = version != self._version, version
        return changed

    def close(self) -> None:
        self._connection.close()
