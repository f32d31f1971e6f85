"""[zones."NAME"]"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated

from dnsbl_server.config.access_keys import ZoneAccess
from dnsbl_server.config.federation import ZoneSharing
from dnsbl_server.config.reader import SettingError, key_of
from dnsbl_server.config.transfers import ZoneTransfers
from dnsbl_server.config.values import Address, Cidr, Domain, Ttl, from_text
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.model import LOCAL
from dnsbl_server.names import MAX_WIRE_LENGTH, parse_domain
from dnsbl_server.times import HOUR, MINUTE, WEEK

if TYPE_CHECKING:
    from dnsbl_server.config import Config

MAX_LISTS = 32
MAX_URL_BYTES = 200
MAX_NAME_LENGTH = 253 - 64  # an IPv6 address takes 32 labels


def parse_zone_name(text: str) -> str:
    name = parse_domain(text)
    if len(name) > MAX_NAME_LENGTH:
        raise InvalidValueError(
            f"a zone's name has at most {MAX_NAME_LENGTH} characters, to leave room for an address"
        )
    return name


ZoneName = Annotated[str, from_text(parse_zone_name)]


def _parse_mailbox(text: str) -> str:
    """`name@domain`, or the SOA's own spelling with a dot for the @."""
    local, _, domain = text.partition("@" if "@" in text else ".")
    if not (0 < len(local) < 64 and local.isascii() and len(text) < MAX_WIRE_LENGTH):
        raise ValueError(f"{text!r} is not a mail address")
    return f"{local}@{parse_domain(domain)}"


def _parse_url(text: str) -> str:
    if not (text.startswith(("http://", "https://")) and text.isascii() and text.isprintable()):
        raise ValueError(f"{text!r} is not an http:// or https:// URL")
    if len(text) > MAX_URL_BYTES:
        raise ValueError(f"the URL is longer than {MAX_URL_BYTES} characters")
    return text


@dataclass(frozen=True, kw_only=True)
class ZoneSettings(ZoneTransfers, ZoneSharing, ZoneAccess):
    lists: tuple[str, ...] = (LOCAL,)
    allowlists: tuple[str, ...] = ()
    ttl: Ttl = 5 * MINUTE
    negative_ttl: Ttl = 10
    nameservers: tuple[Domain, ...] = ()
    addresses: dict[Domain, tuple[Address, ...]] = field(default_factory=dict)
    contact: Annotated[str, from_text(_parse_mailbox)] | None = None
    refresh: Ttl = HOUR
    retry: Ttl = 5 * MINUTE
    expire: Ttl = WEEK
    lookup_url: Annotated[str, from_text(_parse_url)] | None = None
    allow_query: tuple[Cidr, ...] | None = None

    @property
    def link(self) -> str:
        """The lookup page's URL up to where the address goes; empty if there is no page."""
        url = self.lookup_url or ""
        return url if not url or url.endswith("=") else url + ("&q=" if "?" in url else "?q=")

    def __post_init__(self) -> None:
        if len(self.lists) > MAX_LISTS:
            raise ValueError(f"a zone has at most {MAX_LISTS} lists")
        if len(set(self.lists)) < len(self.lists):
            raise ValueError("lists names a list twice")
        if len(self.allowlists) > MAX_LISTS:
            raise ValueError(f"a zone has at most {MAX_LISTS} allowlists")
        if len(set(self.allowlists)) < len(self.allowlists):
            raise ValueError("allowlists names a list twice")
        if both := [name for name in self.allowlists if name in self.lists]:
            raise ValueError(f"{both[0]} is in both lists and allowlists")
        if self.allowlists and self.primary:
            raise ValueError("a zone with a primary is a copy: set allowlists at the primary")


def lists_in_use(config: "Config") -> list[str]:
    """The [lists.NAME] that some zone answers from, or has as an allowlist."""
    used = {name for zone in config.zones.values() for name in (*zone.lists, *zone.allowlists)}
    return [name for name in config.lists if name in used]


def allowlists_in_use(config: "Config", of_list: str | None = None) -> list[str]:
    """The allowlists of all zones, or of those that answer from one list."""
    zones = [zone for zone in config.zones.values() if of_list is None or of_list in zone.lists]
    return list(dict.fromkeys(name for zone in zones for name in zone.allowlists))


def check(config: "Config") -> None:
    """Raises SettingError for an allowlist that cannot be one."""
    for zone, settings in config.zones.items():
        key = f"{key_of('zones', zone)}.allowlists"
        for name in settings.allowlists:
            if name not in config.lists:
                raise SettingError(key, f"there is no [{key_of('lists', name)}]")
            if (kind := config.lists[name].format) in ("generic", "acl", "aclkey"):
                raise SettingError(key, f"{name} has the format {kind}, which allows no sender")
