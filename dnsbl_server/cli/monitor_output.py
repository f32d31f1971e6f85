"""What `dnsbl monitor` prints: offences, each line's fate, and totals."""

import json
from collections.abc import Iterator
from pathlib import Path

from dnsbl_server import categories
from dnsbl_server.bans.recorder import Counted
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.ingest.importing import Totals
from dnsbl_server.ingest.outcomes import LineOutcome, Outcome, is_unknown_reply
from dnsbl_server.maillog.parser import SKIP_REASONS
from dnsbl_server.maillog.replies import setting_for
from dnsbl_server.model import Change
from dnsbl_server.text import printable
from dnsbl_server.times import format_instant

SHOWN_REPLIES = 5
_LINE_BYTES = 400
_NOT_REJECTIONS = {
    categories.ACCEPTED: "a message that was accepted",
    categories.TAGGED: "an accepted message that was marked as spam",
}


def offence_as_json(item: Counted) -> str:
    return json.dumps(
        {
            "address": str(item.offence.client),
            "time": format_instant(item.offence.time),
            "rule": item.offence.rule,
            "category": item.offence.category,
            "source": item.source,
            "target": str(item.target),
            "infractions": item.infractions,
            "bans": _bans(item),
        }
    )


def offence_as_text(item: Counted) -> str:
    offence = item.offence
    lines = [
        f"{format_instant(offence.time)} {offence.client}: infraction {item.infractions}"
        f" (rule {offence.rule}, category {offence.category})",
        f"    {printable(offence.line, _LINE_BYTES)}",
    ]
    return "\n".join(lines + [f"    {describe(ban)}" for ban in item.bans])


def describe(ban: Change) -> str:
    listing = ban.listing
    until = f", until {format_instant(listing.expires)}" if listing.expires else ""
    return f"{listing.target}: {ban.detail}{until}. {listing.reason}"


def line_as_json(path: Path, line: LineOutcome) -> str:
    return json.dumps(
        {
            "file": str(path),
            "number": line.number,
            "line": line.fate.line,
            "parser": line.fate.program or None,
            "reason": line.fate.reason or None,
            "observations": [
                {
                    "address": str(one.observation.client),
                    "time": format_instant(one.observation.time),
                    "category": one.observation.category,
                    "counted": bool(one.counted),
                    "reason": _reason(one) or None,
                    "setting": _setting(one) or None,
                    "bans": _bans(one.counted) if one.counted else [],
                }
                for one in line.outcomes
            ],
        }
    )


def line_as_text(path: Path, line: LineOutcome) -> str:
    parser = line.fate.program or ("a pattern" if line.outcomes else "no parser")
    notes = [] if line.outcomes else [f"{parser}: {line.fate.reason}"]
    for one in line.outcomes:
        verdict = f"not counted: {_reason(one)}"
        if one.counted:
            verdict = f"COUNTED as infraction {one.counted.infractions}"
        notes.append(f"{parser}: {one.observation.client}, {one.observation.category}: {verdict}")
        notes += [describe(ban) for ban in one.counted.bans] if one.counted else []
        notes += [f"to count it: {setting}"] if (setting := _setting(one)) else []
    head = f"{printable(str(path))}:{line.number}: {printable(line.fate.line, _LINE_BYTES)}"
    return "\n    ".join([head, *map(printable, notes)])


def summary(totals: Totals) -> Iterator[str]:
    yield (
        f"{number_of(totals.lines, 'line')},"
        f" {totals.understood / (totals.lines or 1):.0%} from mail servers;"
        f" {number_of(totals.offences, 'offence')} counted,"
        f" {totals.passed_over.total():,} passed over"
    )
    for reason, count in totals.passed_over.most_common():
        yield f"{count:9,} passed over: {reason}"
    for reason, count in totals.other_lines.most_common():
        if reason not in SKIP_REASONS.values():
            yield f"{count:9,} other: {reason}"
    for key, (count, example) in totals.skipped.items():
        yield f"{count:9,} NOT READ: {SKIP_REASONS[key]}"
        yield f"{'':9} such as: {printable(example, _LINE_BYTES)}"
    for words, count in totals.unknown_replies.most_common(SHOWN_REPLIES):
        yield f"{count:9,} with a reply that no rule knows. To count it: {setting_for(words)}"


def _reason(one: Outcome) -> str:
    return one.reason or _NOT_REJECTIONS.get(one.observation.category, "")


def _setting(one: Outcome) -> str:
    is_unknown = is_unknown_reply(one.observation, one.reason)
    return setting_for(one.observation.cause) if is_unknown else ""


def _bans(item: Counted) -> list[dict[str, object]]:
    return [
        {
            "target": str(listing.target),
            "kind": listing.target.kind,
            "rule": rule,
            "expires": listing.expires and format_instant(listing.expires),
        }
        for _, listing, rule, _ in item.bans
    ]
