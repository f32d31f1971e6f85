"""Listings that a person asks for: report, import, delist and allow."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.model import ALLOW, CODES, LOCAL, NEVER_LISTED, Author, Change, Listing, outlasts
from dnsbl_server.store import Transaction, listings
from dnsbl_server.targets import Target, check_width


class Request(NamedTuple):
    target: Target
    reason: str  # empty if none was given
    expires: int | None
    code: int | None = None  # None takes the code of the target's kind
    ttl: int | None = None


class Outcome(NamedTuple):
    # `kept`: a longer listing was there already. `pending`: it awaits a second administrator.
    status: Literal["listed", "kept", "pending"]
    listing: Listing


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
    now = transaction.now
    current = await listings.get(transaction, into, (request.target for request in requests))
    outcomes = []
    for target, reason, expires, code, ttl in requests:
        check_width(target)
        if target == NEVER_LISTED and into != ALLOW:
            raise InvalidValueError(f"{target} is never listed: mail servers test lists with it")
        old = current.get(target)
        if old and not old.is_active(now):
            old = None
        if old and not replace and outlasts(old.expires, expires):
            outcomes.append(Outcome("kept", old))
            continue
        since = old.since if old else now
        code = code or CODES[target.kind]
        current[target] = Listing(into, target, code, reason, *author, since, expires, ttl)
        outcomes.append(Outcome("listed", current[target]))
    await listings.apply(
        transaction, [Change(action, new) for status, new in outcomes if status == "listed"]
    )
    return outcomes


async def delist(
    transaction: Transaction,
    config: Config,
    author: Author,
    targets: Sequence[Target],
    reason: str,
    *,
    out_of: str = LOCAL,
) -> list[Listing]:
    """Ends the listings of exactly these targets, and returns those that were active."""
    now = transaction.now
    current = await listings.get(transaction, out_of, targets)
    active = [listing for listing in current.values() if listing.is_active(now)]
    await listings.apply(
        transaction, [Change("delist", listing.ended(author, reason, now)) for listing in active]
    )
    return active
