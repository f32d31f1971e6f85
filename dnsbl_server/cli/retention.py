"""dnsbl prune, dnsbl erase"""

import asyncio
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from dnsbl_server.admin import erase as erasing
from dnsbl_server.admin import retention
from dnsbl_server.cli.common import (
    ConfigOption,
    JsonOption,
    current_author,
    print_json,
    say,
    target_of,
)
from dnsbl_server.config import load_config
from dnsbl_server.errors import UsageError
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.store import open_store
from dnsbl_server.targets import Network

app = typer.Typer()


@app.command()
def prune(config: ConfigOption = None, as_json: JsonOption = False) -> None:
    """Delete now what [retention] no longer keeps, and shrink the database."""
    settings = load_config(config)

    async def run() -> tuple[Counter[str], int]:
        async with open_store(settings.database, create=False) as store:
            size = _size(settings.database)
            done = await retention.prune(settings, store)
            await retention.wipe(store)
        return done, size

    done, before = asyncio.run(run())
    after = _size(settings.database)
    if as_json:
        sizes = {"bytes_before": before, "bytes_after": after}
        print_json({kind: done[kind] for kind in retention.KINDS} | sizes)
    if not settings.retention.shortest:
        say(f"{settings.path} has no [retention], so everything is kept")
    say(
        f"pruned {retention.describe(done) or 'nothing'};"
        f" the database went from {before / 1e6:,.1f} MB to {after / 1e6:,.1f} MB"
    )
    if done:
        _name_copies(settings.database)


@app.command()
def erase(
    address: Annotated[str, typer.Argument(help="A mail address or an IP address.")],
    config: ConfigOption = None,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, for the history.")] = "",
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do it; else only show it.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Remove the log lines and requests about one address. Shows a preview unless --yes."""
    subject = erasing.parse_mail_address(address) if "@" in address else _one_address(address)
    settings = load_config(config)
    work = erasing.erase(settings, current_author(), subject, reason, preview=not yes)
    erased = asyncio.run(work)
    if as_json:
        print_json({"erased": yes, **erased._asdict()})
    say(f"erased {erased}" if yes else f"a preview: this would erase {erased}. Add --yes to do it")
    if erased.kept_history:
        say(
            f"{number_of(erased.kept_history, 'history row')} of its listings, its count and any"
            " running ban stay; `dnsbl delist` ends a ban"
        )
    if yes:
        _name_copies(settings.database)


def _one_address(text: str) -> Network:
    target = target_of(text)
    if not (isinstance(target, Network) and target.is_host):
        raise UsageError(f"{target} is not one address; erase takes a mail or an IP address")
    return target


def _size(database: Path) -> int:
    wal = database.with_name(f"{database.name}-wal")
    return database.stat().st_size + (wal.stat().st_size if wal.exists() else 0)


def _name_copies(database: Path) -> None:
    """Those that a restore or an upgrade left beside it."""
    for path in sorted(database.parent.iterdir()):
        if path.name.startswith((f"{database.name}.before-", "before-upgrade")):
            say(f"{path} is an older copy, and was not changed")
