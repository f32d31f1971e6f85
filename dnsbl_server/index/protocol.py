"""What a live list and a packed table have in common."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

from dnsbl_server.targets import Network

# In a hit's text, stands for what was asked about. No real text holds a NUL.
SUBJECT = b"\0"
FOREVER = 2**62


class Hit(NamedTuple):
    """One list's answer for an address or name. The C engine reads these fields by position."""

    code: int
    text: bytes  # empty for no TXT record
    ttl: int | None = None
    expires: int = FOREVER
    length: int = 0  # of the listed prefix, where the list keeps it


class AddressList(Protocol):
    def lookup(self, address: Network, now: int) -> tuple[Hit, ...]:
        """The answers of the most specific active entry that covers the address."""

    def covering(self, block: Network, now: int) -> tuple[Hit, ...]:
        """Likewise for an entry that covers all of the block, with no exclusion inside it."""

    def touches(self, block: Network) -> bool:
        """Whether anything in the block may be listed. Never false when something is."""

    def edges(self, block: Network) -> Iterable[int]:
        """At least those addresses in the block whose answer differs from the one before."""
