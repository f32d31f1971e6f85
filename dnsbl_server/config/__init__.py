"""The configuration file: where it is, what it holds, and whether its parts agree."""

import os
import re
import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path

from dnsbl_server.config import federation, transfers
from dnsbl_server.config.access_keys import AccessKeySettings, KeyName
from dnsbl_server.config.access_keys import check as check_access_keys
from dnsbl_server.config.accountability import AccountabilitySettings
from dnsbl_server.config.escalation import EscalationSettings
from dnsbl_server.config.federation import DirectorySettings, FederationSettings
from dnsbl_server.config.ingest import IngestSettings, MapSettings, RoutingSettings
from dnsbl_server.config.lists import ListSettings, with_routes, with_uses
from dnsbl_server.config.notifications import NotificationSettings
from dnsbl_server.config.reader import SettingError, key_of, read_table
from dnsbl_server.config.retention import RetentionSettings
from dnsbl_server.config.server import ServerSettings
from dnsbl_server.config.transfers import KeySettings, TransferSettings
from dnsbl_server.config.values import Domain
from dnsbl_server.config.web import WebSettings
from dnsbl_server.config.zones import ZoneName, ZoneSettings
from dnsbl_server.config.zones import check as check_allowlists
from dnsbl_server.errors import DnsblError, UsageError
from dnsbl_server.model import ALLOW, LOCAL
from dnsbl_server.names import parse_domain
from dnsbl_server.textfile import read_text

FILE_NAME = "dnsbl.toml"
SYSTEM_FILE = Path("/etc/dnsbl") / FILE_NAME
MAX_CONFIG_BYTES = 1024 * 1024
MAX_ZONES = 1024
# tomllib needs memory in the square of a dotted key's length. A name in DNS has at most 127 labels.
MAX_KEY_PARTS = 200
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?>(?:[^"\\\n]|\\.)*)"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,]){_KEY_PART}(?:\.{_KEY_PART}){{{MAX_KEY_PARTS}}}", re.M)


@dataclass(frozen=True, kw_only=True)
class Config:
    path: Path
    database: Path = Path("dnsbl.db")
    server: ServerSettings = field(default_factory=ServerSettings)
    zones: dict[ZoneName, ZoneSettings] = field(default_factory=dict)
    lists: dict[str, ListSettings] = field(default_factory=dict)
    keys: dict[Domain, KeySettings] = field(default_factory=dict)
    access_keys: dict[KeyName, AccessKeySettings] = field(default_factory=dict)
    transfers: TransferSettings = field(default_factory=TransferSettings)
    ingest: IngestSettings = field(default_factory=IngestSettings)
    escalation: EscalationSettings = field(default_factory=EscalationSettings)
    routing: RoutingSettings = field(default_factory=RoutingSettings)
    maps: MapSettings = field(default_factory=MapSettings)
    federation: FederationSettings | None = None
    directories: dict[str, DirectorySettings] = field(default_factory=dict)
    accountability: AccountabilitySettings = field(default_factory=AccountabilitySettings)
    web: WebSettings = field(default_factory=WebSettings)
    retention: RetentionSettings = field(default_factory=RetentionSettings)
    notifications: NotificationSettings = field(default_factory=NotificationSettings)

    @property
    def cache(self) -> Path:
        return cache_of(self.database)

    def zone_name(self, requested: str | None) -> str:
        """The zone that a `--zone` option means: the one named, else the first."""
        name = next(iter(self.zones)) if requested is None else parse_domain(requested)
        if name not in self.zones:
            raise UsageError(f"no zone {name} in {self.path}; it has {', '.join(self.zones)}")
        return name


def cache_of(database: Path) -> Path:
    """The directory for what can be made again, such as compiled lists."""
    return database.with_name(database.name + ".cache")


def load_config(path: Path | None = None) -> Config:
    """Reads `path`, else $DNSBL_CONFIG, else ./dnsbl.toml, else /etc/dnsbl/dnsbl.toml."""
    if not (path := path or find_config()):
        raise DnsblError(
            f"no configuration in ./{FILE_NAME} or {SYSTEM_FILE}:"
            " name one with -c or $DNSBL_CONFIG, or write one with `dnsbl init --zone NAME`"
        )
    path = path.absolute()
    text = read_text(path, limit=MAX_CONFIG_BYTES)
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise DnsblError(f"{path}:{line}: a key has more than {MAX_KEY_PARTS} parts")
    try:
        config = read_table(Config, tomllib.loads(text), "", path.parent, path=path)
        config = replace(
            config,
            lists=with_uses(with_routes(config.lists, config.routing.table), config.zones.values()),
        )
        _check_zones(config)
        check_allowlists(config)
        check_access_keys(config)
        transfers.check(config)
        federation.check(config)
    except (tomllib.TOMLDecodeError, SettingError) as error:
        raise DnsblError(f"{path}: {error}") from None
    except (RecursionError, ValueError):
        raise DnsblError(f"{path}: a value is too long or too deeply nested") from None
    return config


def find_config() -> Path | None:
    if named := os.environ.get("DNSBL_CONFIG"):
        return Path(named)
    # A file in a directory that we may not enter is there for all we know.
    is_hidden = SYSTEM_FILE.parent.exists() and not os.access(SYSTEM_FILE.parent, os.X_OK)
    if Path(FILE_NAME).exists():
        return Path(FILE_NAME)
    return SYSTEM_FILE if is_hidden or SYSTEM_FILE.exists() else None


def _check_zones(config: Config) -> None:
    if not 0 < len(config.zones) <= MAX_ZONES:
        raise SettingError(
            "zones", f'there must be 1 to {MAX_ZONES}, such as [zones."bl.example.test"]'
        )
    known = [LOCAL]
    for table, names in (("lists", config.lists), ("directories", config.directories)):
        for name in names:
            if name in known or name == ALLOW:
                raise SettingError(key_of(table, name), "that name is taken")
            known.append(name)
    for name, zone in config.zones.items():
        key = key_of("zones", name)
        for wanted in zone.lists:
            if wanted not in known:
                raise SettingError(
                    f"{key}.lists", f"no list is named {wanted!r}; there is {', '.join(known)}"
                )
        for host in zone.addresses:
            if not f".{host}".endswith(f".{name}"):
                raise SettingError(key_of(f"{key}.addresses", host), f"is not a name in {name}")
        for host in zone.nameservers:
            if f".{host}".endswith(f".{name}") and not zone.addresses.get(host):
                raise SettingError(
                    f"{key}.nameservers",
                    f'{host} is inside the zone, so it needs addresses = {{ "{host}" = [...] }}',
                )
