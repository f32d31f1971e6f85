"""dnsbl import"""

import asyncio
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from dnsbl_server.cli.common import ConfigOption, current_author, say
from dnsbl_server.config import load_config
from dnsbl_server.config.formats import FORMATS, NO_ADDRESSES
from dnsbl_server.errors import UsageError
from dnsbl_server.times import parse_duration

app = typer.Typer()

_DUMP = "rbl_updater"
_FORMATS = [*(name for name in FORMATS if name not in NO_ADDRESSES), _DUMP]
_PROGRESS_STEP = 50_000


@app.command("import")
def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The list; - is stdin.")],
    format: Annotated[
        str, typer.Option("--format", metavar="FORMAT", help=f"One of {', '.join(_FORMATS)}.")
    ] = "auto",
    length: Annotated[
        str | None,
        typer.Option("--for", metavar="TIME", help="For entries with no expiry; else for good."),
    ] = None,
    reason: Annotated[
        str, typer.Option("--reason", metavar="TEXT", help="For entries with none. It is public.")
    ] = "",
    skip_bad: Annotated[
        bool, typer.Option("--skip-bad", help="Import the rest if some lines are bad.")
    ] = False,
    config: ConfigOption = None,
) -> None:
    """Put a list into the store: all of it, or nothing."""
    from dnsbl_server.admin import importing, reporting
    from dnsbl_server.formats.rbl_updater import is_dump

    if format not in _FORMATS:
        raise UsageError(f"--format is one of {', '.join(_FORMATS)}")
    seconds = None if length is None else parse_duration(length)
    if seconds == 0:
        raise UsageError("--for needs at least 1s")
    settings, author = load_config(config), current_author("import")
    if format == _DUMP or (format == "auto" and file.is_file() and is_dump(file)):
        if seconds or skip_bad:
            raise UsageError("--for and --skip-bad do not apply to an rbl_updater dump")
        lines = asyncio.run(importing.import_rbl_updater(settings, author, file, reason))
    else:
        entries, warnings = importing.read_for_import(file, format, skip_bad=skip_bad)
        for warning in warnings:
            say(f"warning: {warning}")
        with _progress(len(entries)) as show:
            work = importing.import_entries(settings, author, entries, reason, seconds, show)
            lines = asyncio.run(work)
    for line in [*lines, *reporting.secondary_warnings(settings)]:
        say(line)


@contextmanager
def _progress(total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal; elsewhere a line now and then."""
    if not sys.stderr.isatty():
        yield lambda done: None if done % _PROGRESS_STEP else say(f"{done} of {total}")
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("importing", total=total)
        yield lambda done: bar.update(task, completed=done)
