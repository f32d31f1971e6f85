"""What a field of a row looks like, and whether it could make an address into a network."""

import re
from collections.abc import Iterable
from enum import Enum, auto

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats.entries import DASHES, parse_targets
from dnsbl_server.targets import BITS, WIDEST_LISTING, Network


class Kind(Enum):
    """By its looks alone, so that an address with a slip in it is still an address."""

    MASK = auto()  # or a wildcard mask, such as 0.0.0.255
    HOST = auto()
    NETWORK = auto()  # or a range
    ASN = auto()
    LENGTH = auto()  # /24
    NUMBER = auto()
    DOMAIN = auto()
    URL = auto()
    TEXT = auto()


ADDRESSES = (Kind.HOST, Kind.NETWORK)

_IPV4 = r"[0-9]{1,3}(?:\.[0-9]{1,3}){3}"
_IPV6 = r"(?=[0-9a-f:]{0,39}::|(?:[0-9a-f]{1,4}:){7}):{0,2}[0-9a-f][0-9a-f:.]{1,45}+"
_ADDRESS = rf"(?:{_IPV4}|\[?(?:{_IPV6}|::1)\]?)"
_PATTERNS = {
    Kind.MASK: r"255(?:\.[0-9]{1,3}){3}|0\.[0-9]+\.[0-9]+\.(?:1|3|7|15|31|63|127|255)",
    Kind.HOST: rf"!?{_ADDRESS}(?::[0-9]{{1,5}})?",
    Kind.NETWORK: rf"!?(?:{_ADDRESS} *[/{DASHES}] *(?:{_ADDRESS}|[0-9]+)|\*(?:\.[0-9]+){{1,3}})",
    Kind.ASN: r"as[0-9]+",
    Kind.LENGTH: r"/[0-9]{1,3}",
    Kind.NUMBER: r"[0-9]{1,12}(?:\.0+)?",  # a data frame with gaps in a column writes 24.0
    Kind.DOMAIN: r"!?(?:\*?\.)?(?:[\w-]++\.)+[^\W\d][\w-]++\.?",
    Kind.URL: r"[a-z]{2,8}://\S+",
}
_KINDS = re.compile("|".join(f"(?P<{k.name}>{p})" for k, p in _PATTERNS.items()), re.IGNORECASE)
_ADDRESS_WITHIN = re.compile(rf"(?<![0-9.]){_IPV4}|(?<![\w:]){_IPV6}", re.IGNORECASE)


def kind_of(text: str) -> Kind:
    match = _KINDS.fullmatch(text)
    return Kind[match.lastgroup] if match and match.lastgroup else Kind.TEXT


def number_in(text: str) -> int:
    """For a NUMBER or a LENGTH."""
    return int(text.removeprefix("/").partition(".")[0])


def address_within(text: str) -> str:
    """The first thing anywhere in the text that looks like an address; empty if nothing does."""
    text = text.replace("[.]", ".").replace("(.)", ".")  # as reports of threats write them
    return match[0] if (match := _ADDRESS_WITHIN.search(text)) else ""


def network_of(text: str) -> Network | None:
    """The one address or CIDR block that the text spells, if it does."""
    try:
        target, *more = parse_targets(text)
    except InvalidValueError:
        return None
    return target if isinstance(target, Network) and not more else None


def says_more(text: str, target: Network) -> bool:
    """Whether an address or network is anything but the target again, or the network around it."""
    other = network_of(text)
    return not (other and other.contains(target))


def starts_with_part_of(text: str, target: Network) -> bool:
    """Whether the text starts with an address or a network inside the target."""
    part = network_of(text.partition(",")[0]) if text[0].isdigit() or ":" in text else None
    if part is None or not target.contains(part) or part == target:
        return False
    return not (part.is_host and part.first == target.first)  # which only repeats the target


def could_widen(host: Network, number: int) -> bool:
    """Whether the number could be the prefix length, or the size, of a network that starts here."""
    if not host.is_host:
        return False
    if WIDEST_LISTING[host.version] <= number < host.length and host.widened(number).first == (
        host.first
    ):
        return True
    block = number & -number
    is_size = host.version == 4 and 16 <= number <= 2**24 and (block == number or block >= 256)
    return is_size and host.first % block == 0


def are_counts(pairs: Iterable[tuple[Network, int]]) -> bool:
    """Whether the numbers beside these addresses are shown to be no lengths: most cannot be."""
    votes = (
        -1 if could_widen(host, number) else 1
        for host, number in pairs
        if host.is_host and number != BITS[host.version]
    )
    return sum(votes) > 0
