"""dnsbl report, delist and allow"""

import asyncio
import time
from collections.abc import Sequence
from typing import Annotated

import typer

from dnsbl_server.admin import delisting, reporting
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
from dnsbl_server.model import ALLOW, MAX_REASON_BYTES, Listing
from dnsbl_server.targets import Target, parse_address, parse_network, unbracketed
from dnsbl_server.times import DAY, format_expiry, format_instant

app = typer.Typer()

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
        work = delisting.delist(settings, current_author(), named, reason)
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
    work = delisting.delist(settings, current_author(), named, reason)
    _show(settings, asyncio.run(work), as_json)


@app.command()
def allow(
    targets: Targets = None,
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
    if not (targets or reason or replace or remove or length is not None):
        _show_allowlist(load_config(config), as_json)
        return
    named, author, settings = _targets(targets), current_author(), load_config(config)
    if remove:
        if replace or length is not None:
            raise UsageError("--remove goes with neither --for nor --replace")
        work = delisting.delist(settings, author, named, reason, out_of=ALLOW)
    else:
        seconds = None if length is None else length_of(length)
        work = reporting.report(
            settings, author, named, reason, seconds, replace=replace, into=ALLOW
        )
    _show(settings, asyncio.run(work), as_json)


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


def _show_allowlist(config: Config, as_json: bool) -> None:
    entries = asyncio.run(reporting.allowed(config, int(time.time())))
    if as_json:
        print_json(
            [
                {
                    "target": str(entry.target),
                    "kind": entry.target.kind,
                    "expires": _expiry(entry),
                    "actor": entry.actor,
                    "reason": entry.reason,
                }
                for entry in entries
            ]
        )
    elif entries:
        print_table(
            ["TARGET", "EXPIRES", "BY", "REASON"],
            ((e.target, format_expiry(e.expires), e.actor, e.reason) for e in entries),
        )
    else:
        say("the allowlist is empty")
