"""The records that secondaries are given, with their recent versions, in a file for each zone.

The file is a cache: without it the next transfer is a full one. It is not opened through
aiosqlite, because laying out one change reads many single rows, and a hop to a thread costs ten
times what such a read does. Callers run `commit` and the reads of a `Snapshot` in a thread.
"""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from dnsbl_server.records import SOA, Record
from dnsbl_server.store.journal import Position

_LAYOUT = 1
_SCHEMA = f"""
BEGIN;
-- `part` names the tree that a row is in (see zonegen).
CREATE TABLE names (part BLOB, key BLOB, content BLOB, PRIMARY KEY (part, key)) WITHOUT ROWID;
-- What each name held before a version changed it.
CREATE TABLE changes (
    version INTEGER, part BLOB, key BLOB, old BLOB, PRIMARY KEY (version, part, key)
) WITHOUT ROWID;
-- `changes` counts those of all versions up to this one.
CREATE TABLE versions (
    id INTEGER PRIMARY KEY, serial INTEGER, ttl INTEGER, soa BLOB, names INTEGER, changes INTEGER
);
CREATE INDEX versions_by_serial ON versions (serial);
-- One row: what the newest version was made from.
CREATE TABLE source (inputs TEXT, epoch TEXT, seq INTEGER, time INTEGER);
PRAGMA user_version = {_LAYOUT};
COMMIT;
"""
_VERSION = "SELECT id, serial, ttl, soa, names, changes FROM versions"
_ROWS_PER_BATCH = 1000
Batches = Iterator[list[Any]]


class Version(NamedTuple):
    id: int
    serial: int
    soa: Record
    names: int
    changes: int


class Basis(NamedTuple):
    """What the newest version was made from."""

    inputs: str  # the digest of the zone's settings and list files
    position: Position  # in the journal


class Snapshot:
    """The newest version, which stays as it is while later ones are written."""

    def __init__(self, path: Path) -> None:
        self._connection = _connect(path, "rw")
        self._connection.execute("BEGIN")

    def version(self, serial: int | None = None) -> Version | None:
        return _version(self._connection, serial)

    def names(self) -> Batches:
        """Rows of tree, key and content."""
        return self._batches("SELECT part, key, content FROM names")

    def changes_since(self, old: Version) -> Batches:
        """Rows of tree, key, the content then and the content now."""
        return self._batches(
            "SELECT part, key, old, coalesce(content, x'') FROM"
            " (SELECT part, key, old, min(version) FROM changes WHERE version > ? GROUP BY 1, 2)"
            " LEFT JOIN names USING (part, key)",
            old.id,
        )

    def latest_changes(self, limit: int) -> list[tuple[bytes, bytes, bytes, bytes]]:
        """Some rows like those of `changes_since`, from the last version that changed any.

        Names that exist come first. Without any history, the rows are some that exist.
        """
        execute = self._connection.execute
        changed = execute(
            "SELECT part, key, old, coalesce(content, x'') FROM changes"
            " LEFT JOIN names USING (part, key) WHERE version = (SELECT max(version) FROM changes)"
            " ORDER BY content IS NULL LIMIT ?",
            (limit,),
        ).fetchall()
        sql = "SELECT part, key, x'', content FROM names LIMIT ?"
        return changed or execute(sql, (limit,)).fetchall()

    def close(self) -> None:
        self._connection.close()

    def _batches(self, sql: str, *parameters: object) -> Batches:
        cursor = self._connection.execute(sql, parameters)
        while rows := cursor.fetchmany(_ROWS_PER_BATCH):
            yield rows


class Draft:
    """The one writer. Nothing that it writes is seen before `commit`."""

    def __init__(self, path: Path, kept_changes: int) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            discard(path)  # a log without its database
        self._kept, self._connection = kept_changes, _connect(path, "rwc")
        try:
            layout = self._connection.execute("PRAGMA user_version").fetchone()[0]
            if layout not in (0, _LAYOUT):
                raise sqlite3.DatabaseError("made by another version")
            self._connection.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -16000;"
                f" PRAGMA journal_size_limit = 16777216; {'' if layout else _SCHEMA}"
            )
            self.version = _version(self._connection)
            self.basis: Basis | None = None
            for inputs, *position in self._connection.execute("SELECT * FROM source").fetchall():
                self.basis = Basis(inputs, Position(*position))
        except sqlite3.Error:
            self._connection.close()
            raise
        self.names = self.version.names if self.version else 0
        self._writes = 0

    def begin(self) -> None:
        self._connection.execute("BEGIN IMMEDIATE")
        self._writes = 0

    def trees(self) -> list[bytes]:
        return [tree for (tree,) in self._connection.execute("SELECT DISTINCT part FROM names")]

    def rows(self, tree: bytes, start: bytes, end: bytes, limit: int) -> list[tuple[bytes, bytes]]:
        """The keys and contents from `start` up to `end`."""
        return self._connection.execute(
            "SELECT key, content FROM names WHERE part = ? AND key >= ? AND key < ?"
            " ORDER BY key LIMIT ?",
            (tree, start, end, limit),
        ).fetchall()

    def write(self, tree: bytes, changes: Sequence[tuple[bytes, bytes, bytes]]) -> None:
        """Takes each key with its old and its new content. An empty content is no row."""
        self._writes += len(changes)
        self.names += sum(bool(new) - bool(old) for _, old, new in changes)
        if self._keeps_history:
            self._many(
                "INSERT OR IGNORE INTO changes VALUES (?, ?, ?, ?)",
                [(self._next_id, tree, key, old) for key, old, _ in changes],
            )
        self._many(
            "DELETE FROM names WHERE part = ? AND key = ?",
            [(tree, key) for key, _, new in changes if not new],
        )
        self._many(
            "INSERT OR REPLACE INTO names VALUES (?, ?, ?)",
            [(tree, key, new) for key, _, new in changes if new],
        )

    def count_changes(self) -> int:
        """How many names differ from the newest version."""
        if not self._keeps_history:
            return self._writes
        self._connection.execute(
            "DELETE FROM changes AS c WHERE version = ? AND old ="
            " coalesce((SELECT content FROM names WHERE part = c.part AND key = c.key), x'')",
            (self._next_id,),
        )
        sql = "SELECT count(*) FROM changes WHERE version = ?"
        return int(self._connection.execute(sql, (self._next_id,)).fetchone()[0])

    def add_version(self, serial: int, soa: Record, changes: int) -> None:
        """Also forgets the oldest versions, keeping what `kept_changes` allows."""
        execute = self._connection.execute
        total = max(changes, 1) + (self.version.changes if self.version else 0)
        execute(
            "INSERT INTO versions VALUES (?, ?, ?, ?, ?, ?)",
            (self._next_id, serial, soa.ttl, soa.rdata, self.names, total),
        )
        floor = total - self._kept if self._keeps_history else total
        (oldest,) = execute(
            "SELECT id FROM versions WHERE changes >= ? ORDER BY id LIMIT 1", (floor,)
        ).fetchone()
        execute("DELETE FROM versions WHERE id < ?", (oldest,))
        execute("DELETE FROM changes WHERE version <= ?", (oldest,))

    def commit(self, inputs: str, position: Position) -> None:
        self._connection.execute("DELETE FROM source")
        self._connection.execute("INSERT INTO source VALUES (?, ?, ?, ?)", (inputs, *position))
        self._connection.commit()
        self.version, self.basis = _version(self._connection), Basis(inputs, position)

    def close(self) -> None:
        self._connection.close()

    @property
    def _keeps_history(self) -> bool:
        return self.version is not None and self._writes <= self._kept

    @property
    def _next_id(self) -> int:
        return self.version.id + 1 if self.version else 1

    def _many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        if rows:
            self._connection.executemany(sql, rows)


def path_of(cache: Path, zone: str) -> Path:
    return cache / "zones" / f"{zone}.db"


def discard(path: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        path.with_name(path.name + suffix).unlink(missing_ok=True)


def is_damage(error: Exception) -> bool:
    """As opposed to a full disk or a lock, which making the file again would not cure."""
    return type(error) is sqlite3.DatabaseError


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, timeout=1, isolation_level=None, check_same_thread=False)


def _version(connection: sqlite3.Connection, serial: int | None = None) -> Version | None:
    where, parameters = ("", ()) if serial is None else ("WHERE serial = ?", (serial,))
    with closing(connection.execute(f"{_VERSION} {where} ORDER BY id DESC", parameters)) as cursor:
        row = cursor.fetchone()
    if row is None:
        return None
    number, serial, ttl, soa, names, changes = row
    return Version(number, serial, Record(SOA, ttl, soa), names, changes)
