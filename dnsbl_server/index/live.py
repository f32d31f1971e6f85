"""A list that changes an entry at a time, in pytricia radix tries.

A long list starts from a packed snapshot (snapshot.py), and the tries then hold only what has
changed since, and the networks of listed ASes. A lookup asks both and takes the narrower entry.

pytricia confuses the families within one tree and can crash on a bad key, so there is a tree for
each family, and nothing but checked, packed keys reaches either.
"""

import socket
import struct
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from pytricia import PyTricia

from dnsbl_server.index.protocol import Hit
from dnsbl_server.native._engine import Occupancy, Snapshot
from dnsbl_server.reverse import LABEL_BITS
from dnsbl_server.targets import BITS, Network

if TYPE_CHECKING:
    from dnsbl_server.index.snapshot import PackedList

# The occupancy counts go no deeper. A narrower block is taken for the one around it.
_COUNTED_DEPTH = {4: 24, 6: 64}

# The fields of a Hit. A plain tuple is quicker to make, and the garbage collector forgets it.
_Entry = tuple[int, bytes, int | None, int, int]


class LiveList:
    def __init__(self, packed: "PackedList | None" = None) -> None:
        """Raises ValueError if the snapshot's arrays are not what they should be."""
        families = packed.families if packed else {}
        self.snapshots = {version: Snapshot(version, *one) for version, one in families.items()}
        self.drift = 0  # how many changes the store has had since the list was packed or loaded
        self.trees = {
            4: PyTricia(32, socket.AF_INET, True),
            6: PyTricia(128, socket.AF_INET6, True),
        }
        # Most queries miss. These counts say so without a walk down the trie.
        self.occupancy = Occupancy()
        self.codes = Counter[int](packed.codes if packed else ())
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
        self.replace([network.key], [])

    def replace(self, keys: Iterable[bytes], rows: Sequence[Sequence[Any]]) -> None:
        """Gives these keys the entries in `rows`, and no others."""
        for key in keys:
            self.occupancy.holds(key)  # raises ValueError for a bad key
            tree, prefix = self.trees[key[0]], (key[1:-1], key[-1])
            if self.snapshots and (code := self.snapshots[key[0]].drop(key)) is not None:
                self._uncount(code)
            if tree.has_key(prefix):
                for code, *_ in (tree[prefix], *self._further.pop(key, ())):
                    self.occupancy.remove(key)
                    self._uncount(code)
                tree.delete(prefix)
        self.add(rows)

    def lookup(self, address: Network, now: int) -> tuple[Hit, ...]:
        hits = self._in_trie(address, now)
        if self.snapshots and (entry := self.snapshots[address.version].lookup(address.key, now)):
            packed = Hit._make(entry)
            # For the same network the trie can only have an AS's entry, which comes second.
            if not hits or packed.length >= hits[0].length:
                return (packed,)
        return hits

    covering = lookup

    def describe(self) -> tuple[object, ...]:
        """What native/engine/live.c needs to search the list."""
        tries = self.occupancy, self.trees[4].get, self.trees[6].get, self.lookup_packed
        return *tries, *self.snapshots.values()

    def lookup_packed(self, address: bytes, now: int) -> tuple[Hit, ...]:
        """For the C engine, when the entry that it found in the trie has expired."""
        return self._in_trie(Network.unpack(address), now)

    def touches(self, block: Network) -> bool:
        step = LABEL_BITS[block.version]
        counted = block.widened(min(block.length // step * step, _COUNTED_DEPTH[block.version]))
        if not counted.length:
            return bool(self.codes)
        return (
            self.occupancy.holds(counted.key)
            or self.trees[block.version].get(_prefix(counted)) is not None
            or bool(self.snapshots and self.snapshots[block.version].touches(counted.key))
        )

    def edges(self, block: Network) -> Iterator[int]:
        tree, prefix = self.trees[block.version], _prefix(block)
        if tree.has_key(prefix):
            inside = tree.children(prefix)
        else:
            tree[prefix] = None  # pytricia lists children only under a key that it has
            inside = tree.children(prefix)
            tree.delete(prefix)
        for packed, length in chain(inside, self._packed_inside(block)):
            first = int.from_bytes(packed)
            yield first
            yield first + (1 << (BITS[block.version] - length))

    def _in_trie(self, address: Network, now: int) -> tuple[Hit, ...]:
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

    def _packed_inside(self, block: Network) -> Iterable[tuple[bytes, int]]:
        keys = self.snapshots[block.version].keys_inside(block.key) if self.snapshots else b""
        return struct.iter_unpack(f"x{BITS[block.version] // 8}sB", keys)

    def _uncount(self, code: int) -> None:
        self.codes[code] -= 1
        if not self.codes[code]:
            del self.codes[code]


def _prefix(network: Network) -> tuple[bytes, int]:
    return network.packed, network.length
