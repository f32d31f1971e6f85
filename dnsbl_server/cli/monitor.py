"""dnsbl monitor"""

import asyncio
import json
import logging
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, cast, get_args

import typer

from dnsbl_server.bans.recorder import Counted
from dnsbl_server.cli.common import ConfigOption, one_of, say
from dnsbl_server.config import Config, load_config
from dnsbl_server.config.ingest import Profile
from dnsbl_server.errors import UsageError
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.ingest.dry_run import dry_run_config
from dnsbl_server.ingest.importing import Totals, import_log
from dnsbl_server.ingest.monitor import monitor as follow
from dnsbl_server.logs import log_to_stderr
from dnsbl_server.model import Change
from dnsbl_server.store import bans, open_store
from dnsbl_server.text import printable
from dnsbl_server.times import format_instant

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command()
def monitor(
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
            help="Read this log and exit. May be .gz, or - for stdin. Repeat it for several.",
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be banned and why; change nothing.")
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
    loaded = load_config(config)
    if profile:
        loaded = replace(loaded, ingest=replace(loaded.ingest, profile=cast(Profile, profile)))
    log_to_stderr(verbose=verbose)
    if as_json:
        report = partial(_print, _as_json)
    elif verbose or dry_run:
        report = partial(_print, _as_text)
    else:
        report = partial(_log_bans, not log_files)

    paths = log_files or []

    async def run() -> None:
        async with dry_run_config(loaded) if dry_run else nullcontext(loaded) as settings:
            if not paths:
                await follow(settings, report, from_start=from_start)
            is_quiet = not (as_json or verbose or dry_run) or not sys.stdout.isatty()
            for path in paths:
                with _progress(path, is_quiet and sys.stderr.isatty()) as advance:
                    totals = await import_log(settings, path, report, advance)
                say((f"{path}: " if len(paths) > 1 else "") + _summary(totals))
            if dry_run:
                say(await _outcome(settings))

    asyncio.run(run())


def _summary(totals: Totals) -> str:
    return (
        f"{number_of(totals.lines, 'line')},"
        f" {totals.understood / (totals.lines or 1):.0%} from mail servers;"
        f" {number_of(totals.offences, 'offence')} counted, {totals.passed_over:,} passed over"
        " (exempt, counted before, too soon after another, or older than a delisting)"
    )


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


def _print(spell: Callable[[Counted], str], counted: list[Counted]) -> None:
    if counted:
        print("\n".join(map(spell, counted)), flush=True)


def _log_bans(wanted: bool, counted: list[Counted]) -> None:
    for item in counted if wanted else ():
        for ban in item.bans:
            log.info("%s", _describe(ban))


def _as_json(item: Counted) -> str:
    return json.dumps(
        {
            "address": str(item.offence.client),
            "time": format_instant(item.offence.time),
            "rule": item.offence.rule,
            "source": item.source,
            "target": str(item.target),
            "infractions": item.infractions,
            "bans": [
                {
                    "target": str(listing.target),
                    "kind": listing.target.kind,
                    "rule": rule,
                    "expires": listing.expires and format_instant(listing.expires),
                }
                for _, listing, rule, _ in item.bans
            ],
        }
    )


def _as_text(item: Counted) -> str:
    offence = item.offence
    lines = [
        f"{format_instant(offence.time)} {offence.client}: infraction {item.infractions}"
        f" (rule {offence.rule})",
        f"    {printable(offence.line, 400)}",
    ]
    return "\n".join(lines + [f"    {_describe(ban)}" for ban in item.bans])


def _describe(ban: Change) -> str:
    listing = ban.listing
    until = f", until {format_instant(listing.expires)}" if listing.expires else ""
    return f"{listing.target}: {ban.detail}{until}. {listing.reason}"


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
