"""dnsbl list"""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Callable
from functools import lru_cache
from typing import Annotated, cast

import typer

from dnsbl_server.cli.common import (
    ConfigOption,
    JsonOption,
    instant_of,
    one_of,
    print_table,
    say,
    target_of,
    text_option,
)
from dnsbl_server.cli.terminal import Table
from dnsbl_server.config import Config, load_config
from dnsbl_server.config.federation import directory_list, site_list
from dnsbl_server.errors import UsageError
from dnsbl_server.model import LOCAL, Listing
from dnsbl_server.store import Reader, allowlist, bans, listings, open_store
from dnsbl_server.store.allowlist import Allowlist
from dnsbl_server.store.bans import BanRow
from dnsbl_server.store.statistics import KINDS
from dnsbl_server.targets import Kind, Network, from_key
from dnsbl_server.text import quoted
from dnsbl_server.times import format_expiry, format_instant

app = typer.Typer()
_HEADINGS = ("TARGET", "KIND", "INFRACTIONS", "EXPIRES", "AS", "BY", "REASON")
Batches = AsyncIterator[list[BanRow]]


@app.command("list")
def list_bans(
    target: Annotated[
        str | None, typer.Argument(help="Only the bans inside or around this network, or of an AS.")
    ] = None,
    permanent: Annotated[
        bool, typer.Option("--permanent", "-p", help="Only the bans that never end.")
    ] = False,
    since: Annotated[
        str | None, text_option("--since", "TIME", "Only those begun since 2026-01-31, or 2h ago.")
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--kind", metavar="KIND", callback=one_of(KINDS), help="address, prefix or asn."
        ),
    ] = None,
    rule: Annotated[
        str | None, text_option("--rule", "NAME", "Only those for a rule or category, as spam.")
    ] = None,
    search: Annotated[
        str | None,
        typer.Option("--search", "-s", metavar="TEXT", help="In the reason, actor or source."),
    ] = None,
    name: Annotated[
        str, text_option("--list", "NAME", "A shared list: site:NAME or directory:NAME.")
    ] = LOCAL,
    limit: Annotated[
        int | None,
        typer.Option("--limit", "-l", metavar="N", min=0, help="Only the N newest bans."),
    ] = None,
    ended_too: Annotated[bool, typer.Option("--all", help="Add the bans that have ended.")] = False,
    as_json: JsonOption = False,
    config: ConfigOption = None,
) -> None:
    """Show the bans, newest first, and then every AS on record."""
    now = int(time.time())
    wanted = bans.Filter(
        name,
        None if target is None else target_of(target),
        permanent,
        None if since is None else instant_of("--since", since, now),
        cast(Kind | None, kind),
        rule,
        search,
    )
    settings = load_config(config)
    if name not in (known := [LOCAL, *_shared_lists(settings)]):
        raise UsageError(f"--list: {quoted(name)} is not one of {', '.join(known)}")

    async def run() -> None:
        async with open_store(settings.database) as store, store.read() as reader:
            describe = _describer(await allowlist.load(reader, now), await _outside(settings))
            batches = bans.rows(reader, wanted, active_at=None if ended_too else now, limit=limit)
            if as_json:
                await _print_json(batches, describe, now)
                return
            has_bans = await _print_bans(batches, describe, now)
            elsewhere = await _other_lists(reader, settings, now) if name == LOCAL else []
            if not has_bans:
                whose = " of this site's own" if elsewhere else ""
                say(f"no bans{whose}" + ("" if wanted == bans.Filter(name) else " match"))
            if wanted == bans.Filter():
                await _print_systems(reader, now)
            for line in elsewhere:
                say(line)

    asyncio.run(run())


Describer = Callable[[bytes], tuple[str, Kind, bool]]


async def _outside(config: Config) -> Callable[[Network], bool] | None:
    """Whether a zone's `allowlists` hold an address. None if there are none."""
    if not any(zone.allowlists for zone in config.zones.values()):
        return None
    from dnsbl_server.bans.allowlists import OutsideAllowlists

    allowlists = OutsideAllowlists(config)
    await allowlists.refresh()
    return allowlists.allow


def _describer(allowed: Allowlist, outside: Callable[[Network], bool] | None) -> Describer:
    """Gives a key's target as text, its kind, and whether an allowlist covers it.

    Nearly every ban is of an IPv4 address far from the allowlist. Those need no Network.
    """
    octet = [str(number) for number in range(256)]  # three times as fast as inet_ntoa
    near = {
        (first >> 16).to_bytes(2)
        for entry in allowed.targets()
        if isinstance(entry, Network) and entry.version == 4
        for first in range(entry.first, entry.last + 1, 1 << 16)
    }

    def describe(key: bytes) -> tuple[str, Kind, bool]:
        if key[0] == 4 and key[-1] == 32 and key[1:3] not in near and not outside:
            return (
                f"{octet[key[1]]}.{octet[key[2]]}.{octet[key[3]]}.{octet[key[4]]}",
                "address",
                False,
            )
        target = from_key(key)
        is_allowed = allowed.entry_for(target) is not None
        if outside and isinstance(target, Network) and target.is_host:
            is_allowed = is_allowed or outside(target)
        return str(target), target.kind, is_allowed

    return describe


async def _print_json(batches: Batches, describe: Describer, now: int) -> None:
    """One ban a line, as they come, so that a list of any length takes little memory."""

    @lru_cache(maxsize=4096)  # most bans share these
    def ending(reason: str, actor: str, source: str) -> str:
        return json.dumps({"reason": reason, "actor": actor, "source": source})[1:]

    opening = "["
    async for batch in batches:
        lines = []
        for key, since, expires, removed, infractions, asn, reason, actor, source in batch:
            target, kind, is_allowed = describe(key)
            end = "null" if expires is None else f'"{format_instant(expires)}"'
            is_active = not removed and (expires is None or expires > now)
            lines.append(
                f'{{"target": "{target}", "kind": "{kind}", "expires": {end},'
                f' "infractions": {infractions}, "since": "{format_instant(since)}",'
                f' "active": {"true" if is_active else "false"},'
                f' "allowed": {"true" if is_allowed else "false"}, "asn": {asn or "null"},'
                f" {ending(reason, actor, source)}"
            )
        print(opening, ",\n  ".join(lines), sep="\n  ", end="")
        opening = ","
    print("[]" if opening == "[" else "\n]")


async def _print_bans(batches: Batches, describe: Describer, now: int) -> bool:
    """Returns whether there were any."""
    table = Table(_HEADINGS)
    async for batch in batches:
        rows = []
        for key, _since, expires, removed, infractions, asn, reason, actor, _source in batch:
            target, kind, is_allowed = describe(key)
            end = _expiry(expires, removed, now) + (" (allowed)" if is_allowed else "")
            system = f"AS{asn}" if asn else "-"
            rows.append((target, kind, str(infractions), end, system, actor, reason))
        table.print(rows)
    return not table.is_empty


async def _print_systems(reader: Reader, now: int) -> None:
    def ban(listing: Listing | None) -> str:
        return _expiry(listing.expires, listing.removed, now) if listing else "-"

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
                    ban(listed.get(asn)),
                    provider or "-",
                )
                for asn, provider, addresses, permanent, prefixes, infractions in records
            ),
        )


def _expiry(expires: int | None, removed: int, now: int) -> str:
    has_ended = expires is not None and expires <= now
    return format_expiry(expires) + (" (delisted)" if removed else " (ended)" if has_ended else "")


def _shared_lists(config: Config) -> list[str]:
    sites = {site_list(config, site) for zone in config.zones.values() for site in zone.sites}
    return [*sorted(sites - {LOCAL}), *map(directory_list, config.directories)]


async def _other_lists(reader: Reader, config: Config, now: int) -> list[str]:
    """What the zones answer from, besides the local list."""
    lines = [
        f"the shared list {name} has {count:,} more: `dnsbl list --list {name}`"
        for name in _shared_lists(config)
        if (count := await bans.count_active(reader, name, now))
    ]
    used = {name for zone in config.zones.values() for name in zone.lists}
    if files := sorted(used & config.lists.keys()):
        lines.append(f"lists from files are not shown ({', '.join(files)}): `dnsbl stats`")
    return lines + [
        f"{name} answers what its primary, {zone.primary}, lists"
        for name, zone in config.zones.items()
        if zone.primary
    ]
