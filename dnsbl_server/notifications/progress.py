"""What each destination has been told, in a file beside the database.

It is not in the database, so that it takes no lock that a ban needs, and so that a damaged
database can be reported. It holds positions, and none of the text.
"""

import fcntl
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from dnsbl_server.atomic import replacing
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.store.notifications import Position


@dataclass(frozen=True, kw_only=True)
class Progress:
    positions: Mapping[str, Position] = field(default_factory=dict)  # by table
    checks: tuple[str, ...] = ()  # the failures that it knows of
    digest: int = 0  # when it had the last
    delivered: int = 0  # when a message last arrived
    problem: str = ""  # why the last one did not
    failing_since: int = 0


def path_of(config: Config) -> Path:
    return config.database.with_name(f"{config.database.name}.notified")


def load(config: Config) -> dict[str, Progress]:
    """By destination."""
    path = path_of(config)
    try:
        return {key: _from_json(one) for key, one in json.loads(path.read_bytes()).items()}
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise DnsblError(f"{path}: {error.strerror}") from None
    except (ValueError, TypeError, KeyError, AttributeError):
        raise DnsblError(f"{path}: the file is damaged") from None


def _from_json(saved: dict[str, Any]) -> Progress:
    return Progress(
        positions={table: Position(*map(int, one)) for table, one in saved["positions"].items()},
        checks=tuple(map(str, saved["checks"])),
        digest=int(saved["digest"]),
        delivered=int(saved["delivered"]),
        problem=str(saved["problem"]),
        failing_since=int(saved["failing_since"]),
    )


def save(config: Config, progress: Mapping[str, Progress]) -> None:
    with replacing(path_of(config)) as file:
        file.write(json.dumps({key: asdict(one) for key, one in progress.items()}).encode())


@contextmanager
def _lock_file(config: Config) -> Iterator[int]:
    path = config.cache / "notify.lock"
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o644)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def sole_sender(config: Config) -> Iterator[bool]:
    """Gives whether this process is now the one that sends for the database."""
    with _lock_file(config) as descriptor:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            is_ours = False
        else:
            is_ours = True
        yield is_ours


def has_sender(config: Config) -> bool:
    if not (config.cache / "notify.lock").exists():
        return False
    with sole_sender(config) as is_ours:
        return not is_ours
