"""A routing table in memory, as sorted keys."""

from array import array
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from dnsbl_server.targets import (
    BITS,
    WIDEST_LISTING,
    Network,
    key_range,
    nested_steps,
    network_from_key,
    networks_between,
)

SEVERAL_ORIGINS = 0


class Route(NamedTuple):
    network: Network
    asn: int


class RouteTable:
    """Smaller than a tree, and quick to list the routes of an AS or those inside a network."""

    def __init__(self, origins: Mapping[bytes, int], providers: Mapping[int, str]) -> None:
        """`origins` gives the AS for the key of each route."""
        self.providers = providers
        self._keys = sorted(origins)
        self._origins = array("I", map(origins.__getitem__, self._keys))

    @classmethod
    def of(cls, routes: Iterable[Route]) -> "RouteTable":
        return cls({network.key: asn for network, asn in routes}, {})

    def __len__(self) -> int:
        return len(self._keys)

    @cached_property
    def route_counts(self) -> Counter[int]:
        """How many routes each AS announces."""
        return Counter(self._origins)

    def find(self, network: Network) -> Route | None:
        """The most specific route that covers the network, unless it is too wide to list."""
        keys, version = self._keys, network.version
        index = bisect_right(keys, network.key)
        while index:
            key = keys[index - 1]
            if key[0] != version:
                break
            first = int.from_bytes(key[1:-1])
            shared = min(BITS[version] - (first ^ network.first).bit_length(), network.length)
            if key[-1] <= shared:
                return Route(Network(version, first, key[-1]), self._origins[index - 1])
            if shared < WIDEST_LISTING[version]:
                break
            # A route that covers the network covers this one too, so it is at least this wide.
            index = bisect_right(keys, network.widened(shared).key, 0, index - 1)
        return None

    def inside(self, network: Network) -> list[Route]:
        """The routes within the network, its own included, in order."""
        low, high = key_range(network)
        return [
            Route(network_from_key(self._keys[index]), self._origins[index])
            for index in range(bisect_left(self._keys, low), bisect_right(self._keys, high))
        ]

    def announced_by(self, asn: int) -> list[Network]:
        found, index = [], -1
        try:
            while True:
                index = self._origins.index(asn, index + 1)
                found.append(network_from_key(self._keys[index]))
        except ValueError:
            return found

    def reached_through(self, asn: int) -> list[Network]:
        """What the AS announces, less the more specific routes of others."""
        networks: list[Network] = []
        outer = None
        for route in self.announced_by(asn):
            if outer is None or not outer.contains(route):
                outer = route
                for first, last in _spans_of(asn, self.inside(route)):
                    networks += networks_between(route.version, first, last)
        return networks


def _spans_of(asn: int, routes: list[Route]) -> Iterator[tuple[int, int]]:
    version = routes[0].network.version
    steps = nested_steps(version, ((network, origin == asn) for network, origin in routes))
    for (first, is_ours), (end, _) in pairwise([*steps, (1 << BITS[version], False)]):
        if is_ours:
            yield first, end - 1
