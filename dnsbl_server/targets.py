"""What can be listed: a network (one address is the narrowest) or an autonomous system."""

import re
import socket
import struct
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.text import quoted
from dnsbl_server.tuples import make

Kind = Literal["address", "prefix", "asn"]

BITS = {4: 32, 6: 128}
# Anything wider is far more likely a slip than a decision.
WIDEST_LISTING = {4: 8, 6: 16}
_FAMILY = {4: socket.AF_INET, 6: socket.AF_INET6}
_IPV4_KEY = struct.Struct("!BIB").pack
_MAPPED_PREFIX = 0xFFFF
_ASN = re.compile(r"as([0-9]{1,10})", re.IGNORECASE)
_LENGTH = re.compile(r"[0-9]{1,3}")
_BRACKETED = r"(?i)[^\s\[\]]*\s?\[(?:ipv6:)?([0-9a-f:./]+)\](?::[0-9]*)?[).,;:>]*"


class Network(NamedTuple):
    """A CIDR block without host bits. Sorts by family, then address, then widest first."""

    version: int
    first: int
    length: int

    @classmethod
    def host(cls, version: int, address: int) -> "Network":
        return cls(version, address, BITS[version])

    @classmethod
    def unpack(cls, address: bytes) -> "Network":
        return cls(4 if len(address) == 4 else 6, int.from_bytes(address), 8 * len(address))

    @property
    def size(self) -> int:
        return 1 << (BITS[self.version] - self.length)

    @property
    def last(self) -> int:
        return self.first + self.size - 1

    @property
    def is_host(self) -> bool:
        return self.length == BITS[self.version]

    @property
    def packed(self) -> bytes:
        return self.first.to_bytes(BITS[self.version] // 8)

    @property
    def kind(self) -> Kind:
        """An IPv6 /64 is one machine, so it counts as an address."""
        return "address" if self.length >= (32 if self.version == 4 else 64) else "prefix"

    @property
    def key(self) -> bytes:
        """The form kept in the store: version, address, length. Sorts as networks do."""
        version, first, length = self
        if version == 4:
            return _IPV4_KEY(4, first, length)
        return (6 << 136 | first << 8 | length).to_bytes(18)

    def contains(self, other: "Network") -> bool:
        return other.length >= self.length and other.widened(self.length) == self

    def widened(self, length: int) -> "Network":
        """The enclosing network of that length, or this one if it is wider already."""
        version, first, own = self
        if length >= own:
            return self
        shift = BITS[version] - length
        return make(Network, (version, first >> shift << shift, length))

    def __str__(self) -> str:
        address = socket.inet_ntop(_FAMILY[self.version], self.packed)
        return address if self.is_host else f"{address}/{self.length}"


class Asn(NamedTuple):
    number: int

    @property
    def kind(self) -> Kind:
        return "asn"

    @property
    def key(self) -> bytes:
        return self.number.to_bytes(5)

    def __str__(self) -> str:
        return f"AS{self.number}"


Target = Network | Asn


def from_key(key: bytes) -> Target:
    return network_from_key(key) if key[0] else Asn(int.from_bytes(key))


def network_from_key(key: bytes) -> Network:
    return make(Network, (key[0], int.from_bytes(key[1:-1]), key[-1]))


def key_range(network: Network) -> tuple[bytes, bytes]:
    """Bounds, for SQL's BETWEEN, on the keys of the network and of everything inside it."""
    return network.key, Network.host(network.version, network.last).key


def parse_address(text: str) -> Network:
    """One address. An IPv4-mapped address is its IPv4 address."""
    return _unmapped(_parse_host(text.strip()))


def parse_network(text: str) -> Network:
    """An address, a CIDR, or a reversed wildcard such as `*.12.168.192`."""
    text = text.strip()
    if text.startswith("*."):
        return _parse_wildcard(text)
    address, slash, length = text.partition("/")
    host = _parse_host(address)
    if not slash:
        return _unmapped(host)
    if not _LENGTH.fullmatch(length) or int(length) > host.length:
        raise InvalidValueError(f"{quoted(text)}: the prefix length must be 0 to {host.length}")
    network = host.widened(int(length))
    if network.first != host.first:
        raise InvalidValueError(
            f"{text} has host bits set: write {network} for the network or {host} for the address"
        )
    return _unmapped(network)


def parse_target(text: str) -> Target:
    match = _ASN.fullmatch(text.strip())
    if not match:
        return parse_network(text)
    if not 0 < int(match[1]) < 2**32:
        raise InvalidValueError(f"{quoted(text)}: an AS number is 1 to {2**32 - 1}")
    return Asn(int(match[1]))


def unbracketed(text: str) -> str:
    """The address in `[192.0.2.1]`, `host[192.0.2.1]:25` or `[IPv6:2001:db8::1]`, as logs and
    bounces write it. Any other text is returned as it is."""
    match = re.fullmatch(_BRACKETED, text.strip()) if "[" in text else None
    return match[1] if match else text


def check_width(target: Target) -> None:
    """Refuses a network too wide to list or allow."""
    if isinstance(target, Network) and target.length < WIDEST_LISTING[target.version]:
        raise InvalidValueError(
            f"{target} is too wide: it would decide the fate of much of the internet's mail"
            f" (the widest IPv{target.version} network taken is a"
            f" /{WIDEST_LISTING[target.version]})"
        )


def networks_between(version: int, first: int, last: int) -> Iterator[Network]:
    """The fewest CIDR blocks that cover exactly the addresses from `first` to `last`."""
    width = BITS[version]
    while first <= last:
        aligned = (first & -first).bit_length() - 1 if first else width
        host_bits = min(aligned, (last - first + 1).bit_length() - 1)
        yield Network(version, first, width - host_bits)
        first += 1 << host_bits


def _parse_host(text: str) -> Network:
    version = 6 if ":" in text else 4
    try:
        return Network.host(version, int.from_bytes(socket.inet_pton(_FAMILY[version], text)))
    except (OSError, ValueError):
        raise InvalidValueError(f"{quoted(text)} is not an IP address") from None


def _parse_wildcard(text: str) -> Network:
    octets = text.split(".")[:0:-1]
    try:
        host = _parse_host(".".join(octets + ["0"] * max(1, 4 - len(octets))))
    except InvalidValueError:
        host = None
    if host is None or host.version != 4:
        raise InvalidValueError(f"{quoted(text)} is not a wildcard such as *.12.168.192")
    return host.widened(8 * len(octets))


def _unmapped(network: Network) -> Network:
    if network.version == 6 and network.length >= 96 and network.first >> 32 == _MAPPED_PREFIX:
        return Network(4, network.first & 0xFFFFFFFF, network.length - 96)
    return network


def nested_steps(version: int, entries: Iterable[tuple[Network, int]]) -> list[tuple[int, int]]:
    """Flattens sorted, nested networks, of which the most specific decides.

    A step is an address and the value that holds from there up to the next step; 0 is none.
    """
    steps: list[tuple[int, int]] = []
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
