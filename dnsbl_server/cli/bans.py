"""dnsbl list"""

import asyncio
import json
import time
from collections.abc import AsyncIterator
from typing import Annotated

import typer

from dnsbl_server.cli.common import ConfigOption, JsonOption, print_table, say
from dnsbl_server.config import load_config
from dnsbl_server.model import LOCAL, Listing
from dnsbl_server.store import Reader, allowlist, bans, listings, open_store
from dnsbl_server.store.allowlist import Allowlist
from dnsbl_server.store.bans import Ban
from dnsbl_server.times import format_expiry, format_instant

app = typer.Typer()
_HEADINGS = ("TARGET", "KIND", "INFRACTIONS", "EXPIRES", "AS", "BY", "REASON")


@app.command("list")
def list_bans(
    config: ConfigOption = None,
    limit: Annotated[
        int | None,
        typer.Option("--limit", "-l", metavar="N", min=0, help="Only the N newest bans."),
    ] = None,
    ended_too: Annotated[bool, typer.Option("--all", help="Add the bans that have ended.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Show the bans, newest first, and then every AS on record."""
    database, now = load_config(config).database, int(time.time())

    async def run() -> None:
        async with open_store(database) as store, store.read() as reader:
            allowed = await allowlist.load(reader, now)
            batches = bans.newest_first(reader, active_at=None if ended_too else now, limit=limit)
            if as_json:
                await _print_json(batches, allowed, now)
            else:
                await _print_bans(batches, allowed, now)
                await _print_systems(reader, now)

    asyncio.run(run())


async def _print_json(batches: AsyncIterator[list[Ban]], allowed: Allowlist, now: int) -> None:
    """One ban a line, as they come, so that a list of any length takes little memory."""
    opening = "["
    async for batch in batches:
        objects = [
            {
                "target": str(listing.target),
                "kind": listing.target.kind,
                "expires": listing.expires and format_instant(listing.expires),
                "infractions": infractions,
                "since": format_instant(listing.since),
                "active": listing.is_active(now),
                "allowed": allowed.entry_for(listing.target) is not None,
                "asn": asn or None,
                "reason": listing.reason,
                "actor": listing.actor,
                "source": listing.source,
            }
            for listing, infractions, asn in batch
        ]
        print(
            opening,
            json.dumps(objects)[1:-1].replace('}, {"target"', '},\n  {"target"'),
            sep="\n  ",
            end="",
        )
        opening = ","
    print("[]" if opening == "[" else "\n]")


async def _print_bans(batches: AsyncIterator[list[Ban]], allowed: Allowlist, now: int) -> None:
    """The columns widen as they must, since the rows are not all held."""
    widths: list[int] = []
    async for batch in batches:
        rows = [] if widths else [_HEADINGS]
        rows += [
            (
                str(listing.target),
                listing.target.kind,
                str(infractions),
                _expiry(listing, now) + (" (allowed)" if allowed.entry_for(listing.target) else ""),
                f"AS{asn}" if asn else "-",
                listing.actor,
                listing.reason,
            )
            for listing, infractions, asn in batch
        ]
        needed = [max(map(len, column)) for column in zip(*rows, strict=True)]
        widths = list(map(max, widths or needed, needed))
        layout = "".join(f"%-{width}s  " for width in widths[:-1]) + "%s"
        print("\n".join((layout % row).rstrip() for row in rows))
    if not widths:
        say("no bans")


async def _print_systems(reader: Reader, now: int) -> None:
    if records := await bans.systems_on_record(reader):
        listed = await listings.get(reader, LOCAL, (record.asn for record in records))
        print()
        print_table(
            ("AS", "OFFENDERS", "PERMANENT PREFIXES", "INFRACTIONS", "BAN", "PROVIDER"),
            (
                (
                    asn,
                    addresses,
                    f"{permanent} of {prefixes}" if prefixes else permanent,
                    infractions,
                    _expiry(listed[asn], now) if asn in listed else "-",
                    provider or "-",
                )
                for asn, provider, addresses, permanent, prefixes, infractions in records
            ),
        )


def _expiry(listing: Listing, now: int) -> str:
    state = "" if listing.is_active(now) else " (delisted)" if listing.removed else " (ended)"
    return format_expiry(listing.expires) + state
