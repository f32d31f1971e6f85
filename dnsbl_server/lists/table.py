"""Builds the packed table of one dataset. The work is done in native/scan/."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import Enum, IntEnum, auto
from functools import partial
from typing import NamedTuple

from dnsbl_server.errors import DnsblError
from dnsbl_server.formats.trailing import FIRST_WORDS, WATCHED_WORDS
from dnsbl_server.index.packed import Arrays, PackedTable
from dnsbl_server.index.zone import MAX_ANSWERS
from dnsbl_server.native._scan import Collector
from dnsbl_server.targets import BITS, Network

EXCLUDED = 0
MAX_ANSWER_BYTES = 2**31
MAX_ADDED = 20_000_000  # of what the scanner leaves: one short line can be hundreds of networks
NO_FAMILY = 129  # as the shortest prefix length, keeps the scanner from taking a family


class Dialect(IntEnum):
    PLAIN = 0
    DATASET = 1
    TRIVIAL = 2  # single addresses, whatever follows them
    NAMES = 3


class Grammar(NamedTuple):
    """Which lines the scanner may take, and the value of those that give none."""

    dialect: Dialect
    shortest_ipv4: int
    shortest_ipv6: int
    code: int
    text: bytes


class Overlap(Enum):
    """What several entries for the same thing give. A narrower entry always beats a wider."""

    FIRST = auto()
    LAST = auto()
    FIRST_OR_EXCLUSION = auto()
    ALL_OR_EXCLUSION = auto()
    # As ip4set has it: all prefix lengths that end in the same octet are equally narrow.
    ALL_BY_OCTET = auto()


class Built(NamedTuple):
    table: PackedTable
    codes: set[int]
    shares: tuple[float, float]  # how much of the IPv4 and of the IPv6 internet is listed
    sizes: tuple[float, float]  # and how many addresses
    duplicates: Sequence[Network] = ()  # the first of those that are given more than once


class TableBuilder:
    def __init__(self, forced_code: int | None = None) -> None:
        self.collector = Collector(forced_code or 0, " ".join(FIRST_WORDS), " ".join(WATCHED_WORDS))
        self.entries = self._added = 0

    def add(self, networks: Sequence[Network], value: int) -> None:
        self._added += len(networks)
        if self._added > MAX_ADDED:
            raise DnsblError(f"the list's ranges and records make more than {MAX_ADDED:,} networks")
        for network in networks:
            self.collector.add(network.key, value)

    def scan(self, chunk: bytes, offset: int, grammar: Grammar) -> tuple[int, int]:
        """Takes lines until one is odd. Returns where that starts, and how many lines it took."""
        offset, lines, entries = self.collector.scan(chunk, offset, grammar)
        self.entries += entries
        return offset, lines

    def build(
        self,
        overlap: Overlap,
        variables: Sequence[bytes | None] | None = None,
        values: Collector | None = None,
    ) -> Built:
        """With `variables` the texts are rbldnsd templates. `values` replace the entries' own."""
        offsets, runs, codes = (values or self.collector).answers(
            None if variables is None else tuple(variables)
        )
        unions = _Unions(offsets, runs)
        by_octet = overlap is Overlap.ALL_BY_OCTET
        merge = partial(_merge, overlap, unions)
        repeated: dict[int, list[tuple[int, int, int]]] = {4: [], 6: []}
        hosts, steps, share4, size4 = self.collector.resolve(4, by_octet, merge, repeated[4])
        _, steps6, share6, size6 = self.collector.resolve(
            6, False, partial(_merge, Overlap.FIRST, unions) if by_octet else merge, repeated[6]
        )
        names = self.collector.resolve_names(merge)
        arrays = Arrays._make((*hosts, *steps, *steps6, *names, *unions.arrays()))
        duplicates = [
            Network(version, (high << 64 | low) >> (128 - BITS[version]), length)
            for version, found in repeated.items()
            for high, low, length in found
        ]
        return Built(PackedTable(arrays), codes, (share4, share6), (size4, size6), duplicates)


def odd_lines(
    chunks: Iterable[tuple[int, bytes]], scan: Callable[[bytes, int], tuple[int, int]]
) -> Iterator[tuple[int, bytes]]:
    """The lines that `scan` leaves. It goes on only when the caller has dealt with each."""
    for number, chunk in chunks:
        offset = 0
        while True:
            offset, lines = scan(chunk, offset)
            if offset == len(chunk):
                break
            end = chunk.index(b"\n", offset)
            yield number + lines, chunk[offset:end]
            number, offset = number + lines + 1, end + 1


class _Unions:
    """New values that hold the answers of several others."""

    def __init__(self, offsets: bytes, runs: bytearray) -> None:
        self._offsets, self._runs = array("I", offsets), runs
        self._members: dict[int, tuple[int, ...]] = {}
        self._numbers: dict[tuple[int, ...], int] = {}

    def of(self, earlier: int, later: int) -> int:
        both = (*self._members.get(earlier, (earlier,)), *self._members.get(later, (later,)))
        members = tuple(dict.fromkeys(both))[:MAX_ANSWERS]
        number = self._numbers.setdefault(members, len(self._offsets) + len(self._numbers))
        self._members[number] = members
        return number

    def arrays(self) -> tuple[bytes, memoryview]:
        offsets, runs = self._offsets, self._runs
        for members in self._numbers:
            for member in members:
                runs += runs[offsets[member - 1] : offsets[member]]
            offsets.append(len(runs))
            if len(runs) > MAX_ANSWER_BYTES:
                raise DnsblError("the list's overlapping entries have too much text between them")
        return offsets.tobytes(), memoryview(runs)


def _merge(overlap: Overlap, unions: _Unions, earlier: int, later: int) -> int:
    if overlap is Overlap.FIRST:
        return earlier
    if overlap is Overlap.LAST:
        return later
    if EXCLUDED in (earlier, later):
        return EXCLUDED
    return earlier if overlap is Overlap.FIRST_OR_EXCLUSION else unions.of(earlier, later)
