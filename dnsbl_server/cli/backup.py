"""dnsbl backup, dnsbl restore"""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from dnsbl_server.admin import backup as copies
from dnsbl_server.cli.common import ConfigOption, current_author, say
from dnsbl_server.config import load_config

app = typer.Typer()
FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="The backup.", readable=False)]


@app.command()
def backup(file: FileArgument, config: ConfigOption = None) -> None:
    """Write a checked copy of the database, while everything runs."""
    copies.back_up(load_config(config), file)
    say(f"Wrote {file} ({file.stat().st_size:,} bytes)")


@app.command()
def restore(file: FileArgument, config: ConfigOption = None) -> None:
    """Put a backup in the database's place, while everything runs."""
    former = asyncio.run(copies.restore(load_config(config), current_author(), file))
    say(f"Restored {file}")
    if former:
        say("Changes made since that backup are undone, delistings and allowlist entries too.")
        say(f"The database as it was is kept in {former}")
