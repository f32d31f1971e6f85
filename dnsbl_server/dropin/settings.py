"""Makes a configuration of rbldnsd's command line."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dnsbl_server import __version__
from dnsbl_server.config import MAX_ZONES, Config
from dnsbl_server.config.formats import DATASET_TYPES
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.config.server import ServerSettings
from dnsbl_server.config.values import MAX_TTL, Endpoint
from dnsbl_server.config.zones import MAX_LISTS, ZoneSettings, parse_zone_name
from dnsbl_server.dropin.options import NAME, Options
from dnsbl_server.errors import UsageError
from dnsbl_server.index.plan import ServerMode
from dnsbl_server.text import quoted
from dnsbl_server.textfile import MAX_FILE_BYTES
from dnsbl_server.times import MINUTE, parse_duration

DEFAULT_TTL = 35 * MINUTE
_LEFT_OUT_TYPES = ("ip4range", "dnhash_fixed", "dnsnapshot")  # of rspamd's fork
_ACLS = ("acl", "aclkey")


@dataclass(frozen=True, kw_only=True)
class DatasetSettings(ListSettings):
    """A list on the command line of `dnsbl-rbldnsd`, with the flags that bear on it."""

    quick_start: bool = False
    host_bits: bool = False
    unzip: bool = True
    min_ttl: int = 0
    max_ttl: int = 0
    guard_first: bool = False  # rbldnsd would start
    fewest_guarded: int = 100  # scripts written for rbldnsd do that


def check_interval(options: Options) -> int:
    return _duration("c", options.value("c") or "1m")


def configure(options: Options) -> tuple[Config, ServerMode]:
    """Paths stay as they are written: they are opened after -r and -w have had their effect."""
    ttl, min_ttl, max_ttl = _parse_ttls(options.value("t") or "")
    flags: dict[str, Any] = {
        "quick_start": options.has("q"),
        "host_bits": options.has("e"),
        "unzip": not options.has("C"),
        "min_ttl": min_ttl,
        "max_ttl": max_ttl,
        "max_size": MAX_FILE_BYTES,
    }
    lists: dict[str, ListSettings] = {}
    members: dict[str, list[str]] = {}
    for spec in options.specs:
        zone, kind, files = _split(spec)
        name = f"{kind}:{','.join(files)}"
        lists[name] = DatasetSettings(files=tuple(map(Path, files)), **{"format": kind, **flags})
        if name not in members.setdefault(zone, []):
            members[zone].append(name)
    global_acls = tuple(members.pop("", ()))
    if not 0 < len(members) <= MAX_ZONES:
        raise UsageError(f"name 1 to {MAX_ZONES} zones, as ZONE:TYPE:FILE; -h says more")
    for zone, names in members.items():
        if len(names) > MAX_LISTS or all(lists[name].format in _ACLS for name in names):
            raise UsageError(f"{zone} needs 1 to {MAX_LISTS} datasets, and not only an acl")
    zones = {zone: ZoneSettings(lists=tuple(names), ttl=ttl) for zone, names in members.items()}
    config = Config(path=Path(NAME), zones=zones, lists=lists)
    if options.serves:
        config = replace(config, server=_server(options))
    versions = {0: f"{NAME} {__version__}", 1: NAME}
    return config, ServerMode(
        uses_database=False,
        default_ns=False,
        global_acls=global_acls,
        authority=options.authority,
        version=versions.get(len(options.given.get("v", ()))),
    )


def _split(spec: str) -> tuple[str, str, list[str]]:
    zone, _, rest = spec.partition(":")
    kind, _, names = rest.partition(":")
    files = [name for name in names.split(",") if name]
    if not files:
        raise UsageError(f"{quoted(spec)} is not ZONE:TYPE:FILE[,FILE...]")
    if kind in _LEFT_OUT_TYPES:
        raise UsageError(f"the dataset type {kind} is not supported")
    if kind not in DATASET_TYPES:
        raise UsageError(f"{quoted(kind)} is not a dataset type: {', '.join(DATASET_TYPES)}")
    if not zone and kind not in _ACLS:
        raise UsageError(f"{quoted(spec)}: only an acl or aclkey may be given without a zone")
    return zone and parse_zone_name(zone), kind, files


def _server(options: Options) -> ServerSettings:
    listen = tuple(Endpoint(*address) for address in options.addresses())
    log = (options.value("l") or "").removeprefix("+")
    return ServerSettings(
        listen=listen or ServerSettings.listen,  # or systemd passes them
        query_log=Path("/dev/stdout" if log == "-" else log) if log else None,
    )


def _parse_ttls(text: str) -> tuple[int, int, int]:
    default, low, high = [*text.split(":", 2), "", ""][:3]
    least, most = _duration("t", low or "0"), _duration("t", high or "0")
    ttl = _duration("t", default) if default else max(least, min(DEFAULT_TTL, most or MAX_TTL))
    if not least <= ttl <= (most or MAX_TTL) <= MAX_TTL:
        raise UsageError(f"-t {text}: the default TTL must lie between the least and the most")
    return ttl, least, most


def _duration(letter: str, text: str) -> int:
    try:
        return parse_duration(text)
    except UsageError as error:
        raise UsageError(f"-{letter}: {error}") from None
