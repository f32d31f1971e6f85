"""dnsbl report, delist and allow"""

import asyncio
import re
import time
from collections.abc import Sequence
from typing import Annotated

import typer

from dnsbl_server.admin import reporting
from dnsbl_server.cli.common import (
    ConfigOption,
    JsonOption,
    current_author,
    length_of,
    print_json,
    print_table,
    say,
    target_of,
)
from dnsbl_server.config import Config, load_config
from dnsbl_server.errors import UsageError
from dnsbl_server.model import ALLOW, LOCAL, MAX_REASON_BYTES, Listing
from dnsbl_server.targets import Target, parse_address, parse_network, unbracketed
from dnsbl_server.text import quoted
from dnsbl_server.times import DAY, format_expiry, format_instant

app = typer.Typer()
_HOST_NAME = re.compile(r"[\w.*-]+\.[A-Za-z][\w-]*\.?")

Targets = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="TARGET",
        help="An address, a CIDR, '*.12.168.192' or AS64500.",
        show_default=False,
    ),
]
Note = Annotated[str, typer.Option("--reason", metavar="TEXT", help="Why; kept in the history.")]
Replace = Annotated[bool, typer.Option("--replace", help="Even if that ends it sooner.")]


@app.command()
def report(
    targets: Targets = None,
    permanent: Annotated[bool, typer.Option("--permanent", "-p", help="List for good.")] = False,
    length: Annotated[
        str | None, typer.Option("--for", metavar="TIME", help="Such as 6h or 2d; else 1 day.")
    ] = None,
    reason: Annotated[
        str, typer.Option("--reason", metavar="TEXT", help="Why. Public: it is the TXT record.")
    ] = "",
    replace: Replace = False,
    addresses: Annotated[
        list[str] | None, typer.Option("--ip", "-i", metavar="ADDRESS", help="An address.")
    ] = None,
    networks: Annotated[
        list[str] | None, typer.Option("--network", "-n", metavar="CIDR", help="A network.")
    ] = None,
    remove: Annotated[bool, typer.Option("--delist", "-d", help="Delist instead.")] = False,
    as_json: JsonOption = False,
    config: ConfigOption = None,
) -> None:
    """List addresses, networks or ASes."""
    named = _targets(
        targets,
        *(parse_address(unbracketed(text)) for text in addresses or ()),
        *(parse_network(unbracketed(text)) for text in networks or ()),
    )
    if permanent and length is not None:
        raise UsageError("give -p or --for, not both")
    if remove:
        if permanent or replace or length is not None:
            raise UsageError("-d delists, so it goes with none of -p, --for and --replace")
        settings = load_config(config)
        work = _delist(settings, named, reason)
    else:
        seconds = None if permanent else DAY if length is None else length_of(length)
        _check_fits(reason)
        settings = load_config(config)
        work = reporting.report(settings, current_author(), named, reason, seconds, replace=replace)
    _show(settings, asyncio.run(work), as_json)


@app.command()
def delist(
    targets: Targets = None,
    reason: Note = "",
    as_json: JsonOption = False,
    config: ConfigOption = None,
) -> None:
    """End listings, and restart their ladders."""
    named, settings = _targets(targets), load_config(config)
    work = _delist(settings, named, reason)
    _show(settings, asyncio.run(work), as_json)


@app.command()
def allow(
    targets: Targets = None,
    names: Annotated[
        list[str] | None,
        typer.Option("--name", metavar="DOMAIN", help="Servers whose confirmed name is in it."),
    ] = None,
    length: Annotated[
        str | None, typer.Option("--for", metavar="TIME", help="Such as 6h or 2d; else for good.")
    ] = None,
    reason: Note = "",
    replace: Replace = False,
    remove: Annotated[
        bool, typer.Option("--remove", "-d", help="Take the targets off the allowlist.")
    ] = False,
    as_json: JsonOption = False,
    config: ConfigOption = None,
) -> None:
    """Keep targets from being listed. With none, show the allowlist."""
    if not (targets or names or reason or replace or remove or length is not None):
        _show_allowlist(load_config(config), as_json)
        return
    if remove and (replace or length is not None):
        raise UsageError("--remove goes with neither --for nor --replace")
    seconds = None if length is None else length_of(length)
    if names:
        if targets:
            raise UsageError("give addresses or --name, not both; repeat --name for each domain")
        _change_names(load_config(config), names, reason, seconds, remove, as_json)
        return
    for text in targets or ():
        if _HOST_NAME.fullmatch(text):
            raise UsageError(f"{quoted(text)} is not an IP address; for a domain, give --name")
    named, author, settings = _targets(targets), current_author(), load_config(config)
    if remove:
        work = _delist(settings, named, reason, ALLOW)
    else:
        work = reporting.report(
            settings, author, named, reason, seconds, replace=replace, into=ALLOW
        )
    _show(settings, asyncio.run(work), as_json)


async def _delist(
    config: Config, targets: list[Target], reason: str, out_of: str = LOCAL
) -> list[reporting.Result]:
    from dnsbl_server.admin import delisting  # `report` starts sooner without it

    return await delisting.delist(config, current_author(), targets, reason, out_of=out_of)


def _targets(texts: list[str] | None, *more: Target) -> list[Target]:
    targets = list(dict.fromkeys([*map(target_of, texts or ()), *more]))
    if not targets:
        raise UsageError("name a target: an address, a CIDR, '*.12.168.192' or AS64500")
    return targets


def _check_fits(reason: str) -> None:
    if len(reason.encode(errors="replace")) > MAX_REASON_BYTES:
        say(f"warning: the reason is cut to {MAX_REASON_BYTES} bytes, to fit a TXT record")


def _expiry(listing: Listing) -> str | None:
    return None if listing.expires is None else format_instant(listing.expires)


def _show(config: Config, results: Sequence[reporting.Result], as_json: bool) -> None:
    objects = []
    for target, status, messages, listing, request in results:
        for message in messages:
            say(message)
        fields: dict[str, object] = {"target": str(target), "kind": target.kind, "status": status}
        if listing:
            fields["expires"] = _expiry(listing)
        if request:
            fields["request"] = request
        objects.append(fields)
    for warning in reporting.secondary_warnings(config):
        say(warning)
    if as_json:
        print_json(objects)


def _change_names(
    config: Config, wanted: list[str], reason: str, seconds: int | None, remove: bool, as_json: bool
) -> None:
    from dnsbl_server.admin import names

    author = current_author()
    work = (
        names.remove(config, author, wanted, reason)
        if remove
        else names.allow(config, author, wanted, reason, seconds)
    )
    statuses, messages = asyncio.run(work)
    for message in messages:
        say(message)
    if as_json:
        print_json([{"target": n, "kind": "name", "status": s} for n, s in statuses.items()])


def _show_allowlist(config: Config, as_json: bool) -> None:
    listings, names = asyncio.run(reporting.allowed(config, int(time.time())))
    entries = [
        *(
            (str(one.target), one.target.kind, one.expires, one.actor, one.reason)
            for one in listings
        ),
        *((one.name, "name", one.expires, one.actor, one.reason) for one in names),
    ]
    if as_json:
        print_json(
            [
                {
                    "target": target,
                    "kind": kind,
                    "expires": expires and format_instant(expires),
                    "actor": actor,
                    "reason": reason,
                }
                for target, kind, expires, actor, reason in entries
            ]
        )
        return
    if entries:
        print_table(
            ["TARGET", "EXPIRES", "BY", "REASON"],
            ((target, format_expiry(end), actor, why) for target, _, end, actor, why in entries),
        )
    else:
        say("the allowlist is empty")
    for name, zone in config.zones.items():
        if zone.allowlists:
            say(f"{name} also has the allowlists {', '.join(zone.allowlists)}")
