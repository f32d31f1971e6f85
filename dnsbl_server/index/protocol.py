"""What a live list and a packed table have in common."""

import struct
from collections.abc import Iterable
from itertools import pairwise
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


class Condition(NamedTuple):
    """From when an entry is given. In a packed table it stands before the hit that it governs, as
    a hit with the code 0, which no answer has."""

    without_key: int
    with_key: int

    def as_hit(self) -> Hit:
        return Hit(0, _CONDITION.pack(*self))


_CONDITION = struct.Struct("!qq")


def released(hits: tuple[Hit, ...], now: int, keyed: bool) -> tuple[Hit, ...]:
    """The hits without the conditions among them, and without what those hold back."""
    if len(hits) < 2:
        return hits

    def holds_back(hit: Hit) -> bool:
        condition = Condition(*_CONDITION.unpack(hit.text))
        return now < (condition.with_key if keyed else condition.without_key)

    return tuple(
        hit
        for before, hit in pairwise((None, *hits))
        if hit.code and not (before and not before.code and holds_back(before))
    )


class AddressList(Protocol):
    def lookup(self, address: Network, now: int) -> tuple[Hit, ...]:
        """The answers of the most specific active entry that covers the address."""

    def covering(self, block: Network, now: int) -> tuple[Hit, ...]:
        """Likewise for an entry that covers all of the block, with no exclusion inside it."""

    def touches(self, block: Network) -> bool:
        """Whether anything in the block may be listed. Never false when something is."""

    def edges(self, block: Network) -> Iterable[int]:
        """At least those addresses in the block whose answer differs from the one before."""
