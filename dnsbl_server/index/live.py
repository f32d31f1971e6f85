"""A list that changes an entry at a time, in pytricia radix tries.

pytricia confuses the families within one tree and can crash on a bad key, so there is a tree for
each family, and nothing but checked, packed keys reaches either.
"""

import socket
from collections import Counter
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

from pytricia import PyTricia

from dnsbl_server.index.protocol import Hit
from dnsbl_server.native._engine import Occupancy
from dnsbl_server.reverse import LABEL_BITS
from dnsbl_server.targets import BITS, Network

# The occupancy counts go no deeper. A narrower block is taken for the one around it.
_COUNTED_DEPTH = {4: 24, 6: 64}

# The fields of a Hit. A plain tuple is quicker to make, and the garbage collector forgets it.
_Entry = tuple[int, bytes, int | None, int, int]


class LiveList:
    def __init__(self) -> None:
        self.trees = {
            4: PyTricia(32, socket.AF_INET, True),
            6: PyTricia(128, socket.AF_INET6, True),
        }
        # Most queries miss. These counts say so without a walk down the trie.
        self.occupancy = Occupancy()
        self.codes: Counter[int] = Counter()
        # A network can be listed itself and through an AS. The tree has the first of its entries.
        self._further: dict[bytes, list[_Entry]] = {}

    def add(self, rows: Sequence[Sequence[Any]]) -> None:
        """Adds rows of key, code, text, TTL and expiry, behind what that key has already."""
        trees, count = self.trees, self.occupancy.add
        share = dict[Any, Any]().setdefault  # codes and texts repeat, so keep one object of each
        for key, code, text, ttl, expires in rows:
            count(key)  # raises ValueError for a bad key
            entry = (share(code, code), share(text, text), ttl, expires, key[-1])
            tree, prefix = trees[key[0]], (key[1:-1], key[-1])
            if tree.has_key(prefix):
                self._further.setdefault(key, []).append(entry)
            else:
                tree[prefix] = entry
        self.codes.update(map(itemgetter(1), rows))

    def discard(self, network: Network) -> None:
        tree, prefix, key = self.trees[network.version], _prefix(network), network.key
        if tree.has_key(prefix):
            for code, *_ in (tree[prefix], *self._further.pop(key, ())):
                self.occupancy.remove(key)
                self.codes[code] -= 1
                if not self.codes[code]:
                    del self.codes[code]
            tree.delete(prefix)

    def lookup(self, address: Network, now: int) -> tuple[Hit, ...]:
        tree = self.trees[address.version]
        entry = tree.get(_prefix(address))
        while entry:
            if (hit := Hit._make(entry)).expires > now:
                return (hit,)
            for further in map(Hit._make, self._further.get(address.widened(hit.length).key, ())):
                if further.expires > now:
                    return (further,)
            entry = tree.get(_prefix(address.widened(hit.length - 1))) if hit.length else None
        return ()

    covering = lookup

    def describe(self) -> tuple[object, ...]:
        """What native/engine/live.c needs to search the list."""
        return self.occupancy, self.trees[4].get, self.trees[6].get, self.lookup_packed

    def lookup_packed(self, address: bytes, now: int) -> tuple[Hit, ...]:
        """For the C engine, when the entry it found has expired."""
        return self.lookup(Network.unpack(address), now)

    def touches(self, block: Network) -> bool:
        step = LABEL_BITS[block.version]
        counted = block.widened(min(block.length // step * step, _COUNTED_DEPTH[block.version]))
        if not counted.length:
            return bool(self.codes)
        return (
            self.occupancy.holds(counted.key)
            or self.trees[block.version].get(_prefix(counted)) is not None
        )

    def edges(self, block: Network) -> Iterator[int]:
        tree, prefix = self.trees[block.version], _prefix(block)
        if tree.has_key(prefix):
            inside = tree.children(prefix)
        else:
            tree[prefix] = None  # pytricia lists children only under a key that it has
            inside = tree.children(prefix)
            tree.delete(prefix)
        for packed, length in inside:
            first = int.from_bytes(packed)
            yield first
            yield first + (1 << (BITS[block.version] - length))


def _prefix(network: Network) -> tuple[bytes, int]:
    return network.packed, network.length
