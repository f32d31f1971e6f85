"""What the readers of lists yield, whatever the format, and how a list may spell a target."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.targets import (
    WIDEST_LISTING,
    Asn,
    Network,
    Target,
    check_width,
    networks_between,
    parse_address,
    parse_network,
    parse_target,
)
from dnsbl_server.text import quoted

# Lists of bogons name these whole. No mail comes from them, so their width is no slip.
_UNROUTED = tuple(map(parse_network, ["224.0.0.0/3", "fc00::/6"]))
_LAST_OCTET = re.compile(r"[0-9]{1,3}")


class Entry(NamedTuple):
    target: Target
    reason: str = ""
    code: int | None = None
    expires: int | None = None
    ttl: int | None = None
    excluded: bool = False


class TooWideError(InvalidValueError):
    pass


class Remark(str):
    """Worth saying about a line, though nothing is wrong with it."""


Lines = Iterable[tuple[int, str]]
# Each entry, or what is wrong, with the number of its line.
Rows = Iterator[tuple[int, Entry | ValueError | Remark]]


def content_of(head: Iterable[str]) -> list[str]:
    """The lines that are neither blank nor comments."""
    return [line for line in head if line.strip()[:1] not in ("", "#", ";")]


def is_dataset_line(line: str) -> bool:
    """Whether it starts a section of an rbldnsd `combined` file."""
    return line.strip().lstrip("#;:").upper().startswith("$DATASET")


def parse_targets(text: str) -> list[Target]:
    """An address, a CIDR, a wildcard, an AS, or the networks of a range `FIRST-LAST`."""
    start, dash, end = text.replace("[", "").replace("]", "").partition("-")
    if not dash:
        return [parse_target(start)]
    try:
        first, end = parse_address(start), end.strip()
        if _LAST_OCTET.fullmatch(end):
            end = f"{start.strip().rpartition('.')[0]}.{end}"
        last = parse_address(end)
    except InvalidValueError:
        raise InvalidValueError(f"{quoted(text)} is not an IP address or a range") from None
    if first.version != last.version or first > last:
        raise InvalidValueError(f"{quoted(text)}: a range goes up, within one address family")
    return list(networks_between(first.version, first.first, last.first))


def listable(targets: Iterable[Target]) -> list[Target]:
    """The targets, none wider than a listing may be. Raises TooWideError."""
    result: list[Target] = []
    for target in targets:
        if isinstance(target, Asn) or target.length >= WIDEST_LISTING[target.version]:
            result.append(target)
        elif any(block.contains(target) for block in _UNROUTED):
            widest = target._replace(length=WIDEST_LISTING[target.version])
            starts = range(target.first, target.last, widest.size)
            result += (Network(target.version, first, widest.length) for first in starts)
        else:
            try:
                check_width(target)
            except InvalidValueError as error:
                raise TooWideError(error) from None
    return result
