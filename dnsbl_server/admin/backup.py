"""`backup` and `restore`: what may be overwritten, and by whom."""

import itertools
import time
from pathlib import Path

from dnsbl_server.admin import rules
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError, UsageError
from dnsbl_server.export import outputs
from dnsbl_server.model import Author
from dnsbl_server.store import backup


def back_up(config: Config, target: Path) -> None:
    outputs.check_outputs(config, target)
    is_empty = target.is_file() and not target.stat().st_size
    if target.exists() and not is_empty and not (target.is_file() and backup.is_ours(target)):
        raise DnsblError(f"{target}: is there already, and is not an earlier backup")
    backup.save(config.database, target.resolve())


def preview(config: Config, author: Author, source: Path) -> backup.Reprieves | None:
    """The delistings and allowances that a restore would undo. None if that cannot be known."""
    _check_may_restore(config, author, source)
    backup.check(source)
    return backup.reprieves_since(source, config.database)


async def restore(
    config: Config, author: Author, source: Path, kept: backup.Reprieves | None = None
) -> Path | None:
    """Returns where the former content is kept, if there was any."""
    _check_may_restore(config, author, source)
    database = config.database.resolve()
    database.parent.mkdir(parents=True, exist_ok=True)
    stem = f"{database}.before-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}"
    names = itertools.chain([stem], (f"{stem}.{number}" for number in itertools.count(2)))
    former = next(path for path in map(Path, names) if not path.exists())
    return former if await backup.restore(source, database, former, kept) else None


def _check_may_restore(config: Config, author: Author, source: Path) -> None:
    rules.check_administrator(config.accountability, author)
    if outputs.is_database(config, source):
        raise UsageError(f"{source}: that is the live database")
