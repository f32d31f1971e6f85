"""dnsbl backup, dnsbl restore"""

import asyncio
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from dnsbl_server.admin import backup as copies
from dnsbl_server.cli.common import ConfigOption, current_author, say
from dnsbl_server.config import Config, load_config
from dnsbl_server.errors import DnsblError
from dnsbl_server.store.backup import Reprieves

_NAMED = 20

app = typer.Typer()
FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="The backup.", readable=False)]


@app.command()
def backup(file: FileArgument, config: ConfigOption = None) -> None:
    """Write a checked copy of the database, while everything runs."""
    copies.back_up(load_config(config), file)
    say(f"Wrote {file} ({file.stat().st_size:,} bytes)")


@app.command()
def restore(
    file: FileArgument,
    keep_delistings: Annotated[
        bool,
        typer.Option(
            "--keep-delistings", help="Keep the delistings and allowlist entries made since."
        ),
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be listed again; change nothing.")
    ] = False,
    config: ConfigOption = None,
) -> None:
    """Put a backup in the database's place, while everything runs."""
    settings, author = load_config(config), current_author()
    reprieves = copies.preview(settings, author, file)
    if keep_delistings and reprieves is None:
        raise DnsblError(
            f"{settings.database} cannot be read, so its delistings cannot be kept;"
            " restore without --keep-delistings, and then repeat them"
        )
    for line in _consequences(settings, reprieves, keep_delistings):
        say(line)
    if dry_run:
        say(f"{file} can be restored. Nothing was changed.")
        return
    kept = reprieves if keep_delistings else None
    former = asyncio.run(copies.restore(settings, author, file, kept))
    say(f"Restored {file}")
    if former:
        but = "but not" if kept else "including"
        say(f"Changes made since that backup are undone, {but} delistings and allowlist entries.")
        if reprieves and (reprieves.ended or reprieves.allowed) and not kept:
            say(f"To keep those, restore the file below, and then {file} with --keep-delistings.")
        say(f"The database as it was is kept in {former}")


def _consequences(config: Config, reprieves: Reprieves | None, kept: bool) -> Iterator[str]:
    site = config.federation and config.federation.site
    where = f", here and at every site that trusts {site}" if site else ""
    if reprieves is None:
        yield f"Warning: whatever was delisted since the backup is listed again{where}."
        return
    for found, keeps, undoes in (
        (reprieves.ended, "These stay delisted", "these were delisted, and are listed again"),
        (reprieves.allowed, "These stay allowed", "these leave the allowlist, and can be listed"),
    ):
        if found:
            names = ", ".join(str(listing.target) for listing in found[:_NAMED])
            names += f" and {len(found) - _NAMED:,} more" if len(found) > _NAMED else ""
            yield f"{keeps}: {names}" if kept else f"Warning: {undoes}{where}: {names}"
    if site:
        yield f"What {site} has listed since the backup is withdrawn at the other sites too."
