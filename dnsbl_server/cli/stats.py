"""dnsbl stats"""

import asyncio
import time
from typing import Annotated

import typer

from dnsbl_server.cli.common import ConfigOption, JsonOption, print_json, print_table, say
from dnsbl_server.config import load_config
from dnsbl_server.errors import DnsblError

app = typer.Typer()
_TITLES = {
    "waiting": "Waiting for an administrator (see `dnsbl pending`)",
    "listings": "Active listings",
    "days": "What the list achieved, by day (UTC)",
    "categories": "The same days, by category",
    "lists": "Lists from files",
    "sources": "Mail logs",
    "queries": "Queries since the server started",
    "access_keys": "Queries by access key",
    "transfers": "Transfers and updates",
    "top_prefixes": "Prefixes whose addresses have the most infractions",
    "top_ases": "ASes whose addresses have the most infractions",
}


@app.command()
def stats(
    limit: Annotated[
        int,
        typer.Option(
            "--limit", "-l", metavar="N", min=1, max=10_000, help="How many prefixes and ASes."
        ),
    ] = 10,
    days: Annotated[
        int, typer.Option("--days", metavar="N", min=1, max=36_500, help="How many days back.")
    ] = 7,
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show what the list achieves, what waits, and the worst networks."""
    from dnsbl_server.status.stats import from_server, gather

    settings = load_config(config)
    tables = asyncio.run(gather(settings, limit, days, int(time.time())))
    tables |= {"queries": [], "access_keys": []}
    try:
        tables |= from_server(settings.server.metrics) if settings.server.metrics else {}
    except DnsblError as error:
        say(f"warning: {error}")
    if as_json:
        print_json(tables)
        return
    for number, name in enumerate(name for name in _TITLES if tables[name]):
        print("\n" * bool(number) + _TITLES[name])
        headings = [key.replace("_", " ").upper() for key in tables[name][0]]
        print_table(headings, ([_cell(value) for value in row.values()] for row in tables[name]))


def _cell(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {count:,}" for name, count in value.items()) or "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,}" if isinstance(value, int) else str(value or "-")
