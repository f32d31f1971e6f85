"""The mark by which other processes know that a server is following a database."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dnsbl_server.config import cache_of
from dnsbl_server.store import disk


@contextmanager
def served(database: Path) -> Iterator[None]:
    """Marks the database as being served. A server that cannot write the mark goes without.

    The mark tells a database that has gone missing under a running server from one not made yet.
    An empty one made in its place would be followed, and would delist everyone.
    """
    mark = _mark(database)
    try:
        mark.parent.mkdir(exist_ok=True)
        descriptor = os.open(mark, os.O_RDONLY | os.O_CREAT, 0o644)
    except OSError:
        descriptor = None
    try:
        if descriptor is not None:
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)
        disk.hand_over_cache(database)


def is_served(database: Path) -> bool:
    with suppress(FileNotFoundError, PermissionError), _mark(database).open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _mark(database: Path) -> Path:
    return cache_of(database) / "served.lock"
