"""dnsbl audit"""

import asyncio
import csv
import json
import sys
import time
from collections.abc import AsyncIterator
from typing import Annotated, Any

import typer

from dnsbl_server.cli.common import ConfigOption, JsonOption, print_table, say
from dnsbl_server.config import load_config
from dnsbl_server.errors import UsageError
from dnsbl_server.model import format_code
from dnsbl_server.store import audit as trail
from dnsbl_server.store import open_store
from dnsbl_server.targets import parse_target
from dnsbl_server.times import format_expiry, format_instant, parse_instant

app = typer.Typer()

TABLE_ROWS = 100
_FORMULA_STARTS = ("=", "+", "-", "@")
Batches = AsyncIterator[list[trail.AuditEvent]]


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


@app.command()
def audit(
    target: Annotated[
        str | None, typer.Argument(help="Only this target, and networks inside or around it.")
    ] = None,
    since: Annotated[str | None, _option("--since", "TIME", "Such as 2026-01-31 or 2h.")] = None,
    until: Annotated[str | None, _option("--until", "TIME", "The latest time to show.")] = None,
    actor: Annotated[str | None, _option("--actor", "NAME", "Who did it.")] = None,
    source: Annotated[str | None, _option("--source", "NAME", "Such as cli or update.")] = None,
    action: Annotated[str | None, _option("--action", "NAME", "Such as report or ban.")] = None,
    name: Annotated[str | None, _option("--list", "NAME", "Such as local or site:NAME.")] = None,
    limit: Annotated[
        int | None,
        typer.Option("--limit", "-l", metavar="N", min=1, max=2**62, help="Only the last N."),
    ] = None,
    as_json: JsonOption = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    config: ConfigOption = None,
) -> None:
    """Show or export the history: who changed what, when and why."""
    if as_json and as_csv:
        raise UsageError("give --json or --csv, not both")
    now = int(time.time())
    wanted = trail.Filter(
        None if target is None else parse_target(target),
        None if since is None else parse_instant(since, now),
        None if until is None else parse_instant(until, now),
        actor,
        source,
        action,
        name,
    )
    database = load_config(config).database

    async def run() -> None:
        async with open_store(database) as store, store.read() as reader:
            if as_json or as_csv:
                await (_print_json if as_json else _print_csv)(trail.events(reader, wanted, limit))
            else:
                rows = limit or TABLE_ROWS
                await _print_table(trail.events(reader, wanted, rows + 1), rows)

    asyncio.run(run())


def _fields(event: trail.AuditEvent) -> dict[str, str | None]:
    return event._asdict() | {
        "time": format_instant(event.time),
        "target": str(event.target),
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


async def _print_csv(batches: Batches) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(trail.AuditEvent._fields)
    async for batch in batches:
        writer.writerows(map(_as_text, _fields(event).values()) for event in batch)


def _as_text(cell: str | None) -> str | None:
    """Keeps a spreadsheet from running a cell as a formula."""
    return f"'{cell}" if cell and cell.lstrip().startswith(_FORMULA_STARTS) else cell


async def _print_table(batches: Batches, rows: int) -> None:
    events = [event async for batch in batches for event in batch]
    if not events:
        say("nothing in the history matches")
        return
    print_table(
        ["TIME", "ACTION", "LIST", "TARGET", "EXPIRES", "BY", "SOURCE", "REASON"],
        (
            (
                format_instant(event.time),
                event.action,
                event.list,
                event.target,
                "-" if event.code is None else format_expiry(event.expires),
                event.actor,
                event.source,
                f"{event.reason} [{event.detail}]".lstrip() if event.detail else event.reason,
            )
            for event in events[-rows:]
        ),
    )
    if len(events) > rows:
        say(f"these are the last {rows}; -l N shows more, and --json or --csv exports all")
