"""The files under the store: is there room for them, and may the service write them?

The service's account is taken to be the owner of the database's directory.
"""

import os
import pwd
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dnsbl_server.config import cache_of

# With less room than this, a transaction of ordinary size fails.
FULL_BYTES = 1024**2
_STARTED = time.time() - 1


def free_bytes(path: Path, account: int | None = None) -> int | None:
    """What the account, or else this process, may still write beside `path`; None if unknown."""
    try:
        disk = os.statvfs(path.parent)
    except OSError:
        return None
    is_root = (os.geteuid() if account is None else account) == 0
    if disk.f_files and not (disk.f_ffree if is_root else disk.f_favail):
        return 0  # no inode is left
    return (disk.f_bfree if is_root else disk.f_bavail) * disk.f_frsize if disk.f_blocks else None


def is_full(path: Path, account: int | None = None) -> bool:
    room = free_bytes(path, account)
    return room is not None and room < FULL_BYTES


def service_account(database: Path) -> int:
    try:
        return database.parent.stat().st_uid or os.geteuid()
    except OSError:
        return os.geteuid()


def running_account(database: Path) -> int | None:
    """That of a server or ingester that runs now, found by the locks that it holds in the cache."""
    with suppress(OSError, ValueError, IndexError):
        files = [path.stat() for path in cache_of(database).glob("*.lock")]
        names = {f"{os.major(f.st_dev):02x}:{os.minor(f.st_dev):02x}:{f.st_ino}" for f in files}
        accounts = []
        for line in Path("/proc/locks").read_text().splitlines():
            *_, process, name, _, _ = line.split()
            if name in names:
                status = Path(f"/proc/{process}/status").read_text()
                accounts.append(int(status.partition("\nUid:")[2].split()[1]))
        return max(accounts, default=None)
    return None


def name_of(account: int) -> str:
    try:
        return pwd.getpwuid(account).pw_name
    except KeyError:
        return str(account)


def unwritable(database: Path, account: int) -> list[tuple[Path, int]]:
    """Each file of the database or its cache that the account must write and cannot, and its owner.

    Most files in the cache are replaced whole, for which it is enough to write their directory.
    """
    groups = _groups_of(account)

    def may_write(path: Path, status: os.stat_result) -> bool:
        if account == os.geteuid():
            return os.access(path, os.W_OK)
        if status.st_uid == account:
            return bool(status.st_mode & stat.S_IWUSR)
        return bool(status.st_mode & (stat.S_IWGRP if status.st_gid in groups else stat.S_IWOTH))

    found = []
    for path in _written_in_place(database):
        with suppress(OSError):
            if not may_write(path, status := path.stat()):
                found.append((path, status.st_uid))
    return found


def ownership_problem(database: Path) -> str:
    """Why this process cannot write the database, if that is because another account made it."""
    me = os.geteuid()
    for path, owner in unwritable(database, me):
        if owner != me == service_account(database) and path.parent == database.parent:
            return f"{path.name} belongs to {name_of(owner)}, so {name_of(me)} cannot write it"
    return ""


def create(database: Path) -> None:
    """Makes an empty file, which is the service's even if root makes it.

    SQLite gives the -wal and -shm files the owner of the database.
    """
    database.parent.mkdir(parents=True, exist_ok=True)
    if os.geteuid() == 0 and (owner := database.parent.stat()).st_uid:
        with suppress(FileExistsError), database.open("xb") as file, suppress(PermissionError):
            os.fchown(file.fileno(), owner.st_uid, owner.st_gid)


def hand_over_cache(database: Path) -> None:
    """Gives the service what this process, run as root, has made in the cache."""
    with suppress(OSError):
        if os.geteuid() or not (owner := database.parent.stat()).st_uid:
            return

        def give(status: os.stat_result, name: str, directory: int) -> None:
            if status.st_uid or status.st_mtime < _STARTED:
                return
            # The service can put links here, so the file is judged by its descriptor. O_PATH,
            # because closing an ordinary descriptor would drop this process's SQLite locks.
            handle = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)
            try:
                status = os.fstat(handle)
                is_file = stat.S_ISREG(status.st_mode) and status.st_nlink == 1
                if is_file or stat.S_ISDIR(status.st_mode):
                    os.chown(f"/proc/self/fd/{handle}", owner.st_uid, owner.st_gid)
            finally:
                os.close(handle)

        if hasattr(os, "O_PATH"):
            for _, _, names, directory in os.fwalk(cache_of(database)):
                for name in (".", *names):
                    with suppress(OSError):
                        give(os.lstat(name, dir_fd=directory), name, directory)


def _written_in_place(database: Path) -> Iterator[Path]:
    yield database.parent
    yield from (database.with_name(database.name + end) for end in ("", "-wal", "-shm"))
    for directory, _, names in os.walk(cache_of(database)):
        yield Path(directory)
        yield from (Path(directory, name) for name in names if name.endswith(".db"))


def _groups_of(account: int) -> list[int]:
    try:
        user = pwd.getpwuid(account)
    except KeyError:
        return []
    return os.getgrouplist(user.pw_name, user.pw_gid)
