"""dnsbl import"""

import asyncio
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from dnsbl_server.cli.common import ConfigOption, current_author, length_of, say
from dnsbl_server.config import load_config
from dnsbl_server.config.formats import FORMATS, NO_ADDRESSES
from dnsbl_server.config.lists import AtLeast, Columns, ListSettings, read_columns, read_where
from dnsbl_server.errors import UsageError
from dnsbl_server.text import quoted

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
    columns: Annotated[
        str,
        typer.Option(
            "--columns",
            metavar="NAMES",
            help="The columns in order, as in ip,-,reason; or some by name, as in target=host.",
        ),
    ] = "",
    where: Annotated[
        list[str] | None,
        typer.Option("--where", metavar="COLUMN=VALUE", help="Only the rows with this value."),
    ] = None,
    at_least: Annotated[
        list[str] | None,
        typer.Option("--at-least", metavar="COLUMN=NUMBER", help="Only the rows that reach it."),
    ] = None,
    rows: Annotated[
        list[str] | None,
        typer.Option("--rows", metavar="NAME", help="The JSON key or the ipset that has the rows."),
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Put a list into the store, unless something in it is wrong."""
    from dnsbl_server.admin import importing, reporting
    from dnsbl_server.formats.rbl_updater import is_dump

    if format not in _FORMATS:
        raise UsageError(f"--format is one of {', '.join(_FORMATS)}")
    seconds = None if length is None else length_of(length)
    settings, author = load_config(config), current_author("import")
    if format == _DUMP or (format == "auto" and file.is_file() and is_dump(file)):
        if seconds or skip_bad or columns or where or at_least or rows:
            raise UsageError(
                "--for and --skip-bad do not apply to an rbl_updater dump, nor do filters"
            )
        lines = asyncio.run(importing.import_rbl_updater(settings, author, file, reason))
    else:
        source = ListSettings(
            files=(file,),
            format=format,
            columns=_columns(columns),
            where=read_where(_pairs("--where", where or ())),
            at_least=_scores(at_least or ()),
            rows=tuple(rows or ()),
        )
        entries, warnings = importing.read_for_import(source, skip_bad=skip_bad)
        for warning in warnings:
            say(f"warning: {warning}")
        with _progress(len(entries)) as show:
            work = importing.import_entries(settings, author, entries, reason, seconds, show)
            lines = asyncio.run(work)
    for line in [*lines, *reporting.secondary_warnings(settings)]:
        say(line)


def _pairs(option: str, texts: Iterable[str]) -> dict[str, list[str]]:
    pairs: dict[str, list[str]] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (name.strip() and equals):
            raise UsageError(f"{option} takes NAME=VALUE, not {quoted(text)}")
        pairs.setdefault(name.strip(), []).append(value.strip())
    return pairs


def _columns(text: str) -> Columns:
    if "=" not in text:
        return Columns(tuple(text.split(",")) if text else ())
    pairs = _pairs("--columns", text.split(","))
    try:
        return read_columns(pairs)
    except ValueError as error:
        raise UsageError(f"--columns: {error}") from None


def _scores(texts: Iterable[str]) -> AtLeast:
    pairs = _pairs("--at-least", texts)
    try:
        return tuple((name, float(value)) for name in pairs for value in pairs[name])
    except ValueError:
        raise UsageError("--at-least takes a column and a number, such as score=90") from None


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
