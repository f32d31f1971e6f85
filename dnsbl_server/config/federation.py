"""[federation], [directories.NAME], and a zone's settings for trusting other sites."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dnsbl_server.config.values import Positive
from dnsbl_server.model import LOCAL

if TYPE_CHECKING:
    from dnsbl_server.config import Config


@dataclass(frozen=True, kw_only=True)
class FederationSettings:
    site: str


@dataclass(frozen=True, kw_only=True)
class DirectorySettings:
    url: str


@dataclass(frozen=True, kw_only=True)
class ZoneSharing:
    sites: tuple[str, ...] = ()
    quorum: Positive = 1


def site_list(config: "Config", site: str) -> str:
    """The stored list that holds a site's listings."""
    return LOCAL if config.federation and config.federation.site == site else f"site:{site}"


def directory_list(name: str) -> str:
    """The stored list that mirrors [directories.NAME]."""
    return f"directory:{name}"


def check(config: "Config") -> None:
    """Raises SettingError for what is wrong across sections."""
