"""The parts of an entry: a range of addresses or a domain name, and the value after it."""

import re
from typing import NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.model import ALWAYS_LISTED, LOOPBACK
from dnsbl_server.names import MAX_WIRE_LENGTH, join_labels
from dnsbl_server.targets import BITS, Network, networks_between, parse_network
from dnsbl_server.text import quoted

BLANKS = " \t"
ITSELF, SUBDOMAINS = 1, 2

# Groups are atomic, not possessive: Python 3.11.2 (Debian 12) matches those wrongly.
_OCTETS = r"[0-9]{1,20}+(?>(?:\.[0-9]{1,20}+){0,3})"
_WORD = r"0{0,20}[0-9a-fA-F]{1,4}(?![0-9a-fA-F])"
_WORDS = rf"{_WORD}(?>(?::{_WORD}){{0,7}})"
_END = r"(?=[ \t#;:]|$)"
_IPV4 = re.compile(rf"({_OCTETS})(?>(?:/([0-9]{{1,20}}+)|-({_OCTETS}))?){_END}")
_IPV6 = re.compile(rf"(?>({_WORDS})?)(?>(::(?>({_WORDS})?))?)(?>(?:/([0-9]{{1,20}}+))?){_END}")
_DOTTED = re.compile(r"(?:::|(?:0{1,4}:){5})ffff:([0-9]{1,3}(?:\.[0-9]{1,3}){3})(?![\w.])", re.I)
_VALUE = re.compile(rf":({_OCTETS})[ \t]*(?::(.*))?", re.DOTALL)
_LABEL = re.compile(r"(?:\\.|[^.\\])+", re.DOTALL)
_ESCAPE = re.compile(r"\\([0-9]{1,3}|.)", re.DOTALL)


class Value(NamedTuple):
    code: int
    template: bytes


BUILT_IN = Value(ALWAYS_LISTED.first, b"")


def first_word(line: str) -> tuple[str, str]:
    word, *rest = re.split(r"[ \t]+", line, maxsplit=1)
    return word, "".join(rest)


def parse_ipv4(line: str, kind: str, host_bits: bool) -> tuple[list[Network], str]:
    """The networks that a line of that dataset type starts with, and the rest of it."""
    match = _IPV4.match(line)
    if not match:
        raise _not_an_entry(line, kind)
    start, length, end = match.groups()
    octets, rest = _octets(start), line[match.end() :].lstrip(BLANKS)
    first = int.from_bytes(octets.ljust(4, b"\0"))
    if kind == "ip4tset" and (length or end or len(octets) < 4):
        raise _not_an_entry(line, kind)
    if end:
        bound = _octets(end)
        bound = octets[:-1] + bound if len(bound) == 1 else bound
        if kind != "ip4set" or len(bound) != len(octets) or bound < octets:
            raise _not_an_entry(line, kind)
        return list(networks_between(4, first, int.from_bytes(bound.ljust(4, b"\xff")))), rest
    bits = int(length) if length else 8 * len(octets)
    if (not length and len(octets) == 1) or (not bits and kind == "ip4set") or bits > 32:
        raise _not_an_entry(line, kind)
    return [_network(4, first, bits, host_bits, match[0])], rest


def parse_ipv6(line: str, kind: str, host_bits: bool) -> tuple[Network, str]:
    """Without `::` or a length, the words that are written are the prefix."""
    if dotted := _DOTTED.match(line):
        line = f"::ffff:{_octets(dotted[1]).hex(':', 2)}{line[dotted.end() :]}"
    match = _IPV6.match(line)
    if not match:
        raise _not_an_entry(line, kind)
    start, gap, end, length = match.groups()
    head, tail = ([int(word, 16) for word in x.split(":")] if x else [] for x in (start, end))
    rest, missing = line[match.end() :], 8 - len(head) - len(tail)
    bits = int(length) if length else 128 if gap else 16 * len(head)
    if (
        (gap and missing < 1)
        or bits > 128
        or not (gap or len(head) > 1 or (head and length))
        or (rest.startswith(":") and missing and not length)
        or (length and kind == "ip6tset")
    ):
        raise _not_an_entry(line, kind)
    first = int.from_bytes(b"".join(word.to_bytes(2) for word in head + [0] * missing + tail))
    network = _network(6, first, bits, host_bits, match[0])
    is_mapped = first >> 32 == 0xFFFF
    return parse_network(str(network)) if is_mapped else network, rest.lstrip(BLANKS)


def parse_domain_entry(line: str) -> tuple[bytes, int, str]:
    """The name, whether it is listed ITSELF or its SUBDOMAINS or both, and the rest."""
    word, rest = first_word(line)
    if word.startswith("*."):
        return parse_name(word[2:]), SUBDOMAINS, rest
    return parse_name(word), ITSELF | SUBDOMAINS if word.startswith(".") else ITSELF, rest


def parse_name(text: str) -> bytes:
    """Any bytes make a label. Empty labels are passed over."""
    try:
        labels = [_ESCAPE.sub(_unescape, x).encode("latin-1") for x in _LABEL.findall(text)]
    except UnicodeEncodeError:
        labels = []
    if not 0 < sum(1 + len(x) for x in labels) <= MAX_WIRE_LENGTH or max(map(len, labels)) > 63:
        raise InvalidValueError(f"{quoted(text)} is not a domain name")
    return join_labels(labels)


def parse_value(text: str, default: Value) -> Value:
    """`:CODE:TEXT`, `:CODE`, `TEXT`, a comment or nothing."""
    if not text or text[0] in "#;":
        return default
    if text[0] != ":":
        return Value(default.code, text.encode("latin-1"))
    match = _VALUE.fullmatch(text)
    if not match or not (code := parse_address(match[1])):
        raise InvalidValueError(f"{quoted(text)} is not a value such as :127.0.0.2:text")
    return Value(
        code if "." in match[1] else LOOPBACK.first | code,
        default.template if match[2] is None else match[2].strip(BLANKS).encode("latin-1"),
    )


def parse_address(text: str) -> int:
    """As inet_aton reads it, in decimal: `127.2` is 127.0.0.2."""
    if not re.fullmatch(_OCTETS, text):
        raise InvalidValueError(f"{quoted(text)} is not an IPv4 address")
    octets = _octets(text)
    return int.from_bytes(octets[:-1].ljust(3, b"\0") + octets[-1:])


def _octets(text: str) -> bytes:
    try:
        return bytes(map(int, text.split(".")))
    except ValueError:
        raise InvalidValueError(f"{quoted(text)} has a number above 255") from None


def _network(version: int, first: int, length: int, host_bits: bool, spelling: str) -> Network:
    network = Network(version, first, BITS[version]).widened(length)
    if network.first != first and not host_bits:
        raise InvalidValueError(f"{quoted(spelling)} has host bits set: the network is {network}")
    return network


def _unescape(match: re.Match[str]) -> str:
    return chr(int(match[1])) if match[1][0] in "0123456789" else match[1]


def _not_an_entry(line: str, kind: str) -> InvalidValueError:
    return InvalidValueError(f"{quoted(first_word(line)[0])} is not an entry of an {kind} dataset")
