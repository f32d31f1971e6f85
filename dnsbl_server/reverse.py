"""Reversed names, such as `25.2.0.192`: read and written (RFC 5782 sections 2.1 and 2.4)."""

import re
from collections.abc import Sequence
from ipaddress import IPv6Address

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.targets import Network, parse_address, parse_network
from dnsbl_server.text import quoted

LABEL_BITS = {4: 8, 6: 4}
ADDRESS_LABEL = re.compile(r"[0-9]{1,3}|[a-f]")
MAPPED = Network(6, 0xFFFF << 32, 96)
_NIBBLES = re.compile(r"[0-9a-f](\.[0-9a-f]){3,31}")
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


def parse_owner(labels: Sequence[str]) -> Network:
    """An owner in zone data: `25.12.168.192`, `*.12.168.192`, 32 nibbles, or `*` and 4 or more."""
    name, wildcard = ".".join(labels), labels[0] == "*"
    fixed = labels[wildcard:]
    try:
        if _NIBBLES.fullmatch(".".join(fixed)) and wildcard == (len(fixed) < 32):
            digits = "".join(reversed(fixed)).ljust(32, "0")
            groups = (digits[start : start + 4] for start in range(0, 32, 4))
            return parse_network(f"{':'.join(groups)}/{4 * len(fixed)}")
        if wildcard:
            return parse_network(name)
        if all(label.isdigit() for label in labels):
            return parse_address(".".join(reversed(labels)))
    except InvalidValueError:
        pass
    raise InvalidValueError(
        f"{quoted(name)} is not a reversed address or a wildcard such as *.12.168.192"
    )


def labels_of(block: Network) -> list[str]:
    """The labels that spell a block, in the order of a name. Its length is whole labels."""
    digits = [*map(str, block.packed)] if block.version == 4 else [*block.packed.hex()]
    return digits[: block.length // LABEL_BITS[block.version]][::-1]


def query_name(address: Network, zone: str) -> str:
    return ".".join([*labels_of(address), zone])
