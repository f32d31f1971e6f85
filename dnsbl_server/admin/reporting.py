"""`report` and `allow`: every target or none, and what the administrator should know about each."""

from collections.abc import Sequence
from typing import NamedTuple

from dnsbl_server.admin import files, manual, networks, rules
from dnsbl_server.config import Config
from dnsbl_server.model import ALLOW, LOCAL, Author, Listing
from dnsbl_server.store import Transaction, allowlist, listings, names, open_store
from dnsbl_server.targets import Asn, Target, check_width
from dnsbl_server.times import term


class Result(NamedTuple):
    """What became of one target."""

    target: Target
    status: str
    messages: list[str]
    listing: Listing | None = None
    request: int | None = None


def secondary_warnings(config: Config) -> list[str]:
    """A secondary zone answers from its primary's records alone, whatever the store holds."""
    return [
        f"warning: this changes no answer of {name}, which is a secondary zone:"
        f" make the change at its primary, {zone.primary}"
        for name, zone in config.zones.items()
        if zone.primary
    ]


async def report(
    config: Config,
    author: Author,
    targets: Sequence[Target],
    reason: str,
    length: int | None,
    *,
    replace: bool = False,
    into: str = LOCAL,
) -> list[Result]:
    """Puts the targets in a list for `length` seconds from now; None is for good."""
    rules.check(config.accountability, author, reason)  # before any slow lookup
    for target in targets:
        check_width(target)
    action = "allow" if into == ALLOW else "report"
    async with open_store(config.database) as store:
        found = await networks.look_up(config, store, targets)
        notes = await files.allowlist_notes(config, store, targets if into == LOCAL else ())
        async with store.write() as transaction:
            expires = None if length is None else transaction.now + length
            requests = [manual.Request(target, reason, expires) for target in targets]
            outcomes = await manual.report(
                transaction, config, author, requests, action=action, replace=replace, into=into
            )
            await _refuse_allowed(transaction, outcomes)
            await networks.record(transaction, found, outcomes)
            results = [await explain_outcome(transaction, config, one, found) for one in outcomes]
    return [one._replace(messages=[*one.messages, *notes.get(one.target, ())]) for one in results]


async def allowed(config: Config, now: int) -> tuple[list[Listing], list[names.AllowedName]]:
    async with open_store(config.database) as store, store.read() as reader:
        batches = listings.scan(reader, ALLOW, active_at=now)
        entries = [listing async for batch in batches for listing in batch]
        return entries, await names.active(reader, now)


async def explain_outcome(
    transaction: Transaction, config: Config, outcome: manual.Outcome, found: networks.Found
) -> Result:
    status, listing, number = outcome
    target, expires = listing.target, listing.expires
    if status == "pending":
        why = rules.approval_needed(config.accountability, target, expires, transaction.now)
        message = (
            f"{target} is not listed yet: {why},"
            f" so a second administrator must run `dnsbl approve {number}`"
        )
        return Result(target, status, [message], listing, number)
    if status == "allowed":
        return Result(target, status, [f"{target} is not listed: the allowlist covers it"])
    state = "allowed" if listing.list == ALLOW else "listed"
    messages = [f"{target} is {state} {term(expires)}"]
    if status == "kept":
        messages = [f"{target} is already {state} {term(expires)}; --replace would shorten that"]
    if isinstance(target, Asn) and not await listings.as_networks(
        transaction, listing.list, target
    ):
        effect = f"DNS lists nothing for {target}"
        if listing.list == ALLOW:
            effect = f"no address of {target} is exempt"
        messages.append(f"warning: {effect} yet: {found[target].problem}")
    return Result(target, status if status == "kept" else state, messages, listing)


async def _refuse_allowed(transaction: Transaction, outcomes: Sequence[manual.Outcome]) -> None:
    covered = [outcome.listing.target for outcome in outcomes if outcome.status == "allowed"]
    if covered:
        entries = await allowlist.load(transaction, transaction.now)
        lines = [
            f"{target} is on the allowlist;"
            f" to list it, first run `dnsbl allow --remove {entries.entry_for(target)}`"
            for target in covered
        ]
        raise rules.RefusedError("\n".join([*lines, "nothing was changed"]))
