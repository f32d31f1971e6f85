"""Lists what a packed table holds, and where two tables differ."""

import heapq
from collections.abc import Iterator, Sequence
from itertools import chain, groupby, pairwise, repeat

from dnsbl_server.index.packed import Arrays, Buffer, PackedTable
from dnsbl_server.targets import BITS

# A family, the first and last address, and their answers as the table packs them.
_Entry = tuple[int, int, int, bytes]


def keys_of_names(table: PackedTable) -> Iterator[bytes]:
    """The domain names, as `names.flipped` gives them."""
    offsets = memoryview(table.arrays.name_offsets).cast("I")
    return (bytes(table.arrays.names[start:end]) for start, end in pairwise(offsets))


def differences(old: Arrays, new: Arrays) -> Iterator[tuple[int, int, int] | None]:
    """Ranges that hold every address whose answers differ, and None for each entry that stays."""
    for entries in (_hosts, _stretches):
        for entry, twins in groupby(heapq.merge(entries(old), entries(new))):
            yield entry[:3] if len(list(twins)) == 1 else None


def _hosts(arrays: Arrays) -> Iterator[_Entry]:
    answers = _answers(arrays, arrays.host_values, len(arrays.host_low) // 2)
    for address, answer in zip(_ipv4(arrays.host_index, arrays.host_low), answers, strict=True):
        yield 4, address, address, answer


def _stretches(arrays: Arrays) -> Iterator[_Entry]:
    packed = arrays.step6_starts
    ipv6 = (int.from_bytes(packed[at : at + 16]) for at in range(0, len(packed), 16))
    for version, starts, values, count in (
        (
            4,
            _ipv4(arrays.step_index, arrays.step_low),
            arrays.step_values,
            len(arrays.step_low) // 2,
        ),
        (6, ipv6, arrays.step6_values, len(packed) // 16),
    ):
        bounds = pairwise(chain(starts, [1 << BITS[version]]))
        for (first, end), answer in zip(bounds, _answers(arrays, values, count), strict=True):
            if answer:
                yield version, first, end - 1, answer


def _ipv4(index: Buffer, low: Buffer) -> Iterator[int]:
    halves = memoryview(low).cast("H")
    for top, (start, end) in enumerate(pairwise(memoryview(index).cast("I"))):
        if start < end:
            yield from [top << 16 | half for half in halves[start:end]]


def _answers(arrays: Arrays, values: Buffer, count: int) -> Iterator[bytes]:
    view, width = memoryview(values), len(values) // max(count, 1)
    numbers: Sequence[int] = (
        view.cast("I") if width == 4 else view.cast("H") if width == 2 else view
    )
    offsets = memoryview(arrays.answer_offsets).cast("I")
    for value in numbers if width else repeat(1, count):
        yield bytes(arrays.answers[offsets[value - 1] : offsets[value]]) if value else b""
