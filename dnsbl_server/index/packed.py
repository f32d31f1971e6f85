"""The packed table: an immutable list in flat arrays that every worker maps read-only.

This module is the readable definition: it reads tables, builds small ones and compares two.
native/engine/table.c reads the same arrays, and native/scan builds them for large files.

Theory of operation
-------------------
All the work of longest-prefix matching is done when the table is built, so that a lookup is one
binary search with no pointers to follow.

A list holds nested networks, and exclusions among them. Laid along the line of all addresses they
make a step function: at certain addresses the answer changes, and between two of those it is
constant. The table stores these *steps*, each an address and the *value* that holds from there
on. A value is a small number that stands for a set of answers, and 0 is "not listed". So

    10.0.0.0/8 -> A,  !10.1.0.0/16,  10.1.2.0/24 -> B

becomes

    10.0.0.0 A | 10.1.0.0 0 | 10.1.2.0 B | 10.1.3.0 0 | 10.2.0.0 A | 11.0.0.0 0

and the answer for an address is that of the last step at or below it. Neighbouring steps always
differ, so a block has one answer throughout exactly when no step lies inside it. That settles the
questions about partial names too (`covering`, `touches`).

Most real lists are single IPv4 addresses, which would cost two steps each. These *hosts* have a
sorted array of their own, which is searched first. Both IPv4 arrays are cut into 65,536 buckets by
the top 16 bits: an index says where each bucket starts, and only the low 16 bits are stored. A
host thus costs two bytes, and a search touches two or three cache lines. IPv6 has steps only.

Domain names are stored with their labels flipped (com.example.www) and sorted, which puts a name's
subdomains directly after it. Each has a value for itself and one for its subdomains.
"""

import heapq
import struct
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, chain, groupby, pairwise, repeat
from typing import NamedTuple

from dnsbl_server.index.protocol import Hit
from dnsbl_server.names import flipped, suffixes
from dnsbl_server.targets import BITS, Network, nested_steps

Buffer = bytes | memoryview
Step = tuple[int, int]  # an address, and the value that holds from there on
ANSWER_HEAD = struct.Struct("=IH")  # code, length of the text that follows
BUCKETS = 1 << 16


class Arrays(NamedTuple):
    """All numbers are in the machine's byte order. Any array may be empty.

    A value is a number that stands for a set of answers; 0 is "not listed". An array of values has
    1, 2 or 4 bytes an item, or is empty when every value is 1.

    IPv4 addresses are a two-level radix table: `index[top 16 bits]` is where that bucket starts in
    the sorted 16-bit `low` halves, and a last item closes the last bucket.
    """

    # Single IPv4 addresses, none with the value 0. They beat the steps.
    host_index: Buffer = b""
    host_low: Buffer = b""
    host_values: Buffer = b""
    # A step's value holds from its address up to the next step's. Neighbours differ.
    step_index: Buffer = b""
    step_low: Buffer = b""
    step_values: Buffer = b""
    step6_starts: Buffer = b""  # sorted, 16 bytes each, in network order
    step6_values: Buffer = b""
    # Domain names as `flipped` gives them, sorted. Their values are 4 bytes and count from 1,
    # so that 0 can be "no entry" and 1 (the value 0) an exclusion.
    name_offsets: Buffer = b""
    names: Buffer = b""
    name_values: Buffer = b""
    subdomain_values: Buffer = b""
    # Value n is answers[answer_offsets[n - 1]:answer_offsets[n]], a run of ANSWER_HEAD and text.
    answer_offsets: Buffer = b""
    answers: Buffer = b""


# Reading


class _Values:
    def __init__(self, values: Buffer, count: int) -> None:
        raw = memoryview(values)
        width = len(raw) // count if count else 0
        self._numbers = raw.cast("I") if width == 4 else raw.cast("H") if width == 2 else raw
        self._count = count

    def __getitem__(self, position: int) -> int:
        return self._numbers[position] if len(self._numbers) else 1

    def __iter__(self) -> Iterator[int]:
        return iter(self._numbers) if len(self._numbers) else repeat(1, self._count)


class _Sorted4:
    def __init__(self, index: Buffer, low: Buffer, values: Buffer) -> None:
        self._index, self._low = memoryview(index).cast("I"), memoryview(low).cast("H")
        self.values = _Values(values, len(self._low))

    def count_through(self, address: int) -> int:
        """How many items are at or below the address."""
        if address < 0 or not len(self._low):
            return 0
        top = address >> 16
        return bisect_right(self._low, address & 0xFFFF, self._index[top], self._index[top + 1])

    def between(self, first: int, last: int) -> Iterator[int]:
        start, end = self.count_through(first - 1), self.count_through(last)
        while start < end:
            top = bisect_right(self._index, start) - 1
            stop = min(end, self._index[top + 1])
            yield from [top << 16 | low for low in self._low[start:stop]]
            start = stop


class _Sorted6:
    def __init__(self, starts: Buffer, values: Buffer) -> None:
        self._starts, self._count = starts, len(starts) // 16
        self.values = _Values(values, self._count)

    def _at(self, position: int) -> int:
        return int.from_bytes(self._starts[16 * position : 16 * position + 16])

    def count_through(self, address: int) -> int:
        return bisect_right(range(self._count), address, key=self._at)

    def between(self, first: int, last: int) -> Iterator[int]:
        return map(self._at, range(self.count_through(first - 1), self.count_through(last)))


class PackedTable:
    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays
        self._hosts = _Sorted4(arrays.host_index, arrays.host_low, arrays.host_values)
        self._steps: dict[int, _Sorted4 | _Sorted6] = {
            4: _Sorted4(arrays.step_index, arrays.step_low, arrays.step_values),
            6: _Sorted6(arrays.step6_starts, arrays.step6_values),
        }
        self._name_offsets = memoryview(arrays.name_offsets).cast("I")
        self._name_values = memoryview(arrays.name_values).cast("I")
        self._subdomain_values = memoryview(arrays.subdomain_values).cast("I")
        self._answer_offsets = memoryview(arrays.answer_offsets).cast("I")

    def lookup(self, address: Network, now: int = 0) -> tuple[Hit, ...]:
        if address.version == 4:
            position = self._hosts.count_through(address.first)
            if position > self._hosts.count_through(address.first - 1):
                return self.answers(self._hosts.values[position - 1])
        return self.answers(self._step_value(address))

    def covering(self, block: Network, now: int = 0) -> tuple[Hit, ...]:
        steps = self._steps[block.version]
        is_even = steps.count_through(block.last) == steps.count_through(block.first)
        return self.answers(self._step_value(block)) if is_even else ()

    def touches(self, block: Network) -> bool:
        steps, first, last = self._steps[block.version], block.first, block.last
        return (
            self._step_value(block) != 0
            or steps.count_through(last) > steps.count_through(first)
            or (
                block.version == 4
                and self._hosts.count_through(last) > self._hosts.count_through(first - 1)
            )
        )

    def edges(self, block: Network) -> Iterator[int]:
        yield from self._steps[block.version].between(block.first, block.last)
        if block.version == 4:
            for host in self._hosts.between(block.first, block.last):
                yield host
                yield host + 1

    def lookup_name(self, name: bytes) -> tuple[bytes, tuple[Hit, ...]]:
        """The entry that decides for a name (itself, or its nearest wildcard), and its answers."""
        position = self._find_name(name)
        if position is not None and self._name_values[position]:
            return name, self.answers(self._name_values[position] - 1)
        entry, value = self._wildcard_over(name[1 + name[0] :])
        return entry, self.answers(value)

    def has_names_below(self, name: bytes) -> bool:
        """Whether any subdomain of the name may be listed. Never false when one is."""
        key = flipped(name)
        after = bisect_right(range(len(self._name_values)), key, key=self._name_at)
        if after < len(self._name_values) and self._name_at(after).startswith(key):
            return True
        return self._wildcard_over(name)[1] != 0

    def answers(self, value: int) -> tuple[Hit, ...]:
        packed, offset, hits = self._packed_answers(value), 0, []
        while offset < len(packed):
            code, size = ANSWER_HEAD.unpack_from(packed, offset)
            offset += ANSWER_HEAD.size + size
            hits.append(Hit(code, packed[offset - size : offset]))
        return tuple(hits)

    def _packed_answers(self, value: int) -> bytes:
        if not value:
            return b""
        start, end = self._answer_offsets[value - 1], self._answer_offsets[value]
        return bytes(self.arrays.answers[start:end])

    def _step_value(self, network: Network) -> int:
        steps = self._steps[network.version]
        position = steps.count_through(network.first)
        return steps.values[position - 1] if position else 0

    def _name_at(self, position: int) -> bytes:
        start, end = self._name_offsets[position : position + 2]
        return bytes(self.arrays.names[start:end])

    def _find_name(self, name: bytes) -> int | None:
        key = flipped(name)
        position = bisect_left(range(len(self._name_values)), key, key=self._name_at)
        found = position < len(self._name_values) and self._name_at(position) == key
        return position if found else None

    def _wildcard_over(self, parent: bytes) -> tuple[bytes, int]:
        """The entry and value that the children of a name have unless they have their own."""
        for entry in suffixes(parent):
            position = self._find_name(entry) if entry else None
            if position is not None and self._subdomain_values[position]:
                return entry, self._subdomain_values[position] - 1
        return parent, 0


# Building


def pack_values(values: Sequence[int]) -> bytes:
    highest = max(values, default=1)
    if highest == 1 and all(values):
        return b""
    return array("B" if highest < 1 << 8 else "H" if highest < 1 << 16 else "I", values).tobytes()


def pack_ipv4(items: Sequence[Step]) -> tuple[bytes, bytes, bytes]:
    """The index, low halves and values of sorted hosts or steps."""
    if not items:
        return b"", b"", b""
    counts = [0] * BUCKETS
    for address, _ in items:
        counts[address >> 16] += 1
    return (
        array("I", accumulate(counts, initial=0)).tobytes(),
        array("H", [address & 0xFFFF for address, _ in items]).tobytes(),
        pack_values([value for _, value in items]),
    )


def pack_ipv6(steps: Sequence[Step]) -> tuple[bytes, bytes]:
    starts = b"".join(address.to_bytes(16) for address, _ in steps)
    return starts, pack_values([value for _, value in steps])


def pack_names(
    exact: Mapping[bytes, int], subdomains: Mapping[bytes, int]
) -> tuple[bytes, bytes, bytes, bytes]:
    """Both map wire names to values, where 0 is an exclusion."""
    ordered = sorted((flipped(name), name) for name in exact.keys() | subdomains.keys())
    return (
        array("I", accumulate((len(key) for key, _ in ordered), initial=0)).tobytes(),
        b"".join(key for key, _ in ordered),
        array("I", [exact.get(name, -1) + 1 for _, name in ordered]).tobytes(),
        array("I", [subdomains.get(name, -1) + 1 for _, name in ordered]).tobytes(),
    )


def pack_answers(values: Iterable[Iterable[Hit]]) -> tuple[bytes, bytes]:
    """The answers of the values 1, 2, 3 and so on."""
    runs = [
        b"".join(ANSWER_HEAD.pack(hit.code, len(hit.text)) + hit.text for hit in hits)
        for hits in values
    ]
    return array("I", accumulate(map(len, runs), initial=0)).tobytes(), b"".join(runs)


def small_table(
    networks: Mapping[Network, tuple[Hit, ...]],
    names: Mapping[bytes, tuple[Hit, ...]] | None = None,
    subdomains: Mapping[bytes, tuple[Hit, ...]] | None = None,
) -> PackedTable:
    """A table of entries held in memory. An entry without answers is an exclusion."""
    numbers: dict[tuple[Hit, ...], int] = {(): 0}

    def number(hits: tuple[Hit, ...]) -> int:
        return numbers.setdefault(hits, len(numbers))

    hosts: list[Step] = []
    wider: dict[int, list[tuple[Network, int]]] = {4: [], 6: []}
    for network, hits in sorted(networks.items()):
        if network.version == 4 and network.is_host and hits:
            hosts.append((network.first, number(hits)))
        else:
            wider[network.version].append((network, number(hits)))
    exact = {name: number(hits) for name, hits in (names or {}).items()}
    below = {name: number(hits) for name, hits in (subdomains or {}).items()}
    return PackedTable(
        Arrays(
            *pack_ipv4(hosts),
            *pack_ipv4(nested_steps(4, wider[4])),
            *pack_ipv6(nested_steps(6, wider[6])),
            *pack_names(exact, below),
            *pack_answers(list(numbers)[1:]),
        )
    )


def keys_of_names(table: PackedTable) -> Iterator[bytes]:
    """The domain names, as `names.flipped` gives them."""
    return map(table._name_at, range(len(table._name_values)))


# Comparing

# A family, the first and last address, and their answers as the table packs them. A plain tuple,
# because there are millions.
_Range = tuple[int, int, int, bytes]


def differences(old: Arrays, new: Arrays) -> Iterator[tuple[int, int, int] | None]:
    """Ranges that hold every address whose answers differ, and None for each entry that stays."""
    tables = PackedTable(old), PackedTable(new)
    for ranges in (_host_ranges, _step_ranges):
        for (version, first, last, _), twins in groupby(heapq.merge(*map(ranges, tables))):
            yield (version, first, last) if len(list(twins)) == 1 else None


def _host_ranges(table: PackedTable) -> Iterator[_Range]:
    hosts = table._hosts
    for address, value in zip(hosts.between(0, (1 << BITS[4]) - 1), hosts.values, strict=True):
        yield 4, address, address, table._packed_answers(value)


def _step_ranges(table: PackedTable) -> Iterator[_Range]:
    for version, steps in table._steps.items():
        beyond = 1 << BITS[version]
        bounds = pairwise(chain(steps.between(0, beyond - 1), [beyond]))
        for (first, end), value in zip(bounds, steps.values, strict=True):
            if value and (answers := table._packed_answers(value)):
                yield version, first, end - 1, answers
