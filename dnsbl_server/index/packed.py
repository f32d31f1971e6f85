"""The packed table: an immutable list in flat arrays that every worker maps read-only.

native/engine/table.c reads the same arrays. This is the readable definition.
"""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from dnsbl_server.index.protocol import Hit
from dnsbl_server.names import flipped, suffixes
from dnsbl_server.targets import Network

Buffer = bytes | memoryview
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


class _Values:
    def __init__(self, values: Buffer, count: int) -> None:
        view = memoryview(values)
        width = len(view) // count if count else 0
        self._view = view.cast("I") if width == 4 else view.cast("H") if width == 2 else view

    def __getitem__(self, position: int) -> int:
        return self._view[position] if len(self._view) else 1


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
            yield from (top << 16 | low for low in self._low[start:stop])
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
        if not value:
            return ()
        offset, end = self._answer_offsets[value - 1 : value + 1]
        hits = []
        while offset < end:
            code, size = ANSWER_HEAD.unpack_from(self.arrays.answers, offset)
            offset += ANSWER_HEAD.size + size
            hits.append(Hit(code, bytes(self.arrays.answers[offset - size : offset])))
        return tuple(hits)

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
