"""Entries that need an access key, or that are given only from some time on.

In a packed table, a condition stands just before the answer that it governs, as a hit with the
code 0, which no answer has. native/engine/lookup.c reads it too.
"""

import struct
from itertools import pairwise
from typing import NamedTuple

from dnsbl_server.index.protocol import Hit

_PACKED = struct.Struct("!qq")


class Condition(NamedTuple):
    """The times from which the entry is given."""

    without_key: int
    with_key: int

    def as_hit(self) -> Hit:
        return Hit(0, _PACKED.pack(*self))


def released(hits: tuple[Hit, ...], now: int, keyed: bool) -> tuple[Hit, ...]:
    """The hits without the conditions among them, and without what those hold back."""
    if len(hits) < 2:
        return hits

    def holds_back(hit: Hit | None) -> bool:
        if hit is None or hit.code:
            return False
        condition = Condition(*_PACKED.unpack(hit.text))
        return now < (condition.with_key if keyed else condition.without_key)

    pairs = pairwise((None, *hits))
    return tuple(hit for before, hit in pairs if hit and hit.code and not holds_back(before))
