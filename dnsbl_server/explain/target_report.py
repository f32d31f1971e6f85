"""What `explain` says of an address, a prefix or an AS: the verdict, what to do, the record."""

from collections.abc import Iterator
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.escalation.ledger import IMPORT, RESTART
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.explain import advice
from dnsbl_server.explain.history import ALLOWLISTED, History, Ladder, history_of
from dnsbl_server.explain.verdict import Finding, Verdict, plan_of, verdict_on
from dnsbl_server.model import ALLOW, LOCAL, Listing, format_code
from dnsbl_server.store import Reader, listings, pending
from dnsbl_server.store.rejections import Rejection
from dnsbl_server.targets import Network, Target
from dnsbl_server.times import format_instant, term

_TITLES = {"address": "Address", "prefix": "Prefix", "asn": "AS"}


class TargetReport(NamedTuple):
    target: Target
    verdict: Verdict | None  # only an address has one
    covering: list[Listing]  # for a prefix or an AS: the bans and allowlist entries around it
    history: History
    steps: list[str]  # what to do
    now: int

    def lines(self) -> Iterator[str]:
        history = self.history
        yield from verdict_lines(self.verdict) if self.verdict else self._covering_lines()
        if history.protection:
            yield f"A safeguard spares it: {history.protection}"
        yield from step_lines(self.steps)
        if history.next_offence:
            yield from ("", f"The next offence brings: {history.next_offence}")
        for ladder in history.ladders:
            yield from ("", *_ladder_lines(ladder, history.is_routed, self.now))

    def _covering_lines(self) -> Iterator[str]:
        bans = [listing for listing in self.covering if listing.list == LOCAL]
        yield f"{self.target} is {'banned' if bans else 'not banned'} as a whole"
        yield from (f"  {_listing_words(ban)}" for ban in bans)
        for entry in self.covering:
            if entry.list == ALLOW:
                yield f"It is allowlisted: {_listing_words(entry)}"

    def as_json(self) -> dict[str, object]:
        verdict, history, now = self.verdict, self.history, self.now
        own = history.ladders[0].listing
        return {
            "address": str(self.target),
            "listed": verdict.is_listed if verdict else bool(own and own.is_active(now)),
            "advice": self.steps,
            "allowed_by": _listing_json(verdict and verdict.allowed_by, now),
            "spared": history.protection or None,
            "zones": zones_json(verdict, now) if verdict else [],
            "chain": [_ladder_json(ladder, now) for ladder in history.ladders],
            "next_offence": history.next_offence or None,
        }


async def report_on(reader: Reader, config: Config, target: Target, now: int) -> TargetReport:
    if isinstance(target, Network) and target.kind == "address":
        plan = plan_of(config)
        verdict = await verdict_on(reader, plan, Network.host(target.version, target.first), now)
        history = await history_of(reader, config, target, now)
        own = [zone for zone in verdict.zones if LOCAL in config.zones[zone.zone].lists]
        if any(zone.allowlists for zone in own):  # as the ingester has it
            history = history._replace(next_offence=ALLOWLISTED)
        if verdict.is_listed:
            steps = [*advice.when_listed(verdict, await pending.open_removals_for(reader, target))]
        else:
            steps = advice.when_unlisted(config, verdict, history, now)
        return TargetReport(target, verdict, [], history, steps, now)
    covering = []
    for name in (LOCAL, ALLOW):
        if isinstance(target, Network):
            covering += await listings.covering(reader, name, target, now)
        else:
            found = await listings.get(reader, name, [target])
            covering += [listing for listing in found.values() if listing.is_active(now)]
    steps = [f"To see every ban in it: `dnsbl list {target}`"]
    if banned := [str(listing.target) for listing in covering if listing.list == LOCAL]:
        steps.insert(0, f"To end the ban: `dnsbl delist {' '.join(banned)}`")
    history = await history_of(reader, config, target, now)
    return TargetReport(target, None, covering, history, steps, now)


def step_lines(steps: list[str]) -> Iterator[str]:
    yield from ("", "What to do:", *(f"  - {step}" for step in steps))


def verdict_lines(verdict: Verdict) -> Iterator[str]:
    for zone in verdict.zones:
        state = "listed" if zone.findings else "not listed"
        doubt = ", as far as is known: a list cannot be read" if zone.incomplete else ""
        yield f"{verdict.address} is {state} in {zone.zone}{doubt}"
        for finding in zone.findings:
            yield from _finding_lines(finding, "")
        for finding in zone.overruled:
            yield from _finding_lines(finding, " (overruled by the allowlist)")
        if zone.allowlists:
            yield f"  allowlists that hold it: {', '.join(zone.allowlists)}"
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
    count = number_of(ladder.steps, "infraction")
    if offenders := ladder.offenders:
        count = (
            f"{number_of(offenders.addresses, 'address', 'addresses')} with"
            f" {number_of(offenders.infractions, 'infraction')},"
            f" {number_of(ladder.steps, 'step')} up its own ladder"
        )
    yield f"{_TITLES[kind]} {ladder.target}{f' ({note})' if note else ''}: {count}, {state}"
    for rejection in ladder.record:
        yield from rejection_lines(rejection)
    if ladder.changes:
        yield "  History:"
    for _, when, (action, changed, rule, detail) in ladder.changes:
        span = (
            "" if changed.removed or (rule and not changed.expires) else f" {term(changed.expires)}"
        )
        why = "; ".join(filter(None, [detail] if rule else [changed.reason, detail]))
        yield f"    {format_instant(when)} {action}{span}, by {changed.actor}{why and f': {why}'}"


def rejection_lines(rejection: Rejection) -> Iterator[str]:
    when = f"  {format_instant(rejection.time)}"
    if rejection.rule == RESTART:
        yield f"{when} delisted, so the count starts again"
    elif rejection.rule == IMPORT:
        yield f"{when} {number_of(rejection.weight, 'infraction')} imported"
    elif rejection.is_logged:
        fate = "counted" if rejection.weight else "not counted"
        why = f": {rejection.spared}" if rejection.spared else ""
        yield f"{when} {rejection.category or rejection.rule} ({rejection.source}), {fate}{why}"
        yield f"    {rejection.line or '(the log line is no longer kept)'}"
    else:
        cause = rejection.cause and f"because of {rejection.cause}"
        said = "; ".join(filter(None, [cause, rejection.line]))
        yield f"{when} {rejection.rule} ({rejection.source}){said and f': {said}'}"


def zones_json(verdict: Verdict, now: int) -> list[dict[str, object]]:
    return [
        {
            "zone": zone.zone,
            "listed": bool(zone.findings),
            "incomplete": zone.incomplete,
            "answers": [_finding_json(finding, now) for finding in zone.findings],
            "overruled": [_finding_json(finding, now) for finding in zone.overruled],
            "allowlists": zone.allowlists,
            "sites": list(zone.sites),
            "quorum": zone.quorum,
        }
        for zone in verdict.zones
    ]


def rejection_json(rejection: Rejection) -> dict[str, object]:
    return {
        "time": format_instant(rejection.time),
        "rule": rejection.rule,
        "category": rejection.category or None,
        "counted": rejection.weight > 0,
        "spared": rejection.spared or None,
        "source": rejection.source,
        "detail": rejection.line,
        "cause": rejection.cause and str(rejection.cause),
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
        "offenders": ladder.offenders and ladder.offenders._asdict(),
        "record": [rejection_json(one) for one in ladder.record if one.weight],
        "not_counted": [rejection_json(one) for one in ladder.record if not one.weight],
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
