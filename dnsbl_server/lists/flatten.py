"""Turns what an index answers back into entries, of which the narrowest wins."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from dnsbl_server.formats.entries import Entry
from dnsbl_server.index.protocol import FOREVER, SUBJECT, AddressList, Hit
from dnsbl_server.index.zone import ListGroup
from dnsbl_server.model import MAX_REASON_BYTES, NEVER_LISTED
from dnsbl_server.targets import Network, networks_between
from dnsbl_server.text import printable
from dnsbl_server.textfile import decode

# IPv4 is taken a /8 at a time, so that few edges are held at once.
_BLOCKS = (*(Network(4, octet << 24, 8) for octet in range(256)), Network(6, 0, 0))


def entries_of(source: ListGroup, allowlist: AddressList | None, now: int) -> Iterator[Entry]:
    """In order of address, less what is allowed. A listing with no hole in it stays whole."""
    holes = [allowlist] if allowlist else []
    lists: list[AddressList] = [*source.lists, *holes]
    whole: set[Network] = set()
    for block in _BLOCKS:
        edges = {block.first, block.last + 1}
        edges.update(*(one.edges(block) for one in lists))
        if block.contains(NEVER_LISTED):
            edges.update((NEVER_LISTED.first, NEVER_LISTED.first + 1))
        for first, end in pairwise(sorted(edges)):
            address = Network.host(block.version, first)
            hits = source.lookup(address, now)
            if not hits or address == NEVER_LISTED or any(x.lookup(address, now) for x in holes):
                continue
            listing = address.widened(hits[0].length)
            if listing in whole:
                continue
            if len(source.lists) == 1 and listing.length and _is_whole(listing, holes):
                whole.update([] if listing.is_host else [listing])
                networks = [listing]
            else:
                networks = list(networks_between(block.version, first, end - 1))
            yield from (_entry(network, hit) for network in networks for hit in hits)


def _is_whole(listing: Network, holes: Sequence[AddressList]) -> bool:
    return listing.is_host or not (
        listing.contains(NEVER_LISTED) or any(list(one.edges(listing)) for one in holes)
    )


def _entry(network: Network, hit: Hit) -> Entry:
    text = hit.text.replace(SUBJECT, str(network).encode()) if SUBJECT in hit.text else hit.text
    expires = None if hit.expires == FOREVER else hit.expires
    return Entry(network, printable(decode(text), MAX_REASON_BYTES), hit.code, expires, hit.ttl)
