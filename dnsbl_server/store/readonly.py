"""Reads a database that cannot be opened in the ordinary way, because that needs to write.

To read in WAL mode SQLite makes a 32 kB -shm file, and `open_store` may have a migration to do.
On a full disk or in a read-only directory both fail, and a reboot would become an outage. Workers
need only tables that every schema has, so they can do without either.
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import aiosqlite

from dnsbl_server.store import migrations
from dnsbl_server.store.database import Reader, StoreError, explained


@asynccontextmanager
async def read_without_writing(path: Path) -> AsyncIterator[Reader]:
    """One snapshot. If StoreError is raised, even at the end, believe nothing that was read."""
    real, before = path.resolve(), _stamp(path)
    # With `readonly_shm` SQLite indexes the log in memory. Where there is no -shm file to lock,
    # nobody has the database open; if the log is empty too, the main file is the whole of it.
    is_alone = not os.path.exists(f"{real}-shm") and not _size(f"{real}-wal")
    options = "immutable=1" if is_alone else "readonly_shm=1"
    with explained(path):
        async with aiosqlite.connect(
            f"{real.as_uri()}?mode=ro&{options}", uri=True, timeout=1, isolation_level=None
        ) as connection:
            reader = Reader(connection)
            await reader.rows("BEGIN")
            ((application, version),) = await reader.rows(
                "SELECT * FROM pragma_application_id, pragma_user_version"
            )
            is_ours = application == migrations.APPLICATION_ID
            if not (is_ours and 1 <= version <= migrations.latest_version()):
                raise StoreError(f"{path}: not a database that this release can read")
            yield reader
    if is_alone and _stamp(path) != before:
        raise StoreError(f"{path}: it changed while it was read")


def _size(name: str) -> int:
    try:
        return os.stat(name).st_size
    except FileNotFoundError:
        return 0
    except OSError as error:
        raise StoreError(f"{name}: {error.strerror}") from None


def _stamp(path: Path) -> tuple[int, int, int]:
    try:
        status = path.stat()
    except OSError as error:
        raise StoreError(f"{path}: {error.strerror}") from None
    return status.st_ino, status.st_size, status.st_mtime_ns
