"""Tells a database that has gone missing under a running server from one not made yet.

An empty one made in its place would be followed, and would delist everyone.
"""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dnsbl_server.config import cache_of


@contextmanager
def served(database: Path) -> Iterator[None]:
    """Marks the database as being served. A server that cannot write the mark goes without."""
    mark = _mark(database)
    try:
        mark.parent.mkdir(exist_ok=True)
        mark.touch()
    except OSError:
        yield
        return
    with mark.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        yield


def is_served(database: Path) -> bool:
    with suppress(FileNotFoundError, PermissionError), _mark(database).open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _mark(database: Path) -> Path:
    return cache_of(database) / "served.lock"
