"""What the readers of lists yield, whatever the format, and how a list may spell a target."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.model import format_code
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
from dnsbl_server.times import LAST_INSTANT, format_instant

# Lists of bogons name these whole. No mail comes from them, so their width is no slip.
_UNROUTED = tuple(map(parse_network, ["224.0.0.0/3", "fc00::/6"]))
_LAST_OCTET = re.compile(r"[0-9]{1,3}")
DASHES = r"\u2010-\u2015\u2212\-"  # for a character class: word processors make their own
_DASH = re.compile(f"[{DASHES}]")
_WITH_PORT = re.compile(r"([0-9]+(?:\.[0-9]+){3}|\[[^]]+\]):([0-9]{1,5})")
_PERMANENT = ("", "never", "permanent")
_MAX_NOTES = 10


class Entry(NamedTuple):
    target: Target
    reason: str = ""
    code: int | None = None
    expires: int | None = None
    ttl: int | None = None
    excluded: bool = False


class Name(NamedTuple):
    wire: bytes
    itself: bool = True
    subdomains: bool = False


class NameEntry(NamedTuple):
    name: Name
    reason: str = ""
    code: int | None = None
    expires: int | None = None
    excluded: bool = False


class CutShortError(InvalidValueError):
    """The end that the format promises is missing."""


class TooWideError(InvalidValueError):
    pass


class Remark(str):
    """Worth saying about a line, though nothing is wrong with it."""


Lines = Iterable[tuple[int, str]]
Found = Entry | NameEntry | ValueError | Remark
Rows = Iterator[tuple[int, Found]]  # each with the number of its line


@dataclass
class Context:
    """What a reader is told besides its lines, and where it says how it read them."""

    settings: ListSettings
    head: Sequence[str]  # the file's first lines
    imported_at: int | None = None  # for `import`, from when a relative expiry runs
    layout: list[str] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)  # rows, by why

    def describe(self, text: str) -> None:
        if text not in self.layout and len(self.layout) < _MAX_NOTES:
            self.layout.append(text)

    def leave_out(self, action: str) -> None:
        why = f"marked {quoted(action)}"
        is_new = why not in self.left_out and len(self.left_out) >= _MAX_NOTES
        self.left_out["marked in other ways" if is_new else why] += 1


@lru_cache(maxsize=1024)
def field_name(text: str) -> str:
    """Case, spaces and punctuation in a name do not matter."""
    return re.sub(r"[\W_]+", "", text.lower())


def content_of(head: Iterable[str]) -> list[str]:
    """The lines that are neither blank nor comments."""
    return [line for line in head if line.strip()[:1] not in ("", "#", ";")]


def is_dataset_line(line: str) -> bool:
    """Whether it starts a section of an rbldnsd `combined` file."""
    return line.strip().lstrip("#;:").upper().startswith("$DATASET")


def parse_targets(text: str) -> list[Target]:
    """An address, perhaps with a port; a CIDR, a wildcard, an AS, or a range `FIRST-LAST`."""
    if ":" in text and (match := _WITH_PORT.fullmatch(text)) and int(match[2]) < 2**16:
        return [parse_address(match[1].strip("[]"))]
    if "]:" in text:  # without its brackets it would be another address
        raise InvalidValueError(f"{quoted(text)} is not an address and a port")
    bare = text.replace("[", "").replace("]", "")
    start, dash, end = (bare if bare.isascii() else _DASH.sub("-", bare)).partition("-")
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


def is_null(cell: str) -> bool:
    """Whether it is how a database or a spreadsheet writes no value."""
    return cell.lower() in ("", "null", "none", "n/a", "na", "nan", "-", "\\n")


def parse_expiry(text: str) -> int | None:
    if text.lower() in (*_PERMANENT, "0") or is_null(text):
        return None
    if re.fullmatch("[0-9]{10}([0-9]{3})?", text):  # perhaps in milliseconds
        return int(text[:10])
    try:
        return min(
            int(datetime.fromisoformat(text.upper().replace(" UTC", "Z")).timestamp()), LAST_INSTANT
        )
    except (ValueError, OverflowError):
        raise InvalidValueError(
            f"{quoted(text)} is not a time such as 2026-01-31 or 2026-01-31T08:00:00Z"
        ) from None


def fields_of(entry: Entry) -> dict[str, str | None]:
    """As a row of CSV or an object of JSON."""
    return {
        "target": str(entry.target),
        "code": None if entry.code is None else format_code(entry.code),
        "reason": entry.reason,
        "expires": None if entry.expires is None else format_instant(entry.expires),
    }
