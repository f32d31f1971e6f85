"""Requests for removal, which anyone may send. Their size and number are bounded."""

import re

from dnsbl_server.errors import DnsblError, InvalidValueError
from dnsbl_server.model import LOCAL, Author, Listing
from dnsbl_server.store import Transaction, pending
from dnsbl_server.targets import Network
from dnsbl_server.text import printable

MAX_CONTACT = 254
MAX_MESSAGE = 2000
MAX_OPEN = 1000
MAX_OPEN_FOR_ONE_ADDRESS = 3
_MAIL_ADDRESS = re.compile(r"[^@\s]+@[^@\s]+\.[^@\s]+")


class QueueFullError(DnsblError):
    """No more requests are taken until an administrator has decided some."""


async def file_request(
    transaction: Transaction, address: Network, contact: str, message: str
) -> int:
    """Returns the request's number. The same request sent again gets the same number."""
    contact, message = contact.strip(), message.replace("\r\n", "\n").strip()
    if len(contact) > MAX_CONTACT or not (
        contact.isprintable() and _MAIL_ADDRESS.fullmatch(contact)
    ):
        raise InvalidValueError("the contact must be a mail address, such as name@example.org")
    if len(message) > MAX_MESSAGE:
        raise InvalidValueError(f"the message is longer than {MAX_MESSAGE:,} characters")
    author, message = Author(contact, "web"), printable(message)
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
    number = await pending.create(
        transaction, pending.REMOVAL, author, replaces=False, message=message
    )
    item = Listing(LOCAL, address, 0, "", *author, transaction.now, None)
    await pending.add_items(transaction, number, [item])
    return number
