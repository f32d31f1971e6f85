"""dnsbl audit"""

import asyncio
import csv
import json
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import closing
from typing import Annotated

import typer

from dnsbl_server.cli.common import (
    ConfigOption,
    JsonOption,
    instant_of,
    say,
    target_of,
    text_option,
)
from dnsbl_server.cli.terminal import Table
from dnsbl_server.config import load_config
from dnsbl_server.errors import UsageError
from dnsbl_server.model import format_code
from dnsbl_server.store import Store, open_store
from dnsbl_server.store import audit as trail
from dnsbl_server.text import printable
from dnsbl_server.times import format_expiry, format_instant

app = typer.Typer()

TABLE_ROWS = 100
FOLLOW_ROWS = 10
_FORMULA_STARTS = ("=", "+", "-", "@")
Batches = AsyncIterator[list[trail.AuditEvent]]
Printer = Callable[[list[trail.AuditEvent]], None]


@app.command()
def audit(
    target: Annotated[
        str | None, typer.Argument(help="Only this target, and networks inside or around it.")
    ] = None,
    since: Annotated[
        str | None, text_option("--since", "TIME", "Such as 2026-01-31 or 2h.")
    ] = None,
    until: Annotated[str | None, text_option("--until", "TIME", "The latest time to show.")] = None,
    actor: Annotated[str | None, text_option("--actor", "NAME", "Who did it.")] = None,
    source: Annotated[str | None, text_option("--source", "NAME", "Such as cli or update.")] = None,
    action: Annotated[str | None, text_option("--action", "NAME", "Such as report or ban.")] = None,
    name: Annotated[
        str | None, text_option("--list", "NAME", "Such as local or site:NAME.")
    ] = None,
    limit: Annotated[
        int | None,
        typer.Option("--limit", "-l", metavar="N", min=1, max=2**62, help="Only the last N."),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on to show changes as they are made.")
    ] = False,
    as_json: JsonOption = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    config: ConfigOption = None,
) -> None:
    """Show or export the history: who changed what, when and why."""
    if as_json and as_csv:
        raise UsageError("give --json or --csv, not both")
    if follow and until is not None:
        raise UsageError("give --follow or --until, not both")
    now = int(time.time())
    wanted = trail.Filter(
        None if target is None else target_of(target),
        None if since is None else instant_of("--since", since, now),
        None if until is None else instant_of("--until", until, now),
        actor,
        source,
        action,
        name,
    )
    database = load_config(config).database

    async def run() -> None:
        async with open_store(database) as store:
            if follow:
                show = (
                    _print_json_lines if as_json else (_csv_printer if as_csv else _table_printer)()
                )
                await _follow(store, wanted, limit or (None if since else FOLLOW_ROWS), show)
                return
            async with store.read() as reader:
                if as_json:
                    await _print_json(trail.events(reader, wanted, limit))
                elif as_csv:
                    show = _csv_printer()
                    async for batch in trail.events(reader, wanted, limit):
                        show(batch)
                else:
                    rows = limit or TABLE_ROWS
                    await _print_table(trail.events(reader, wanted, rows + 1), rows)

    asyncio.run(run())


def _fields(event: trail.AuditEvent) -> dict[str, str | None]:
    return event._asdict() | {
        "time": format_instant(event.time),
        "target": None if event.target is None else str(event.target),
        "code": None if event.code is None else format_code(event.code),
        "expires": None if event.expires is None else format_instant(event.expires),
    }


async def _print_json(batches: Batches) -> None:
    opening = "["
    async for batch in batches:
        for event in batch:
            sys.stdout.write(f"{opening}\n  {json.dumps(_fields(event))}")
            opening = ","
    print("[]" if opening == "[" else "\n]")


def _as_text(cell: str | None) -> str | None:
    """Keeps a spreadsheet from running a cell as a formula."""
    return f"'{cell}" if cell and cell.lstrip().startswith(_FORMULA_STARTS) else cell


def _csv_printer() -> Printer:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(trail.AuditEvent._fields)
    return lambda events: writer.writerows(map(_as_text, _fields(e).values()) for e in events)


def _print_json_lines(events: list[trail.AuditEvent]) -> None:
    sys.stdout.writelines(f"{json.dumps(_fields(event))}\n" for event in events)


def _table_printer() -> Printer:
    table = Table(["TIME", "ACTION", "LIST", "TARGET", "EXPIRES", "BY", "SOURCE", "REASON"])
    return lambda events: table.print([[*map(printable, _cells(event))] for event in events])


def _cells(event: trail.AuditEvent) -> list[str]:
    return [
        format_instant(event.time),
        event.action,
        event.list or "-",
        str(event.target or "-"),
        "-"
        if event.code is None and event.action != "allow-name"
        else format_expiry(event.expires),
        event.actor,
        event.source,
        f"{event.reason} [{event.detail}]".lstrip() if event.detail else event.reason,
    ]


async def _print_table(batches: Batches, rows: int) -> None:
    events = [event async for batch in batches for event in batch]
    if not events:
        say("nothing in the history matches")
        return
    _table_printer()(events[-rows:])
    if len(events) > rows:
        say(f"these are the last {rows}; -l N shows more, and --json or --csv exports all")


async def _follow(store: Store, wanted: trail.Filter, last: int | None, show: Printer) -> None:
    """Shows the last few events, and then each as it is committed, until it is interrupted."""
    from dnsbl_server.store.watch import CommitWatch

    position = trail.START
    with closing(CommitWatch(store.path)) as watch:
        while True:
            async with store.read() as reader:
                # All is read before any is shown: a pager must not keep a snapshot open for days.
                batches = [batch async for batch in trail.events(reader, wanted, last, position)]
                before, position, last = position, await trail.position(reader), None
            if position.history < before.history:
                say("the history has been put back, as by a restore; following it from there")
            for batch in batches:
                show(batch)
            sys.stdout.flush()
            await watch.wait()
