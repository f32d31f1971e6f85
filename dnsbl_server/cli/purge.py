"""dnsbl purge"""

import asyncio
import os
import time
from typing import Annotated

import typer

from dnsbl_server.admin import purge as purging
from dnsbl_server.cli.common import (
    ConfigOption,
    JsonOption,
    current_author,
    print_json,
    print_table,
    say,
)
from dnsbl_server.config import load_config
from dnsbl_server.errors import UsageError
from dnsbl_server.model import Listing
from dnsbl_server.store.purging import Selection
from dnsbl_server.times import LAST_INSTANT, format_expiry, format_instant, parse_instant

app = typer.Typer()
_TIME = "A date, a time, or 2h for two hours ago."


@app.command()
def purge(
    config: ConfigOption = None,
    rule: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="A rule (reject, spam, sasl, trap, prefix, crowd, neighbours, asn), a category"
            " such as relay, or a pattern's name.",
        ),
    ] = None,
    source: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="A log's path, journal, syslog, syslog:ADDRESS, cli, ..."
        ),
    ] = None,
    actor: Annotated[
        str | None, typer.Option(metavar="NAME", help="A user, an update key, or monitor.")
    ] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help=_TIME)] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help=_TIME)] = None,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, for the history.")] = "",
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do it; else only show it.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Undo what one rule, source or actor did in a time range. Shows a preview unless --yes."""
    if not (rule or source or actor):
        raise UsageError("say what to undo, with --rule, --source or --actor")
    now = int(time.time())
    selection = Selection(
        rule,
        os.path.abspath(source) if source and os.path.isfile(source) else source,
        actor,
        parse_instant(since, now) if since else 0,
        parse_instant(until, now) if until else LAST_INSTANT,
    )
    if selection.since > selection.until:
        raise UsageError("--since is later than --until")
    settings = load_config(config)
    work = purging.purge(settings, current_author(), selection, reason, preview=not yes)
    purged = asyncio.run(work)

    def state(listing: Listing) -> str:
        return format_expiry(listing.expires) if listing.is_active(now) else "not listed"

    rows = [(str(new.target), new.list, state(old), state(new)) for old, new in purged.effects]
    if as_json:
        print_json([dict(zip(("target", "list", "before", "after"), r, strict=True)) for r in rows])
    elif rows:
        print_table(("TARGET", "LIST", "BEFORE", "AFTER"), rows)
    counts = f"infractions: {purged.infractions:,}, manual changes: {purged.decisions:,}"
    if not (purged.infractions or purged.decisions):
        known = purging.rules_of(settings)
        hint = f"; the rules are {', '.join(known)}" if rule and rule not in known else ""
        say(f"nothing matches{hint}")
    elif yes:
        say(f"undone ({counts}); listings changed: {len(rows):,}")
    else:
        say(f"a preview ({counts}); listings to change: {len(rows):,}. Add --yes to do it")
    if purged.settled:
        say(
            f"infractions from before {format_instant(purged.settled)} have been pruned, and"
            " cannot be undone; `dnsbl delist` ends a ban that they brought"
        )
