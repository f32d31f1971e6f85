"""Lays out the arrays of a packed table."""

from array import array
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate

from dnsbl_server.index.packed import ANSWER_HEAD, BUCKETS, Arrays, PackedTable
from dnsbl_server.index.protocol import Hit
from dnsbl_server.names import flipped
from dnsbl_server.targets import BITS, Network

Step = tuple[int, int]  # an address, and the value that holds from there on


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


def nested_steps(version: int, entries: Iterable[tuple[Network, int]]) -> list[Step]:
    """The steps of networks in sorted order, of which the most specific decides."""
    steps: list[Step] = []
    enclosing: list[tuple[int, int]] = []  # the end and value of each network that is still open

    def step(address: int, value: int) -> None:
        if steps and steps[-1][0] == address:
            steps.pop()
        if value != (steps[-1][1] if steps else 0) and address < 1 << BITS[version]:
            steps.append((address, value))

    def close_through(address: int) -> None:
        while enclosing and enclosing[-1][0] <= address:
            end, _ = enclosing.pop()
            step(end, enclosing[-1][1] if enclosing else 0)

    for network, value in entries:
        close_through(network.first)
        enclosing.append((network.last + 1, value))
        step(network.first, value)
    close_through(1 << BITS[version])
    return steps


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
