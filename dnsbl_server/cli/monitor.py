"""dnsbl monitor"""

import asyncio
import glob
import logging
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar, cast, get_args

import typer

from dnsbl_server.bans.recorder import Counted
from dnsbl_server.cli import monitor_output as output
from dnsbl_server.cli.common import ConfigOption, one_of, say
from dnsbl_server.config import Config, load_config
from dnsbl_server.config.ingest import Profile
from dnsbl_server.errors import UsageError
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.ingest.dry_run import dry_run_config
from dnsbl_server.ingest.files import is_glob
from dnsbl_server.ingest.follower import Report
from dnsbl_server.ingest.importing import import_log, in_order
from dnsbl_server.ingest.monitor import monitor as follow
from dnsbl_server.logs import log_to_stderr
from dnsbl_server.store import bans, open_store

T = TypeVar("T")
app = typer.Typer()
log = logging.getLogger(__name__)


@app.command()
def monitor(
    more_logs: Annotated[
        list[Path] | None, typer.Argument(metavar="[LOG]...", help="With -i: more logs to read.")
    ] = None,
    config: ConfigOption = None,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Print each offence, with its log line.")
    ] = False,
    from_start: Annotated[
        bool,
        typer.Option("--from-start", "-s", help="Start at the top of the log, not at its end."),
    ] = False,
    log_files: Annotated[
        list[Path] | None,
        typer.Option(
            "--import",
            "-i",
            metavar="LOG",
            help="Read these logs, oldest first, and exit. They may be compressed; - is stdin.",
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be banned and why; change nothing.")
    ] = False,
    why: Annotated[
        bool, typer.Option("--why", help="With --dry-run -i: say what became of each line.")
    ] = False,
    profile: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            callback=one_of(get_args(Profile)),
            help="With --dry-run: try classic, cautious or balanced.",
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object a line for each offence.")
    ] = False,
) -> None:
    """Read mail logs and ban the clients that offend."""
    if profile and not dry_run:
        raise UsageError("--profile goes with --dry-run; to use one, set profile under [ingest]")
    if more_logs and not log_files:
        raise UsageError(f"to read {more_logs[0]} once, put -i before it")
    if why and not (dry_run and log_files):
        raise UsageError("--why goes with --dry-run -i LOG")
    loaded = load_config(config)
    if profile:
        loaded = replace(loaded, ingest=replace(loaded.ingest, profile=cast(Profile, profile)))
    log_to_stderr(verbose=verbose)
    report: Report = partial(_log_bans, not log_files)
    if why:
        report = partial(_log_bans, False)
    elif as_json or verbose or dry_run:
        report = partial(_print, output.offence_as_json if as_json else output.offence_as_text)
    spell_line = output.line_as_json if as_json else output.line_as_text
    paths = in_order(loaded, _logs_in([*(log_files or []), *(more_logs or [])]))

    async def run() -> None:
        async with dry_run_config(loaded) if dry_run else nullcontext(loaded) as settings:
            if not paths:
                await follow(settings, report, from_start=from_start)
            is_quiet = not (as_json or verbose or dry_run) or not sys.stdout.isatty()
            for path in paths:
                tell = partial(_print, partial(spell_line, path)) if why else None
                with _progress(path, is_quiet and sys.stderr.isatty()) as advance:
                    totals = await import_log(settings, path, report, advance, tell)
                headline, *details = output.summary(totals)
                for line in (f"{path}: {headline}" if len(paths) > 1 else headline, *details):
                    say(line)
            if dry_run:
                say(await _outcome(settings))

    asyncio.run(run())


def _logs_in(words: list[Path]) -> list[Path]:
    """A glob that the shell left alone, as it does in quotes and under sudo, is expanded here."""
    paths = []
    for word in map(str, words):
        paths += sorted(glob.glob(word)) or [word] if is_glob(word) else [word]
    return [Path(path) for path in paths]


@contextmanager
def _progress(path: Path, shown: bool) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import DownloadColumn, Progress

    columns = [*Progress.get_default_columns()[1:], DownloadColumn()]
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=path.stat().st_size if path.is_file() else None)
        yield partial(bar.advance, task)


def _print(spell: Callable[[T], str], items: list[T]) -> None:
    if items:
        print("\n".join(map(spell, items)), flush=True)


def _log_bans(wanted: bool, counted: list[Counted]) -> None:
    for item in counted if wanted else ():
        for ban in item.bans:
            log.info("%s", output.describe(ban))


async def _outcome(config: Config) -> str:
    banned, active, permanent, now = Counter[str](), 0, 0, int(time.time())
    async with open_store(config.database) as store, store.read() as reader:
        async for batch in bans.newest_first(reader, active_at=None, limit=None):
            banned.update(ban.listing.target.kind for ban in batch)
            active += sum(ban.listing.is_active(now) for ban in batch)
            permanent += sum(ban.listing.expires is None for ban in batch)
    return (
        f"dry run, nothing was changed: {config.ingest.profile} would have banned"
        f" {number_of(banned['address'], 'address')}, {number_of(banned['prefix'], 'prefix')}"
        f" and {number_of(banned['asn'], 'AS')};"
        f" {active:,} of them until now or later, {permanent:,} for good"
    )
