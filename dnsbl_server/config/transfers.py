"""[keys.NAME], [transfers], and a zone's settings for transfers and updates."""

import binascii
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from dnsbl_server.config.reader import SettingError, key_of
from dnsbl_server.config.values import Cidr, Count, Domain, Endpoint, Nameserver, Positive
from dnsbl_server.errors import DnsblError
from dnsbl_server.targets import Network, parse_address
from dnsbl_server.textfile import read_text

if TYPE_CHECKING:
    from dnsbl_server.config import Config

Algorithm = Literal["hmac-sha1", "hmac-sha224", "hmac-sha256", "hmac-sha384", "hmac-sha512"]
Right = Literal["transfer", "update"]
_MAX_SECRET_FILE_BYTES = 4096


def _parse_secret(value: object) -> bytes:
    """The error does not quote the value, because errors are logged."""
    try:
        text = "".join(value.split()) if isinstance(value, str) else ""
        secret = binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        secret = b""
    if not secret:
        raise ValueError("expected a secret in base64, such as `dnsbl key new` makes")
    return secret


@dataclass(frozen=True, kw_only=True)
class KeySettings:
    algorithm: Algorithm = "hmac-sha256"
    secret: Annotated[bytes, _parse_secret] | None = field(default=None, repr=False)
    secret_file: Path | None = None
    may: tuple[Right, ...] = ()
    zones: tuple[Domain, ...] | None = None
    addresses: tuple[Cidr, ...] | None = None

    def __post_init__(self) -> None:
        if (self.secret is None) == (self.secret_file is None):
            raise ValueError("a key needs either secret or secret_file")

    def read_secret(self) -> bytes:
        """Only the server needs it, so other commands work for users who cannot read the file."""
        if self.secret_file is None:
            return self.secret or b""
        try:
            return _parse_secret(read_text(self.secret_file, limit=_MAX_SECRET_FILE_BYTES))
        except ValueError as error:
            raise DnsblError(f"{self.secret_file}: {error}") from None

    def grants(self, right: Right, zone: str) -> bool:
        return right in self.may and (self.zones is None or zone in self.zones)

    def admits(self, client: Network) -> bool:
        return self.addresses is None or any(one.contains(client) for one in self.addresses)


@dataclass(frozen=True, kw_only=True)
class TransferSettings:
    max_names: Positive = 5_000_000
    kept_changes: Count = 500_000
    ipv4_mapped: bool = True


@dataclass(frozen=True, kw_only=True)
class ZoneTransfers:
    notify: tuple[Nameserver, ...] = ()
    allow_transfer: tuple[Cidr, ...] = ()
    primary: Nameserver | None = None
    primary_key: Domain | None = None


def check(config: "Config") -> None:
    """Raises SettingError for what is wrong across sections."""
    for name, settings in config.keys.items():
        for wanted in settings.zones or ():
            if wanted not in config.zones:
                raise SettingError(f"{key_of('keys', name)}.zones", f"there is no zone {wanted}")
    for name, zone in config.zones.items():
        key = key_of("zones", name)
        if zone.primary_key and not zone.primary:
            raise SettingError(f"{key}.primary_key", "is for a zone that has a primary")
        if zone.primary_key and zone.primary_key not in config.keys:
            raise SettingError(f"{key}.primary_key", f"there is no [keys.{zone.primary_key}]")
        if zone.primary and not zone.primary_key and len(config.keys) > 1:
            raise SettingError(f"{key}.primary_key", "is required when there are several keys")
        if zone.primary and (zone.notify or zone.allow_transfer):
            raise SettingError(
                key, "a zone with a primary is not passed on: remove notify and allow_transfer"
            )


def primary_key(config: "Config", zone: str) -> str | None:
    """The key that signs what a secondary zone asks of its primary."""
    return config.zones[zone].primary_key or next(iter(config.keys), None)


def keys_for_secondary(config: "Config", zone: str, peer: Endpoint) -> list[str]:
    """The keys with which a secondary at that address could transfer the zone."""
    address = parse_address(peer.host)
    return [
        name
        for name, key in config.keys.items()
        if key.grants("transfer", zone) and key.admits(address)
    ]


def is_offered(config: "Config", name: str) -> bool:
    """Whether the zone is kept as records for secondaries."""
    zone = config.zones[name]
    granted = any(key.grants("transfer", name) for key in config.keys.values())
    return not zone.primary and bool(granted or zone.allow_transfer or zone.notify)


def is_needed(config: "Config") -> bool:
    """Whether `dnsbl serve` has to run the process for transfers and updates."""
    return bool(config.keys) or any(
        zone.notify or zone.primary or zone.allow_transfer for zone in config.zones.values()
    )
