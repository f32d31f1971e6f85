"""[federation], [directories.NAME], and a zone's settings for trusting other sites."""

import binascii
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from dnsbl_server.config.reader import SettingError, key_of
from dnsbl_server.config.values import Domain, Duration, Positive, from_text
from dnsbl_server.model import LOCAL
from dnsbl_server.text import quoted
from dnsbl_server.times import DAY, MINUTE

if TYPE_CHECKING:
    from dnsbl_server.config import Config

MAX_SITES = 64
MAX_KEYS = 4  # of one site at one time
KEY_PREFIX = "ed25519:"
# A site is overdue when its last statement is this many of its intervals old.
OVERDUE_INTERVALS = 3
SITE_PREFIX = "site:"
DIRECTORY_PREFIX = "directory:"
# The patterns are compiled at first use, because every command imports this module.
# A site's name needs no escaping in a DN, and LDAP would not tell upper case from lower.
_SITE = r"[a-z0-9][a-z0-9._-]{0,62}"
_URL = r"(?i)ldaps?://([\w.-]+|\[[0-9a-f:.]+\])(:[0-9]{1,5})?/?|ldapi://[\w%.-]*/?"
_ON_THIS_MACHINE = r"(?i)ldap://(localhost|127(\.[0-9]+){3}|\[::1\])(:[0-9]+)?/?"
_PUBLIC_KEY = r"[A-Za-z0-9+/]{43}="
_DN = r"\s*[A-Za-z][\w-]*\s*=[^,].*"


def parse_site(text: str) -> str:
    if not re.fullmatch(_SITE, text.lower()):
        raise ValueError(f"{quoted(text)} is not a site's name: up to 63 letters, digits and . _ -")
    return text.lower()


def _parse_url(text: str) -> str:
    if not re.fullmatch(_URL, text):
        raise ValueError("expected a URL such as ldaps://ldap.example.org, with no DN or password")
    return text


def parse_dn(text: str) -> str:
    if not (re.fullmatch(_DN, text) and text.isprintable()):
        raise ValueError(f"{quoted(text)} is not a distinguished name such as ou=sites,o=dnsbl")
    return text.strip()


def _parse_public_key(text: str) -> str:
    """The error does not quote the value, which may be a private key pasted by mistake."""
    prefix, encoded = text.strip()[: len(KEY_PREFIX)], text.strip()[len(KEY_PREFIX) :]
    if prefix.lower() != KEY_PREFIX or not re.fullmatch(_PUBLIC_KEY, encoded):
        raise ValueError(f'expected a public key as `dnsbl key site` prints it: "{KEY_PREFIX}..."')
    return KEY_PREFIX + binascii.b2a_base64(binascii.a2b_base64(encoded), newline=False).decode()


SiteName = Annotated[str, from_text(parse_site)]
PublicKey = Annotated[str, from_text(_parse_public_key)]
Dn = Annotated[str, from_text(parse_dn)]


@dataclass(frozen=True, kw_only=True)
class LdapSettings:
    url: Annotated[str, from_text(_parse_url)]
    base: Dn
    bind_dn: Dn | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    starttls: bool | None = None

    def __post_init__(self) -> None:
        if (self.bind_dn is None) != (self.password_file is None):
            raise ValueError("bind_dn and password_file go together")
        if self.starttls and not self.url.lower().startswith("ldap:"):
            raise ValueError("starttls is for an ldap:// URL")

    @property
    def uses_starttls(self) -> bool:
        """Unless told otherwise, only a connection within this machine goes without TLS."""
        if self.starttls is not None:
            return self.starttls
        remote = not re.fullmatch(_ON_THIS_MACHINE, self.url)
        return self.url.lower().startswith("ldap:") and (remote or self.ca_file is not None)


@dataclass(frozen=True, kw_only=True)
class FederationSettings(LdapSettings):
    site: SiteName | None = None  # without one, this installation only follows
    signing_keys: tuple[Path, ...] = ()
    statement_interval: Duration = MINUTE
    public_keys: dict[SiteName, tuple[PublicKey, ...]] = field(default_factory=dict)
    max_age: Duration | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.site and not self.bind_dn:
            raise ValueError("a site needs bind_dn and password_file to publish its listings")
        if self.signing_keys and not self.site:
            raise ValueError("signing_keys needs site, the name under which to publish")
        if not 1 <= self.statement_interval <= DAY:
            raise ValueError("statement_interval must be from 1 second to 1 day")
        if self.max_age is not None:
            if not self.public_keys:
                raise ValueError("max_age needs public_keys: only a signed site's age is known")
            if self.max_age < OVERDUE_INTERVALS * self.statement_interval:
                raise ValueError(
                    f"max_age must be at least {OVERDUE_INTERVALS} times statement_interval"
                )
        self._check_keys()

    def _check_keys(self) -> None:
        if len(self.signing_keys) > MAX_KEYS:
            raise ValueError(f"signing_keys names at most {MAX_KEYS} files")
        holders: dict[str, str] = {}
        for site, keys in self.public_keys.items():
            if not 1 <= len(keys) <= MAX_KEYS:
                raise ValueError(f"public_keys: {site} needs from 1 to {MAX_KEYS} keys")
            for key in keys:
                if holders.setdefault(key, site) != site:  # its holder would count twice
                    raise ValueError(f"public_keys: {holders[key]} and {site} have the same key")

    def subtree(self, site: str) -> str:
        return f"ou={site},{self.base}"


@dataclass(frozen=True, kw_only=True)
class DirectorySettings(LdapSettings):
    zone: Domain | None = None


@dataclass(frozen=True, kw_only=True)
class ZoneSharing:
    sites: tuple[SiteName, ...] = ()
    quorum: Positive = 1


def site_list(config: "Config", site: str) -> str:
    """The stored list that holds a site's listings."""
    return LOCAL if config.federation and config.federation.site == site else SITE_PREFIX + site


def followed_sites(config: "Config") -> list[str]:
    """The other sites that any zone trusts."""
    trusted = {site for zone in config.zones.values() for site in zone.sites}
    return sorted(trusted - {config.federation and config.federation.site})


def directory_list(name: str) -> str:
    """The stored list that mirrors [directories.NAME]."""
    return DIRECTORY_PREFIX + name


def directory_zone(config: "Config", name: str) -> str | None:
    """The zoneName to take from a directory: as set, else that of the first zone to serve it."""
    serving = (zone for zone, settings in config.zones.items() if name in settings.lists)
    return config.directories[name].zone or next(serving, None)


def check(config: "Config") -> None:
    """Raises SettingError for what is wrong across sections."""
    for name, zone in config.zones.items():
        key = key_of("zones", name)
        if zone.sites and not config.federation:
            raise SettingError(
                f"{key}.sites", "needs a [federation] table that says where they are"
            )
        if len(set(zone.sites)) < len(zone.sites):
            raise SettingError(f"{key}.sites", "names a site twice")
        if len(zone.sites) > MAX_SITES:
            raise SettingError(f"{key}.sites", f"a zone trusts at most {MAX_SITES} sites")
        if zone.quorum > max(1, len(zone.sites)):
            raise SettingError(
                f"{key}.quorum", f"{zone.quorum} can never be met: sites names {len(zone.sites)}"
            )
    for name in config.directories:
        if directory_zone(config, name) is None:
            raise SettingError(key_of("directories", name), "no zone names it in its lists")
