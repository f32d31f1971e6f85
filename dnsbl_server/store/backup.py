"""Copies the database out, and back in, while other processes use it."""

import os
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from dnsbl_server.model import ALLOW, ALWAYS_LISTED, LOCAL, Change, Listing
from dnsbl_server.store import journal, listings, migrations
from dnsbl_server.store.database import (
    LOCK_WAIT_SECONDS,
    StoreError,
    Transaction,
    explained,
    open_store,
    ring,
)
from dnsbl_server.targets import Asn, Network, network_from_key

COMPANIONS = ("-wal", "-shm", "-journal")  # what SQLite keeps beside a database
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
# Serials never go back (RFC 1982), and a secondary zone's records belong with its serial.
_KEEP_ZONES = """
BEGIN;
CREATE TEMP TABLE newer AS SELECT l.* FROM live.zone_states l LEFT JOIN main.zone_states b
 USING (zone) WHERE b.zone IS NULL OR (l.serial - b.serial) & 0xFFFFFFFF < 0x80000000;
INSERT OR REPLACE INTO main.zone_states SELECT * FROM newer;
DELETE FROM main.records WHERE zone IN (SELECT zone FROM newer);
INSERT INTO main.records SELECT * FROM live.records WHERE zone IN (SELECT zone FROM newer);
COMMIT;
"""


def save(database: Path, target: Path) -> None:
    """Writes a checked snapshot, as one file. It takes the target's place only when whole."""
    with _draft_beside(target) as draft:
        _copy(database, draft)
        _check(draft, database)
        _publish(draft, target)


def is_ours(path: Path) -> bool:
    with suppress(sqlite3.Error), _connect(path, "ro") as connection:
        return int(_pragma(connection, "application_id")) == migrations.APPLICATION_ID
    return False


def damage_in(path: Path) -> str:
    """The first fault that a quick check finds; empty if none."""
    with explained(path), _connect(path, "rw") as connection:
        return str(_pragma(connection, "quick_check(1)")).removesuffix("ok")


class Reprieves(NamedTuple):
    """What has spared addresses since a backup, as the live database has it."""

    ended: list[Listing]  # in `local`; the backup still lists them
    allowed: list[Listing]  # the backup does not allow them
    networks: dict[Asn, list[Network]]  # of the ASes among the allowed


def check(source: Path) -> None:
    """Raises StoreError unless the file could be restored."""
    _require_file(source)
    _check(source, source)


def reprieves_since(source: Path, database: Path) -> Reprieves | None:
    """None if either file cannot be read."""
    now, active = int(time.time()), listings.ACTIVE
    select = f"SELECT {listings.COLUMNS} FROM live.listings WHERE list = ?"
    in_backup = f"(SELECT key FROM main.listings WHERE list = ? AND {active})"
    with suppress(sqlite3.Error), _connect(source, "ro") as both:
        both.execute("ATTACH ? AS live", (_uri(database, "ro"),))
        ended, allowed = (
            [listings.from_row(row) for row in both.execute(sql, (name, now, name, now))]
            for name, sql in (
                (LOCAL, f"{select} AND NOT ({active}) AND key IN {in_backup}"),
                (ALLOW, f"{select} AND {active} AND key NOT IN {in_backup}"),
            )
        )
        sql = "SELECT key FROM live.as_networks WHERE list = ? AND asn = ?"
        networks = {
            asn: [network_from_key(key) for (key,) in both.execute(sql, (ALLOW, asn.key))]
            for asn in (one.target for one in allowed)
            if isinstance(asn, Asn)
        }
        return Reprieves(ended, allowed, networks)
    return None


async def restore(source: Path, database: Path, former: Path, kept: Reprieves | None) -> bool:
    """Gives the database the backup's content. Says whether what it held was kept at `former`."""
    with _draft_beside(database) as draft:
        _copy(source, draft)
        _check(draft, source)
        async with open_store(draft) as store, store.write() as transaction:
            await transaction.execute("UPDATE identity SET epoch = lower(hex(randomblob(16)))")
            if kept:  # in the draft, so that they are not undone for even a moment
                await _keep(transaction, kept)
            # The journal's last row dates the store, and the serial of an untransferred zone.
            await journal.append(transaction, [(LOCAL, ALWAYS_LISTED.key)])
        existed = database.exists()
        if existed:
            with explained(database):
                if _overwrite(draft, database, former):
                    ring(database)
                    return True
        _replace(draft, database, former)
        return existed


async def _keep(transaction: Transaction, kept: Reprieves) -> None:
    changes = [
        Change(action, listing, detail="kept across a restore")
        for action, found in (("delist", kept.ended), ("allow", kept.allowed))
        for listing in found
    ]
    await listings.apply(transaction, changes)
    for asn, networks in kept.networks.items():
        await listings.set_as_networks(transaction, ALLOW, asn, networks)


def _overwrite(draft: Path, database: Path, former: Path) -> bool:
    """One transaction on the live file. False if that is too damaged to be written."""
    is_locked = False

    def after_step(status: int, remaining: int, total: int) -> None:
        """From the first step on, writers wait: what is read of the live file now is final."""
        nonlocal is_locked
        _refuse_busy(database, status)
        if status == sqlite3.SQLITE_OK and not is_locked:
            is_locked = True
            with _draft_beside(former) as copy:
                _copy(database, copy)
                _publish(copy, former)
            _keep_zones(new, database)

    try:
        with _connect(draft, "rw") as new, _connect(database, "rw") as live:
            has_tables = live.execute("SELECT 1 FROM sqlite_schema").fetchone()
            if has_tables and _pragma(live, "application_id") != migrations.APPLICATION_ID:
                raise StoreError(f"{database}: this is another program's database")
            live.execute("PRAGMA journal_mode = WAL")  # in which we can read it while we write
            new.backup(live, pages=_pragma(new, "page_count") // 2, progress=after_step)
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode & 0xFF not in _DAMAGE:
            raise
        return False
    return True


def _keep_zones(new: sqlite3.Connection, database: Path) -> None:
    """SQLite passes what the source's own connection changes on to a backup in progress."""
    try:
        new.execute("ATTACH ? AS live", (_uri(database, "ro"),))
        new.executescript(_KEEP_ZONES)
    except sqlite3.DatabaseError as error:
        new.rollback()
        # Tables that are damaged or missing have no serials to give.
        if error.sqlite_errorcode & 0xFF not in (*_DAMAGE, sqlite3.SQLITE_ERROR):
            raise


def _replace(draft: Path, database: Path, former: Path) -> None:
    """Running processes notice the new file, and open it."""
    if database.exists():
        model = database.stat()
        draft.chmod(model.st_mode & 0o777)
        os.link(database, former)
    else:
        model = database.parent.stat()
        draft.chmod(model.st_mode & 0o660)
    with suppress(PermissionError):
        os.chown(draft, model.st_uid, model.st_gid)
    for suffix in COMPANIONS:
        with suppress(FileNotFoundError):
            if former.exists():
                os.replace(f"{database}{suffix}", f"{former}{suffix}")
            else:
                os.unlink(f"{database}{suffix}")
    _publish(draft, database)


def _copy(source: Path, draft: Path) -> None:
    _require_file(source)
    with explained(source), _connect(source, "ro") as old, _connect(draft, "rw") as new:
        old.backup(new, progress=lambda status, *_: _refuse_busy(source, status))
        new.execute("PRAGMA journal_mode = DELETE")


def _require_file(path: Path) -> None:
    if not path.is_file():
        raise StoreError(f"{path}: {'not a file' if path.exists() else 'no such file'}")


def _refuse_busy(path: Path, status: int) -> None:
    """SQLite has waited for the lock already. Python would go on trying for ever."""
    if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        raise StoreError(f"{path}: another process keeps the database locked")


def _check(draft: Path, origin: Path) -> None:
    with explained(origin), _connect(draft, "ro") as connection:
        if _pragma(connection, "application_id") != migrations.APPLICATION_ID:
            raise StoreError(f"{origin}: not a database of dnsbl-server")
        if _pragma(connection, "user_version") > migrations.latest_version():
            raise StoreError(f"{origin}: written by a newer dnsbl-server; upgrade to use it")
        if (fault := _pragma(connection, "integrity_check(1)")) != "ok":
            raise StoreError(f"{origin}: damaged ({' '.join(fault.split())})")


def _publish(draft: Path, target: Path) -> None:
    _sync(draft)
    draft.replace(target)
    _sync(target.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _draft_beside(path: Path) -> Iterator[Path]:
    """An empty file that only its owner may read: the database quotes mail logs."""
    try:
        descriptor, name = tempfile.mkstemp(".tmp", f".{path.name}.", path.parent)
    except OSError as error:
        raise StoreError(f"{path}: cannot write it: {error.strerror}") from None
    os.close(descriptor)
    try:
        yield Path(name)
    finally:
        for suffix in ("", *COMPANIONS):
            Path(name + suffix).unlink(missing_ok=True)


def _uri(path: Path, mode: str) -> str:
    return f"{path.absolute().as_uri()}?mode={mode}"


def _connect(path: Path, mode: str) -> AbstractContextManager[sqlite3.Connection]:
    return closing(
        sqlite3.connect(_uri(path, mode), LOCK_WAIT_SECONDS, uri=True, isolation_level=None)
    )


def _pragma(connection: sqlite3.Connection, name: str) -> Any:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]
