"""[keys.NAME], [transfers], and a zone's settings for transfers and updates."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from dnsbl_server.config.values import Nameserver

if TYPE_CHECKING:
    from dnsbl_server.config import Config


@dataclass(frozen=True, kw_only=True)
class KeySettings:
    algorithm: str = "hmac-sha256"
    secret: str | None = None
    may: tuple[Literal["transfer", "update"], ...] = ()


@dataclass(frozen=True, kw_only=True)
class TransferSettings:
    pass


@dataclass(frozen=True, kw_only=True)
class ZoneTransfers:
    notify: tuple[Nameserver, ...] = ()
    primary: Nameserver | None = None


def check(config: "Config") -> None:
    """Raises SettingError for what is wrong across sections."""


def is_needed(config: "Config") -> bool:
    """Whether `dnsbl serve` has to run the process for transfers and updates."""
    return bool(config.keys) or any(zone.notify or zone.primary for zone in config.zones.values())
