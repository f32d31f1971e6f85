"""Reads a zone's answers into a layout, a piece at a time.

The generators here yield between pieces, so that a caller can let other work in. The lists may
change at those points: each piece is then right for the moment at which it was read.
"""

from collections.abc import Generator, Iterator
from itertools import pairwise

from dnsbl_server.config.transfers import TransferSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.zone import Zone
from dnsbl_server.model import LOOPBACK
from dnsbl_server.reverse import MAPPED
from dnsbl_server.targets import Network, networks_between
from dnsbl_server.zonegen import rrsets
from dnsbl_server.zonegen.layout import Layout, Steps
from dnsbl_server.zonegen.wildcards import Node, mapped

_EDGES_PER_PIECE = 4000
_SMALL_BLOCK = 1 << 12


class UntransferableError(DnsblError):
    """The zone cannot be given as records just now."""


def check_size(names: int, settings: TransferSettings) -> None:
    if names > settings.max_names:
        raise UntransferableError(
            f"as records it needs more than {settings.max_names:,} names;"
            " raise max_names in [transfers] if the secondaries can hold them"
        )


def mapped_block(block: Network, settings: TransferSettings) -> Network | None:
    """What of an IPv4 block also has IPv6 names. The test entries always do (RFC 5782)."""
    if settings.ipv4_mapped or LOOPBACK.contains(block):
        return block
    return LOOPBACK if block.contains(LOOPBACK) else None


def walk_zone(
    zone: Zone, node: Node, settings: TransferSettings, now: int
) -> Generator[None, None, Layout]:
    """A layout that is right at and below one name."""
    v4, v6 = Steps(4), Steps(6)
    if node.v4:
        yield from _read(zone, node.v4, v4, settings, now)
    if not node.v6:
        return Layout(v4, v6)
    if MAPPED.contains(node.v6):
        inner = Network(4, node.v6.first - MAPPED.first, node.v6.length - MAPPED.length)
    elif node.v6.contains(MAPPED):
        inner = Network(4, 0, 0)
    else:
        yield from _read(zone, node.v6, v6, settings, now)
        return Layout(v4, v6)

    for block in networks_between(6, node.v6.first, MAPPED.first - 1):
        yield from _read(zone, block, v6, settings, now)
    if aliased := mapped_block(inner, settings):
        source = v4
        if not (node.v4 and node.v4.contains(aliased)):
            source = Steps(4)
            yield from _read(zone, aliased, source, settings, now)
        for index in range(*source.over(aliased)):
            v6.step(MAPPED.first + max(source.starts[index], aliased.first), source.contents[index])
            if index % _EDGES_PER_PIECE == _EDGES_PER_PIECE - 1:
                yield
        v6.step(mapped(aliased).last + 1, b"")
    for block in networks_between(6, MAPPED.last + 1, node.v6.last):
        yield from _read(zone, block, v6, settings, now)
    return Layout(v4, v6)


def _read(
    zone: Zone, block: Network, steps: Steps, settings: TransferSettings, now: int
) -> Iterator[None]:
    for number, piece in enumerate(_pieces(zone, block)):
        if number:
            yield
        for first, last, answers in zone.spans(piece, now):
            steps.step(first, rrsets.of_answers(answers, zone.link))
            steps.step(last + 1, b"")
        check_size(len(steps.contents) // 2, settings)  # before the steps fill the memory


def _pieces(zone: Zone, block: Network) -> Iterator[Network]:
    if block.size <= _SMALL_BLOCK:
        yield block
    elif block.version == 4 and block.length < 8:
        for first in range(block.first, block.last, 1 << 24):
            yield from _pieces(zone, Network(4, first, 8))
    elif zone.touches(block):
        lists = [one for source in zone.address_sources for one in source.lists]
        edges = sorted([edge for one in lists for edge in one.edges(block)])
        cuts = [block.first, *edges[_EDGES_PER_PIECE::_EDGES_PER_PIECE], block.last + 1]
        for first, end in pairwise(cuts):
            yield from networks_between(block.version, first, end - 1)
