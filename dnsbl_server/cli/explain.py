"""dnsbl explain"""

import asyncio
import time
from collections.abc import Iterator
from typing import Annotated

import typer

from dnsbl_server.cli.common import ConfigOption, JsonOption, print_json
from dnsbl_server.config import Config, load_config
from dnsbl_server.escalation.ledger import IMPORT, RESTART, Infraction
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.explain.history import History, Ladder, history_of
from dnsbl_server.explain.verdict import Finding, Verdict, verdict_on
from dnsbl_server.index.plan import Plan
from dnsbl_server.lists.loader import read_files
from dnsbl_server.model import Listing, format_code
from dnsbl_server.store import open_store
from dnsbl_server.targets import Network, Target, parse_target
from dnsbl_server.text import printable
from dnsbl_server.times import format_instant, term

app = typer.Typer()
_TITLES = {"address": "Address", "prefix": "Prefix", "asn": "AS"}


@app.command()
def explain(
    address: Annotated[
        str,
        typer.Argument(metavar="ADDRESS", help="An address; or a prefix or AS, for its record."),
    ],
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say whether an address is listed, why, by whom, until when, and what comes next."""
    target, now = parse_target(address), int(time.time())
    verdict, history = asyncio.run(_gather(load_config(config), target, now))
    if as_json:
        print_json(_as_json(target, verdict, history, now))
        return
    lines = [*_verdict_lines(verdict)] if verdict else []
    for ladder in history.ladders:
        lines += ["", *_ladder_lines(ladder, history.is_routed, now)]
    if history.next_offence:
        lines += ["", f"The next offence brings: {history.next_offence}"]
    print("\n".join(map(printable, lines)).lstrip())


async def _gather(config: Config, target: Target, now: int) -> tuple[Verdict | None, History]:
    async with open_store(config.database) as store, store.read() as reader:
        verdict = None
        if isinstance(target, Network) and target.kind == "address":
            plan = Plan(config, read_files(config)[0])
            verdict = await verdict_on(
                reader, plan, Network.host(target.version, target.first), now
            )
        return verdict, await history_of(reader, config, target, now)


def _verdict_lines(verdict: Verdict) -> Iterator[str]:
    for zone in verdict.zones:
        state = "listed" if zone.findings else "not listed"
        doubt = ", as far as is known: a list cannot be read" if zone.incomplete else ""
        yield f"{verdict.address} is {state} in {zone.zone}{doubt}"
        for finding in zone.findings:
            yield from _finding_lines(finding, "")
        for finding in zone.overruled:
            yield from _finding_lines(finding, " (overruled by the allowlist)")
        if zone.sites:
            yield f"  sites that list it ({zone.quorum} must): {', '.join(zone.sites)}"
    if verdict.allowed_by:
        yield f"It is allowlisted: {_listing_words(verdict.allowed_by)}"


def _finding_lines(finding: Finding, note: str) -> Iterator[str]:
    is_repeated = finding.listings and finding.listings[0].reason == finding.text
    text = f": {finding.text}" if finding.text and not is_repeated else ""
    yield f"  {format_code(finding.code)} from {finding.list}{note}{text}"
    yield from (f"    {_listing_words(listing)}" for listing in finding.listings)


def _listing_words(listing: Listing) -> str:
    reason = f": {listing.reason}" if listing.reason else ""
    return (
        f"{listing.target}, since {format_instant(listing.since)}, {term(listing.expires)},"
        f" by {listing.actor} ({listing.source}){reason}"
    )


def _ladder_lines(ladder: Ladder, is_routed: bool, now: int) -> Iterator[str]:
    kind, listing = ladder.target.kind, ladder.listing
    note = ladder.provider or ("no routing data" if kind == "prefix" and not is_routed else "")
    state = f"banned {term(listing.expires)}" if listing and listing.is_active(now) else "no ban"
    yield (
        f"{_TITLES[kind]} {ladder.target}{f' ({note})' if note else ''}:"
        f" {ladder.steps} infraction{'' if ladder.steps == 1 else 's'}, {state}"
    )
    for infraction in ladder.infractions:
        yield f"  {format_instant(infraction.time)} {_infraction_words(infraction)}"
    if ladder.changes:
        yield "  History:"
    for _, when, (action, changed, rule, detail) in ladder.changes:
        span = (
            "" if changed.removed or (rule and not changed.expires) else f" {term(changed.expires)}"
        )
        why = "; ".join(filter(None, [detail] if rule else [changed.reason, detail]))
        yield f"    {format_instant(when)} {action}{span}, by {changed.actor}{why and f': {why}'}"


def _infraction_words(infraction: Infraction) -> str:
    if infraction.rule == RESTART:
        return "delisted, so the count starts again"
    if infraction.rule == IMPORT:
        return f"{number_of(infraction.weight, 'infraction')} imported"
    cause = infraction.cause and f"{infraction.cause} reached the top of its ladder"
    said = "; ".join(filter(None, [cause, infraction.detail]))
    return f"{infraction.rule} ({infraction.source}){said and f': {said}'}"


def _as_json(
    target: Target, verdict: Verdict | None, history: History, now: int
) -> dict[str, object]:
    own = history.ladders[0].listing
    return {
        "address": str(target),
        "listed": verdict.is_listed if verdict else bool(own and own.is_active(now)),
        "allowed_by": _listing_json(verdict and verdict.allowed_by, now),
        "zones": [
            {
                "zone": zone.zone,
                "listed": bool(zone.findings),
                "incomplete": zone.incomplete,
                "answers": [_finding_json(finding, now) for finding in zone.findings],
                "overruled": [_finding_json(finding, now) for finding in zone.overruled],
                "sites": list(zone.sites),
                "quorum": zone.quorum,
            }
            for zone in (verdict.zones if verdict else [])
        ],
        "chain": [_ladder_json(ladder, now) for ladder in history.ladders],
        "next_offence": history.next_offence or None,
    }


def _finding_json(finding: Finding, now: int) -> dict[str, object]:
    return {
        "list": finding.list,
        "code": format_code(finding.code),
        "reason": finding.text,
        "expires": finding.expires and format_instant(finding.expires),
        "listings": [_listing_json(listing, now) for listing in finding.listings],
    }


def _ladder_json(ladder: Ladder, now: int) -> dict[str, object]:
    return {
        "target": str(ladder.target),
        "kind": ladder.target.kind,
        "provider": ladder.provider,
        "infractions": ladder.steps,
        "listing": _listing_json(ladder.listing, now),
        "record": [
            {
                "time": format_instant(item.time),
                "rule": item.rule,
                "source": item.source,
                "detail": item.detail,
                "cause": item.cause and str(item.cause),
            }
            for item in ladder.infractions
        ],
        "history": [
            {"time": format_instant(when), "action": change.action}
            | (_listing_json(change.listing, now) or {})
            for _, when, change in ladder.changes
        ],
    }


def _listing_json(listing: Listing | None, now: int) -> dict[str, object] | None:
    return listing and {
        "target": str(listing.target),
        "active": listing.is_active(now),
        "since": format_instant(listing.since),
        "expires": listing.expires and format_instant(listing.expires),
        "reason": listing.reason,
        "actor": listing.actor,
        "source": listing.source,
    }
