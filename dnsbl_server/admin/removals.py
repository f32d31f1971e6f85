"""Requests for removal, which anyone may send. Their size and number are bounded."""

import re

from dnsbl_server.admin import manual
from dnsbl_server.errors import DnsblError, InvalidValueError
from dnsbl_server.escalation.ledger import BAN
from dnsbl_server.model import LOCAL, Author, Listing
from dnsbl_server.store import Reader, Transaction, listings, pending
from dnsbl_server.targets import Network
from dnsbl_server.text import printable

MAX_CONTACT = 254
MAX_MESSAGE = 2000
MAX_OPEN = 1000
MAX_OPEN_FOR_ONE_ADDRESS = 3
SELF_SERVICE = Author("self-service", "web")
_MAIL_ADDRESS = re.compile(r"[^@\s]+@[^@\s]+\.[^@\s]+")


class QueueFullError(DnsblError):
    """No more requests are taken until an administrator has decided some."""


async def file_request(
    transaction: Transaction, address: Network, contact: str, message: str
) -> int:
    """Returns the request's number. The same request sent again gets the same number."""
    author, message = _checked(contact, message)
    earlier = [
        (request, target)
        for request, target in await pending.open_for(transaction, address.widened(64))
        if request.action == pending.REMOVAL
    ]
    for request, target in earlier:
        if (target, request.author, request.message) == (address, author, message):
            return request.id
    if len(earlier) >= MAX_OPEN_FOR_ONE_ADDRESS:
        raise QueueFullError(f"requests to remove {address} are waiting already")
    if await pending.count_open_removals(transaction) >= MAX_OPEN:
        raise QueueFullError("too many requests are waiting; please try again later")
    return await _record(transaction, address, author, message)


async def liftable_ban(reader: Reader, address: Network, now: int) -> Listing | None:
    """The ban that a sender may lift: an automatic one of the address alone, when nothing else
    in the local list covers it, no such ban was lifted before, and no administrator has said no."""
    covering = await listings.covering(reader, LOCAL, address, now)
    if len(covering) != 1 or (ban := covering[0]).target.kind != "address":
        return None
    changes = [
        row.change
        for row in await listings.history_of(reader, [ban.target])
        if row.change.listing.list == LOCAL
    ]
    if any((c.listing.actor, c.listing.source) == SELF_SERVICE for c in changes):
        return None
    # The ingester may have prolonged a listing that a person began.
    if {change.action for change in changes if change.listing.since == ban.since} != {BAN}:
        return None
    assert isinstance(ban.target, Network)
    return None if await pending.is_declined_since(reader, ban.target, ban.since) else ban


async def lift(
    transaction: Transaction, address: Network, contact: str, message: str
) -> int | None:
    """Files a request and grants it in one step. None if the ban is not the sender's to lift."""
    author, message = _checked(contact, message)
    if not (ban := await liftable_ban(transaction, address, transaction.now)):
        return None
    number, reason = await _record(transaction, address, author, message), "lifted by the sender"
    await manual.end_listings(
        transaction, SELF_SERVICE, [ban.target], reason, detail=f"request {number}"
    )
    await pending.decide(transaction, number, pending.Decision("approve", SELF_SERVICE, reason))
    return number


def _checked(contact: str, message: str) -> tuple[Author, str]:
    contact, message = contact.strip(), message.replace("\r\n", "\n").strip()
    if len(contact) > MAX_CONTACT or not (
        contact.isprintable() and _MAIL_ADDRESS.fullmatch(contact)
    ):
        raise InvalidValueError("the contact must be a mail address, such as name@example.org")
    if len(message) > MAX_MESSAGE:
        raise InvalidValueError(f"the message is longer than {MAX_MESSAGE:,} characters")
    return Author(contact, "web"), printable(message)


async def _record(transaction: Transaction, address: Network, author: Author, message: str) -> int:
    number = await pending.create(
        transaction, pending.REMOVAL, author, replaces=False, message=message
    )
    item = Listing(LOCAL, address, 0, "", *author, transaction.now, None)
    await pending.add_items(transaction, number, [item])
    return number
