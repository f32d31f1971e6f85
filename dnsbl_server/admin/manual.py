"""Listing and delisting by a person. The command, an import and DNS UPDATE all come through here,
so the same rules apply to each."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from dnsbl_server.admin import rules
from dnsbl_server.config import Config
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.model import ALLOW, CODES, LOCAL, NEVER_LISTED, Author, Change, Listing, outlasts
from dnsbl_server.store import Transaction, allowlist, listings, pending, standings
from dnsbl_server.targets import Target, check_width

# `kept`: a longer listing was there already. `allowed`: the allowlist covers the target.
# `pending`: it awaits a second administrator.
Status = Literal["listed", "kept", "allowed", "pending"]


class Request(NamedTuple):
    target: Target
    reason: str  # empty if none was given
    expires: int | None
    code: int | None = None  # None takes the code of the target's kind
    ttl: int | None = None


class Outcome(NamedTuple):
    status: Status
    listing: Listing  # the old one if `kept`, else the one asked for
    request: int | None = None  # its number in `dnsbl pending`


async def report(
    transaction: Transaction,
    config: Config,
    author: Author,
    requests: Sequence[Request],
    *,
    action: str = "report",
    replace: bool = False,
    into: str = LOCAL,
) -> list[Outcome]:
    """Lists each target. A listing that would last longer is left alone unless `replace`."""
    settings, now = config.accountability, transaction.now
    rules.check_administrator(settings, author)
    for request in requests:
        rules.check_reason(settings, author, request.reason)
    outcomes = await outcomes_of(transaction, author, requests, replace=replace, into=into)
    if into == LOCAL and settings.second_approval:
        held = {
            index: new
            for index, (status, new, _) in enumerate(outcomes)
            if status == "listed" and rules.approval_needed(settings, new.target, new.expires, now)
        }
        if held:
            number = await _request_number(transaction, action, author, replace)
            await pending.add_items(transaction, number, held.values())
            for index, new in held.items():
                outcomes[index] = Outcome("pending", new, number)
    await listings.apply(
        transaction, [Change(action, new) for status, new, _ in outcomes if status == "listed"]
    )
    return outcomes


async def outcomes_of(
    transaction: Transaction,
    author: Author,
    requests: Sequence[Request],
    *,
    replace: bool,
    into: str = LOCAL,
) -> list[Outcome]:
    """What would become of each request, approval apart. Writes nothing."""
    now = transaction.now
    current = await listings.get(transaction, into, (request.target for request in requests))
    allowed = None if into == ALLOW else await allowlist.load(transaction, now)
    outcomes = []
    for target, reason, expires, code, ttl in requests:
        check_width(target)
        if target == NEVER_LISTED and into != ALLOW:
            raise InvalidValueError(f"{target} is never listed: mail servers test lists with it")
        old = current.get(target)
        if old and not old.is_active(now):
            old = None
        since = old.since if old else now
        new = Listing(
            into, target, code or CODES[target.kind], reason, *author, since, expires, ttl
        )
        if allowed and allowed.entry_for(target):
            outcomes.append(Outcome("allowed", new))
        elif old and not replace and outlasts(old.expires, expires):
            outcomes.append(Outcome("kept", old))
        else:
            current[target] = new
            outcomes.append(Outcome("listed", new))
    return outcomes


async def delist(
    transaction: Transaction,
    config: Config,
    author: Author,
    targets: Sequence[Target],
    reason: str,
    *,
    out_of: str = LOCAL,
    detail: str = "",
) -> list[Listing]:
    """Ends the listings of exactly these targets, and returns those that were active.

    A listing that has run out is ended too: its ladder restarts, and history shows who did that.
    """
    rules.check_administrator(config.accountability, author)
    if author.source != rules.UPDATE:  # an update that deletes has no place for a reason
        rules.check_reason(config.accountability, author, reason)
    return await end_listings(transaction, author, targets, reason, out_of=out_of, detail=detail)


async def end_listings(
    transaction: Transaction,
    author: Author,
    targets: Sequence[Target],
    reason: str,
    *,
    out_of: str = LOCAL,
    detail: str = "",
) -> list[Listing]:
    """`delist`, for a caller that has made sure of the author's right to it."""
    now = transaction.now
    current = await listings.get(transaction, out_of, targets)
    ending = [listing for listing in current.values() if not listing.removed]
    action = "unallow" if out_of == ALLOW else "delist"
    await listings.apply(
        transaction, [Change(action, old.ended(author, reason, now), "", detail) for old in ending]
    )
    if out_of == LOCAL:
        await standings.restart(transaction, targets, (old.target for old in ending))
    return [listing for listing in ending if listing.is_active(now)]


async def _request_number(
    transaction: Transaction, action: str, author: Author, replace: bool
) -> int:
    """All that one transaction holds back is one request, so an import is approved in one step."""
    numbers, kind = transaction.requests_filed, (action, author, replace)
    if kind not in numbers:
        numbers[kind] = await pending.create(transaction, action, author, replaces=replace)
    return numbers[kind]
