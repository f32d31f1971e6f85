"""Opens the database and hands out snapshots and transactions.

SQLite has one write lock and no queue for it: a writer must ask at a moment when it is free.
So ours ask every few milliseconds, and one that commits transaction after transaction steps aside
for longer than that, several times a second. Long work is fair if its transactions are short.
"""

import asyncio
import os
import sqlite3
import time
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, cast

import aiosqlite

from dnsbl_server.errors import DnsblError
from dnsbl_server.store import disk, migrations
from dnsbl_server.store.served import is_served

Row = tuple[Any, ...]
Parameters = Sequence[object] | Mapping[str, object]

OLDEST_SQLITE = (3, 34)
LOCK_WAIT_SECONDS = 30
_ASK_MILLISECONDS = 8  # within which SQLite asks for the lock four times
_TURN_SECONDS = 0.2
_ASIDE_SECONDS = 0.012
_KEYS_PER_STATEMENT = 900
_ROWS_PER_STATEMENT = 500
_CAUSES = {
    sqlite3.SQLITE_BUSY: "another process keeps the database locked",
    sqlite3.SQLITE_FULL: "the disk is full, so a change was not saved",
    sqlite3.SQLITE_CORRUPT: "the database is damaged; restore a backup",
    sqlite3.SQLITE_NOTADB: "the file is damaged or is not a database",
    sqlite3.SQLITE_CANTOPEN: "cannot open it; check the directory and its permissions",
    sqlite3.SQLITE_READONLY: "no permission to write the database and its directory",
}


class StoreError(DnsblError):
    """The database cannot be used now. A transaction that raises this changed nothing."""


class Reader:
    """One consistent snapshot of the database."""

    def __init__(self, connection: aiosqlite.Connection) -> None:
        self._connection = connection

    async def rows(self, sql: str, parameters: Parameters = ()) -> list[Row]:
        return cast(list[Row], await self._connection.execute_fetchall(sql, parameters))

    async def row(self, sql: str, parameters: Parameters = ()) -> Row | None:
        return next(iter(await self.rows(sql, parameters)), None)

    async def value(self, sql: str, parameters: Parameters = ()) -> Any:
        row = await self.row(sql, parameters)
        return row[0] if row else None

    async def rows_in(self, sql: str, keys: Iterable[object], *leading: object) -> list[Row]:
        """Runs `... IN ({keys})` for any number of keys, whose parameters follow `leading`."""
        wanted, found = list(keys), []
        for start in range(0, len(wanted), _KEYS_PER_STATEMENT):
            some = wanted[start : start + _KEYS_PER_STATEMENT]
            statement = sql.replace("{keys}", ",".join("?" * len(some)))
            found += await self.rows(statement, (*leading, *some))
        return found

    async def batches(
        self, sql: str, parameters: Parameters = (), size: int = 2000
    ) -> AsyncIterator[list[Row]]:
        """A result of any length, in flat memory."""
        cursor = await self._connection.execute(sql, parameters)
        try:
            while batch := await cursor.fetchmany(size):
                yield cast(list[Row], batch)
        finally:
            # A reader that gave up early may have closed the store by now.
            with suppress(ValueError, sqlite3.ProgrammingError):
                await cursor.close()


class Transaction(Reader):
    """Changes that are committed together or not at all. `now` is the time history gives them."""

    def __init__(self, connection: aiosqlite.Connection, now: int) -> None:
        super().__init__(connection)
        self.now = now
        self.requests_filed: dict[object, int] = {}  # the number of each, by what it asks for

    async def execute(self, sql: str, parameters: Parameters = ()) -> None:
        await self.rows(sql, parameters)

    async def execute_many(self, sql: str, rows: Iterable[Parameters]) -> None:
        if rows := list(rows):
            await self._connection.executemany(sql, rows)

    async def insert(self, head: str, rows: Sequence[Sequence[object]]) -> None:
        """Runs `head`, such as `INSERT INTO t (a, b)`, with the rows as its values.

        Many rows go into each statement, which costs about half of what one at a time does.
        """
        if not rows:
            return
        one = f"({','.join('?' * len(rows[0]))})"
        whole = len(rows) - len(rows) % _ROWS_PER_STATEMENT
        await self.execute_many(
            f"{head} VALUES {','.join([one] * _ROWS_PER_STATEMENT)}",
            (
                _parameters(rows[start : start + _ROWS_PER_STATEMENT])
                for start in range(0, whole, _ROWS_PER_STATEMENT)
            ),
        )
        await self.execute_many(f"{head} VALUES {one}", rows[whole:])


def _parameters(rows: Sequence[Sequence[object]]) -> list[object]:
    """sqlite3 binds a bytearray at once, but searches for a way to adapt each bytes value."""
    values, width = list(chain.from_iterable(rows)), len(rows[0])
    for column, first in enumerate(rows[0]):
        if isinstance(first, bytes):
            values[column::width] = [
                bytearray(value) if isinstance(value, bytes) else value
                for value in values[column::width]
            ]
    return values


class Store:
    """One connection. Tasks may share it; their snapshots and transactions take turns."""

    def __init__(
        self, path: Path, connection: aiosqlite.Connection, *, is_shared: bool = True
    ) -> None:
        self.path = path
        self._is_shared = is_shared  # with other processes, as a scratch copy is not
        self._connection = connection
        self._turn = asyncio.Lock()
        self._shared_memory = f"{path.resolve()}-shm"
        self._identity = self._files()
        self.patience: float = LOCK_WAIT_SECONDS  # how long a transaction waits for the lock
        self._held = 0.0  # seconds with the lock since it was last left free
        self._released_at = 0.0

    @asynccontextmanager
    async def read(self) -> AsyncIterator[Reader]:
        async with self._begun(partial(self._connection.execute_fetchall, "BEGIN")):
            yield Reader(self._connection)

    @asynccontextmanager
    async def write(self, now: int | None = None) -> AsyncIterator[Transaction]:
        began = None
        try:
            async with self._begun(self._lock):
                began, changes = time.monotonic(), self._connection.total_changes
                yield Transaction(self._connection, int(time.time()) if now is None else now)
                has_changed = self._connection.total_changes != changes
            if has_changed and self._is_shared:
                ring(self.path)
        finally:
            if began:
                self._released_at = time.monotonic()
                self._held += self._released_at - began

    @asynccontextmanager
    async def scratch_copy(self) -> AsyncIterator["Store"]:
        """A snapshot to try changes on. Its file has no name, so it cannot be left behind."""
        with explained(self.path):
            copy = await aiosqlite.connect("", isolation_level=None)
        try:
            try:
                await self._connection.backup(copy)
            except sqlite3.Error as error:
                raise StoreError(
                    f"{self.path}: cannot copy it to the temporary directory, $TMPDIR ({error})"
                ) from None
            await copy.executescript("PRAGMA cache_size = -64000")
            yield Store(self.path, copy, is_shared=False)
        finally:
            await copy.close()

    async def compact(self) -> None:
        """Writes the file afresh, so that it holds nothing that was deleted. Writers wait."""
        async with self._turn:
            with explained(self.path):
                await self._asking("VACUUM")

    async def checkpoint(self) -> None:
        """Copies the -wal file back now. Else SQLite does so inside some later commit."""
        async with self._turn:
            with explained(self.path):
                await self._connection.execute_fetchall("PRAGMA wal_checkpoint(PASSIVE)")

    async def empty_wal(self) -> bool:
        """Old pages stay in the -wal file until it is emptied. False if a reader is using them."""
        await self.checkpoint()  # which holds nobody up
        async with self._turn:
            with explained(self.path):
                await self._connection.execute_fetchall("PRAGMA busy_timeout = 50")
                try:
                    is_busy = await Reader(self._connection).value(
                        "PRAGMA wal_checkpoint(TRUNCATE)"
                    )
                finally:
                    await self._connection.execute_fetchall(_wait_long())
        return not is_busy

    def is_replaced(self) -> bool:
        """Whether the file was removed or another took its name. Such a store must be reopened."""
        return self._files() != self._identity

    def _files(self) -> tuple[int, int] | None:
        """Without the same -shm file, processes no longer see each other's commits."""
        try:
            return self.path.stat().st_ino, os.stat(self._shared_memory).st_ino
        except OSError:
            return None

    async def _lock(self) -> None:
        free = time.monotonic() - self._released_at
        if free >= _ASIDE_SECONDS or self._held > _TURN_SECONDS:
            self._held = 0
            if free < _ASIDE_SECONDS:
                await asyncio.sleep(_ASIDE_SECONDS - free)
        await self._asking("BEGIN IMMEDIATE")

    async def _asking(self, statement: str) -> None:
        """Runs a statement that needs the write lock. Left alone, SQLite asks ever more rarely."""
        deadline = time.monotonic() + self.patience
        script = f"PRAGMA busy_timeout = {_ASK_MILLISECONDS}; {statement}; {_wait_long()}"
        while True:
            try:
                await self._connection.executescript(script)
                return
            except sqlite3.OperationalError as error:
                if not _is_busy(error) or time.monotonic() > deadline:
                    await self._connection.execute_fetchall(_wait_long())
                    raise

    @asynccontextmanager
    async def _begun(self, begin: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
        async with self._turn:
            if self.is_replaced():
                raise StoreError(f"{self.path}: the database was replaced or removed")
            with explained(self.path):
                try:
                    await begin()
                    # A newer release may have migrated it since it was opened.
                    version = await Reader(self._connection).value("PRAGMA user_version")
                    _refuse_newer(self.path, version)
                    yield
                    await self._connection.commit()
                except BaseException:
                    with suppress(sqlite3.Error):
                        await self._connection.rollback()
                    raise


def ring(database: Path) -> None:
    """Wakes those who wait for a commit: see watch.py."""
    with suppress(OSError):
        os.utime(f"{os.path.realpath(database)}-wal")


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns SQLite's errors into a StoreError that says what to do."""
    try:
        yield
    except sqlite3.ProgrammingError:
        raise
    except sqlite3.DatabaseError as error:
        cause = _cause(path, getattr(error, "sqlite_errorcode", 0) & 0xFF)
        raise StoreError(f"{path}: {cause} ({error})" if cause else f"{path}: {error}") from None


def _cause(path: Path, code: int) -> str | None:
    """SQLite has several words for a file that cannot be written, and none says why."""
    if code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
        if problem := disk.ownership_problem(path):
            return f"{problem}; `sudo dnsbl doctor` says how to mend that"
        if disk.is_full(path):
            code = sqlite3.SQLITE_FULL
    return _CAUSES.get(code)


def _is_busy(error: sqlite3.OperationalError) -> bool:
    return error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY


def _wait_long() -> str:
    return f"PRAGMA busy_timeout = {int(LOCK_WAIT_SECONDS * 1000)}"


@asynccontextmanager
async def open_store(path: Path, *, create: bool = True) -> AsyncIterator[Store]:
    """Opens the database, creating it or bringing it to this version's schema as needed."""
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise DnsblError(
            f"this Python has SQLite {sqlite3.sqlite_version};"
            f" dnsbl-server needs {'.'.join(map(str, OLDEST_SQLITE))} or later"
        )
    try:
        if not (path.exists() and path.stat().st_size):
            if not create or is_served(path):
                raise StoreError(
                    f"{path}: the database is missing or empty; put it back or run `dnsbl restore`"
                    " (to start a new one, stop the server first)"
                )
            disk.create(path)
    except OSError as error:
        raise StoreError(f"{path}: {error.strerror}") from None
    with explained(path):
        connection = await aiosqlite.connect(path, timeout=LOCK_WAIT_SECONDS, isolation_level=None)
    try:
        with explained(path):
            version = await _schema_version(Reader(connection), path)
            await _use_wal(connection)
            await connection.executescript(
                "PRAGMA synchronous = FULL; PRAGMA cache_size = -16000; PRAGMA secure_delete = ON;"
                " PRAGMA journal_size_limit = 67108864; PRAGMA user_version"
            )
        store = Store(path, connection)  # now that a read has made the -shm file
        if version < migrations.latest_version():
            async with store.write() as transaction:
                # Read again under the lock: another process may have got there first.
                version = await _schema_version(transaction, path)
                for statement in migrations.statements_after(version):
                    await transaction.execute(statement)
        yield store
    finally:
        await connection.close()
        disk.hand_over_cache(path)


async def _schema_version(reader: Reader, path: Path) -> int:
    ((application, version, tables),) = await reader.rows(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)"
        " FROM pragma_application_id, pragma_user_version"
    )
    if tables and application != migrations.APPLICATION_ID:
        raise StoreError(f"{path}: this is another program's database")
    _refuse_newer(path, version)
    return int(version)


def _refuse_newer(path: Path, version: int) -> None:
    if version > migrations.latest_version():
        raise StoreError(
            f"{path}: written by a newer dnsbl-server (schema {version};"
            f" this one reads up to {migrations.latest_version()}); upgrade to open it"
        )


async def _use_wal(connection: aiosqlite.Connection) -> None:
    """SQLite does not wait for a lock when it changes the journal mode, so we do."""
    deadline = time.monotonic() + LOCK_WAIT_SECONDS
    while True:
        try:
            await connection.execute_fetchall("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if not _is_busy(error) or time.monotonic() > deadline:
                raise
        await asyncio.sleep(0.01)
