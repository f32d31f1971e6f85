"""What a name below a zone asks about (RFC 5782 sections 2.1 and 2.4)."""

import re
from collections.abc import Sequence
from ipaddress import IPv6Address

from dnsbl_server.targets import Network

MAPPED = Network(6, 0xFFFF << 32, 96)
_OCTET = re.compile(rb"0|[1-9][0-9]{0,2}")
_NIBBLE = re.compile(rb"[0-9a-f]")


def blocks_of(labels: Sequence[bytes]) -> list[Network]:
    """What reversed labels can spell: `1.0.0.2` is both 2.0.0.1 and 2001::/16."""
    blocks = []
    if 0 < len(labels) <= 4 and all(_OCTET.fullmatch(x) and int(x) < 256 for x in labels):
        packed = bytes(map(int, reversed(labels))).ljust(4, b"\0")
        blocks.append(Network(4, int.from_bytes(packed), 8 * len(labels)))
    if 0 < len(labels) <= 32 and all(map(_NIBBLE.fullmatch, labels)):
        digits = b"".join(reversed(labels)).ljust(32, b"0")
        block = Network(6, int(digits, 16), 4 * len(labels))
        if MAPPED.contains(block):
            blocks.append(Network(4, block.first & 0xFFFFFFFF, block.length - MAPPED.length))
        else:
            blocks.append(block)
            if block.contains(MAPPED):
                blocks.append(Network(4, 0, 0))
    return blocks


def address_text(network: Network) -> bytes:
    """How a TXT record quotes an address: RFC 5952, never with a dotted tail."""
    if network.version == 6 and network.is_host:
        return str(IPv6Address(network.first)).encode()
    return str(network).encode()
