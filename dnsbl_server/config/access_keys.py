"""[access_keys.NAME], and a zone's settings for them."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated

from dnsbl_server.config.reader import SettingError, key_of
from dnsbl_server.config.values import Cidr, Count, Domain, from_text
from dnsbl_server.errors import UsageError
from dnsbl_server.names import MAX_WIRE_LENGTH
from dnsbl_server.text import quoted

if TYPE_CHECKING:
    from dnsbl_server.config import Config

MAX_KEYS = 4096
MIN_KEY_LENGTH = 16
_IPV6_NAME_BYTES = 64


def _parse_key(value: object) -> str:
    """The error does not quote the value, because errors are logged."""
    if not isinstance(value, str) or not re.fullmatch(
        rf"[A-Za-z0-9_-]{{{MIN_KEY_LENGTH},63}}", value
    ):
        raise ValueError(
            f"expected {MIN_KEY_LENGTH} to 63 letters, digits, - or _ in quotes,"
            " such as `openssl rand -hex 16` makes"
        )
    return value.lower()  # resolvers do not keep the case of a name


def _parse_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.@-]{1,64}", text):
        raise ValueError("a key's name is up to 64 letters, digits, or any of _ . @ -")
    return text


KeyName = Annotated[str, from_text(_parse_name)]


@dataclass(frozen=True, kw_only=True)
class AccessKeySettings:
    key: Annotated[str, _parse_key] = field(repr=False)
    zones: tuple[Domain, ...] | None = None
    rate_limit: Count = 0
    revoked: bool = False

    def opens(self, zone: str) -> bool:
        return not self.revoked and (self.zones is None or zone in self.zones)


@dataclass(frozen=True, kw_only=True)
class ZoneAccess:
    require_key: bool = False
    key_exempt: tuple[Cidr, ...] = ()


def check(config: "Config") -> None:
    """Raises SettingError for what is wrong across sections."""
    if len(config.access_keys) > MAX_KEYS:
        raise SettingError("access_keys", f"there may be up to {MAX_KEYS:,}")
    owners: dict[str, str] = {}
    longest = max(config.zones, key=len)
    for name, settings in config.access_keys.items():
        table = key_of("access_keys", name)
        if owners.setdefault(settings.key, name) != name:
            raise SettingError(f"{table}.key", f"is also the key of {owners[settings.key]}")
        if settings.key in name.lower():
            raise SettingError("access_keys", "a name shows in the metrics: keep the key out of it")
        for zone in settings.zones or (longest,):
            if zone not in config.zones:
                raise SettingError(f"{table}.zones", f"there is no zone {zone}")
            if len(f".{settings.key}.{zone}") + _IPV6_NAME_BYTES > MAX_WIRE_LENGTH:
                raise SettingError(f"{table}.key", f"with {zone}, leaves no room for an address")
    for name, settings_of_zone in config.zones.items():
        if settings_of_zone.key_exempt and not settings_of_zone.require_key:
            raise SettingError(f"{key_of('zones', name)}.key_exempt", "needs require_key = true")


def keyed_zone(config: "Config", zone: str, key_name: str | None) -> str:
    """What a mail server is to ask in place of the zone: `KEY.zone`, or without a key `zone`."""
    usable = [name for name, settings in config.access_keys.items() if settings.opens(zone)]
    choice = f"it takes {', '.join(usable[:10])}" if usable else "add an [access_keys.NAME] for it"
    if key_name is None:
        if config.zones[zone].require_key and not config.zones[zone].key_exempt:
            raise UsageError(f"{zone} requires an access key: name one with --key; {choice}")
        return zone
    if key_name not in usable:
        shown = quoted(hide_keys(config, key_name))
        raise UsageError(f"{zone} takes no access key with the name {shown}; {choice}")
    return f"{config.access_keys[key_name].key}.{zone}"


def zone_to_probe(config: "Config", zone: str) -> str:
    """What this machine asks to test the zone. Show it only through `hide_keys`."""
    usable = [settings for settings in config.access_keys.values() if settings.opens(zone)]
    if not (config.zones[zone].require_key and usable):
        return zone
    return f"{min(usable, key=lambda settings: settings.rate_limit > 0).key}.{zone}"


def hide_keys(config: "Config", text: str) -> str:
    """The text with the word KEY in place of each access key."""
    if not config.access_keys:
        return text
    keys = {settings.key for settings in config.access_keys.values()}
    return re.sub(r"[A-Za-z0-9_-]+", lambda x: "KEY" if x[0].lower() in keys else x[0], text)
