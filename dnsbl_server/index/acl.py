"""Who may ask. An ACL is a packed table of client addresses whose codes are actions."""

from collections.abc import Iterable
from functools import lru_cache

from dnsbl_server.config import MAX_ZONES
from dnsbl_server.index.packed import PackedTable, small_table
from dnsbl_server.index.protocol import Hit
from dnsbl_server.targets import Network

# The lowest one given wins. Any other code is an answer that the client gets for every question.
IGNORE, REFUSE, EMPTY, PASS = 1, 2, 3, 4


@lru_cache(maxsize=2 * MAX_ZONES)
def allow_only(networks: tuple[Network, ...], otherwise: int = REFUSE) -> PackedTable:
    entries = {Network(version, 0, 0): (Hit(otherwise, b""),) for version in (4, 6)}
    return small_table(entries | {network: (Hit(PASS, b""),) for network in networks})


def decide(acls: Iterable[PackedTable], client: Network) -> Hit | None:
    """What to do with a client's query, or None to answer it as usual."""
    return lowest(*(hit for acl in acls for hit in acl.lookup(client)[:1]))


def lowest(*actions: Hit | None) -> Hit | None:
    hits = [hit for hit in actions if hit and hit.code != PASS]
    return min(hits, key=lambda hit: min(hit.code, PASS), default=None)
