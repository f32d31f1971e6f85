"""[lists.NAME]"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from dnsbl_server.config.formats import DATASET_TYPES as DATASET_TYPES
from dnsbl_server.config.formats import FORMATS
from dnsbl_server.config.values import Code, Duration, from_text
from dnsbl_server.config.zones import ZoneSettings
from dnsbl_server.textfile import MAX_FILE_BYTES
from dnsbl_server.times import HOUR

Use = Literal["blocklist", "allowlist", "both"]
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
    refresh: Duration = HOUR
    format: Annotated[str, _read_format] = "auto"
    code: Code | None = None
    max_size: Annotated[int, _read_size] = 512 * 1024**2
    guard: bool = True
    routes: Path | None = None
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
        if bool(self.files) == bool(self.url):
            raise ValueError("a list needs files or a url, and not both")
        if self.refresh < 1:
            raise ValueError("refresh must be at least 1s")

    @property
    def may_start_empty(self) -> bool:
        """Whether the server starts, and gives SERVFAIL, when this list cannot be loaded."""
        return self.url is not None or self.quick_start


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
