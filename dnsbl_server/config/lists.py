"""[lists.NAME]"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal, NamedTuple
from urllib.parse import urlsplit

from dnsbl_server.config.formats import FORMATS
from dnsbl_server.config.values import Code, Domain, Duration, Nameserver, between, from_text
from dnsbl_server.config.zones import ZoneSettings
from dnsbl_server.targets import WIDEST_LISTING
from dnsbl_server.textfile import MAX_FILE_BYTES
from dnsbl_server.times import HOUR

Use = Literal["blocklist", "allowlist", "both"]
MAX_SPF_DOMAINS = 1000
# What `columns` can say of a column.
MEANINGS = (
    *("target", "first", "last", "length", "size", "asn", "domain"),
    *("action", "reason", "code", "expires", "ignore"),
)
_UNITS = {"": 1, "k": 1024, "m": 1024**2, "g": 1024**3}


def _read_size(value: object) -> int:
    match = re.fullmatch(r"([0-9]{1,10}) ?([kmg]?)(?:i?b)?", str(value).lower())
    if not match or not 0 < (size := int(match[1]) * _UNITS[match[2]]) <= MAX_FILE_BYTES:
        raise ValueError(f'expected a size of up to 2 GB, such as "64MB", not {value!r}')
    return size


def _read_format(value: object) -> object:
    if value not in FORMATS:
        raise ValueError(f"expected one of {', '.join(FORMATS)}, not {value!r}")
    return value


class Columns(NamedTuple):
    names: tuple[str, ...] = ()  # of the columns in order, in place of a header
    meanings: tuple[tuple[str, str], ...] = ()  # each with the name or number of its column

    def __bool__(self) -> bool:
        return bool(self.names or self.meanings)


_NO_COLUMNS = Columns()
Where = tuple[tuple[str, tuple[str, ...]], ...]  # columns, each with the values that count
AtLeast = tuple[tuple[str, float], ...]


def read_columns(value: object) -> Columns:
    if isinstance(value, list) and value and all(isinstance(name, str) for name in value):
        return Columns(names=tuple(value))
    if not isinstance(value, dict):
        raise ValueError(
            f'expected names such as ["ip", "-", "reason"], or {{ target = "host" }}, not {value!r}'
        )
    for meaning in value:
        if meaning not in MEANINGS:
            raise ValueError(f"{meaning!r} is not one of {', '.join(MEANINGS)}")
    return Columns(meanings=tuple((x, column) for x in value for column in _texts(value[x])))


def read_where(value: object) -> Where:
    if not isinstance(value, dict):
        raise ValueError(f'expected columns and values such as {{ type = "spam" }}, not {value!r}')
    return tuple((column, _texts(values)) for column, values in value.items())


def _read_at_least(value: object) -> AtLeast:
    if not isinstance(value, dict) or any(type(x) not in (int, float) for x in value.values()):
        raise ValueError(f"expected columns and numbers such as {{ score = 90 }}, not {value!r}")
    return tuple(value.items())


def _texts(value: object) -> tuple[str, ...]:
    items = value if isinstance(value, list) else [value]
    if not items or not all(isinstance(item, str | int | float) for item in items):
        raise ValueError(
            f"expected a string, a number or a list of them, not {value!r}"
            + ("; a name with dots needs quotes" if isinstance(value, dict) else "")
        )
    return tuple(map(str, items))


def label_of(url: str) -> str:
    """For messages: without the directories and query, where a subscriber's key would be."""
    parts = urlsplit(url)
    directories, _, name = parts.path.lstrip("/").rpartition("/")
    return f"{parts.scheme}://{parts.netloc}/{'.../' if directories else ''}{name}"


def _parse_url(text: str) -> str:
    # The URL is not quoted, here or in the log: it often holds a subscriber's key.
    if not re.fullmatch(r"(?i:https?)://[\w.:\[\]-]+([/?][!-~]*)?", text, re.ASCII):
        raise ValueError("expected an http:// or https:// URL, without spaces or a user name")
    return text


@dataclass(frozen=True, kw_only=True)
class ListSettings:
    files: tuple[Path, ...] = ()
    url: Annotated[str, from_text(_parse_url)] | None = None
    spf: tuple[Domain, ...] = ()
    refresh: Duration = HOUR
    format: Annotated[str, _read_format] = "auto"
    code: Code | None = None
    max_size: Annotated[int, _read_size] = 512 * 1024**2
    guard: bool = True
    routes: Path | None = None
    columns: Annotated[Columns, read_columns] = _NO_COLUMNS
    where: Annotated[Where, read_where] = ()
    at_least: Annotated[AtLeast, _read_at_least] = ()
    rows: tuple[str, ...] = ()
    resolver: tuple[Nameserver, ...] = ()
    max_lookups: Annotated[int, between(0, 100)] = 30
    widest_ipv4: Annotated[int, between(WIDEST_LISTING[4], 32)] = 12
    widest_ipv6: Annotated[int, between(WIDEST_LISTING[6], 128)] = 32
    use: Use = field(default="blocklist", metadata={"derived": True})  # from the zones

    # Values that the file has no key for. A subclass may make fields of them.
    quick_start = False  # serve before the list has loaded
    host_bits = False  # a CIDR with host bits set is its network
    unzip = True
    min_ttl = 0
    max_ttl = 0  # 0 is no limit
    guard_first = True  # whether a first version can be refused
    fewest_guarded = 1  # a list of fewer entries may be emptied by truncating its file

    def __post_init__(self) -> None:
        if sum(map(bool, (self.files, self.url, self.spf))) != 1:
            raise ValueError("a list needs files or a url or spf, and only one of them")
        if len(self.spf) > MAX_SPF_DOMAINS:
            raise ValueError(f"spf names at most {MAX_SPF_DOMAINS} domains")
        if self.spf and (
            self.format != "auto" or self.columns or self.where or self.at_least or self.rows
        ):
            raise ValueError("format, columns, where, at_least and rows do not go with spf")
        if self.resolver and not self.spf:
            raise ValueError("resolver goes with spf")
        if self.refresh < 1:
            raise ValueError("refresh must be at least 1s")

    @property
    def source(self) -> str:
        """What a list that is fetched is fetched from; empty for one of files."""
        if not self.spf:
            return self.url or ""
        return repr((self.spf, self.resolver, self.max_lookups, self.widest_ipv4, self.widest_ipv6))

    @property
    def source_label(self) -> str:
        """The source as messages give it."""
        return label_of(self.url) if self.url else "the list from SPF" if self.spf else ""

    @property
    def may_start_empty(self) -> bool:
        """Whether the server starts, and gives SERVFAIL, when this list cannot be loaded."""
        return bool(self.source) or self.quick_start


def with_uses(
    lists: Mapping[str, ListSettings], zones: Iterable[ZoneSettings]
) -> dict[str, ListSettings]:
    """Tells the lists that are allowlists so, since that changes what an action in them means."""
    zones, result = list(zones), dict(lists)
    for name in lists.keys() & {name for zone in zones for name in zone.allowlists}:
        is_served = any(name in zone.lists for zone in zones)
        result[name] = replace(lists[name], use="both" if is_served else "allowlist")
    return result


def with_routes(lists: Mapping[str, ListSettings], table: Path | None) -> dict[str, ListSettings]:
    """Gives the routing table of [routing] to the lists that name none."""
    return {name: replace(one, routes=one.routes or table) for name, one in lists.items()}
