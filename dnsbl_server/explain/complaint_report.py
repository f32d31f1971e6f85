"""What `explain` says of a mail address, a domain or a host name."""

from collections.abc import Iterator
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.explain import advice, complaints
from dnsbl_server.explain.complaints import Client, Party, Search
from dnsbl_server.explain.target_report import (
    rejection_json,
    rejection_lines,
    step_lines,
    verdict_lines,
    zones_json,
)
from dnsbl_server.explain.verdict import Verdict, plan_of, verdict_on
from dnsbl_server.index.plan import Plan
from dnsbl_server.store import Reader, pending, retention
from dnsbl_server.times import format_instant

SHOWN_CLIENTS = 3  # as senders, and as many again that wrote to the party
SHOWN_LINES = 3  # of each
_WHOSE = {
    "sender": "from {}",
    "host": "from a host in {}",
    "helo": "from a host that calls itself {}",
    "recipient": "to {}",
}
_NOTHING_FOUND = [
    "Ask for the bounce message, and give `dnsbl explain` the IP address in it. Sendmail, and any"
    " server that refuses a client as it connects, logs no sender with the rejection.",
    "Look in the mail log itself. The rejections of allowlisted and private addresses are not on"
    " record, and some profiles record only what counts and what this list caused.",
]


class Case(NamedTuple):
    """One sending server: why its mail was last refused, and how it stands now."""

    client: Client
    category: str
    verdict: Verdict
    steps: list[str]


class ComplaintReport(NamedTuple):
    asked: Party
    search: Search
    cases: list[Case]
    notes: list[str]  # on what the search could not see
    now: int

    def lines(self) -> Iterator[str]:
        party = self.search.party
        if party != self.asked or not self.cases:
            others = f", but some name {party}" if self.cases else ""
            yield f"No rejection on record names {self.asked}{others}."
        if not self.cases:
            yield from step_lines(_NOTHING_FOUND)
        for number, (client, category, verdict, steps) in enumerate(self.cases):
            name = f"{client.last.name} [{client.address}]" if client.last.name else client.address
            yield from [""] * bool(number or party != self.asked)
            yield (
                f"Mail {_WHOSE[client.role].format(party)} was refused {advice.cause_of(category)},"
                f" at {format_instant(client.last.time)}. It came from {name}."
            )
            yield from verdict_lines(verdict)
            yield from step_lines(steps)
        for note in self.notes:
            yield from ("", f"Note: {note}")
        for client, *_ in self.cases:
            count, shown = len(client.rejections), client.rejections[-SHOWN_LINES:]
            part = f"The last {len(shown)} of " if count > len(shown) else ""
            yield from ("", f"{part}{number_of(count, 'rejection')} of {client.address}:")
            for rejection in shown:
                yield from rejection_lines(rejection)

    def as_json(self) -> dict[str, object]:
        return {
            "name": str(self.asked),
            "found": str(self.search.party) if self.cases else None,
            "clients": [
                {
                    "address": str(client.address),
                    "name": client.last.name or None,
                    "role": client.role,
                    "category": category,
                    "listed": verdict.is_listed,
                    "advice": steps,
                    "zones": zones_json(verdict, self.now),
                    "rejections": [rejection_json(one) for one in client.rejections],
                }
                for client, category, verdict, steps in self.cases
            ],
            "notes": self.notes,
        }


async def report_on_party(
    reader: Reader, config: Config, party: Party, now: int, *, everything: bool
) -> ComplaintReport:
    search = await complaints.search(reader, party, everything=everything)
    shown = search.clients
    if not everything:
        senders = [client for client in shown if client.role != "recipient"]
        shown = senders[:SHOWN_CLIENTS] + shown[len(senders) :][:SHOWN_CLIENTS]
    plan, cases = plan_of(config) if shown else Plan(config), []
    for client in shown:
        verdict = await verdict_on(reader, plan, client.address, now)
        category = advice.category_of(client.last, config)
        steps = advice.for_rejection(category, verdict.is_listed)
        if verdict.is_listed:
            requests = await pending.open_removals_for(reader, client.address)
            steps += advice.when_listed(verdict, requests)
        cases.append(Case(client, category, verdict, steps))
    notes = [*_notes(search, cases, await retention.lines_pruned_before(reader))]
    return ComplaintReport(party, search, cases, notes, now)


def _notes(search: Search, cases: list[Case], pruned_before: int | None) -> Iterator[str]:
    if any(case.verdict.is_listed and case.client.role in ("sender", "helo") for case in cases):
        yield (
            "anyone can forge a sender or a HELO name. Before you delist a server, make sure that"
            " it is theirs."
        )
    if hidden := len(search.clients) - len(cases):
        yield f"--all shows {number_of(hidden, 'more server')}."
    if search.is_cut_short:
        yield f"so many rejections name {search.party} that only the newest were looked at."
    elif search.skipped_older:
        yield f"only the newest {complaints.SEARCHED:,} rejections were searched; --all takes all."
    if pruned_before:
        yield (
            f"log lines from before {format_instant(pruned_before)} have been pruned"
            " ([retention]), so older rejections can be found only by IP address."
        )
