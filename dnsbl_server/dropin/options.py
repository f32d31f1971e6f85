"""Reads rbldnsd's command line."""

import getopt
import socket
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dnsbl_server import __version__
from dnsbl_server.config import MAX_ZONES, Config
from dnsbl_server.config.formats import DATASET_TYPES
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.config.server import ServerSettings
from dnsbl_server.config.values import MAX_TTL, Endpoint
from dnsbl_server.config.zones import MAX_LISTS, ZoneSettings, parse_zone_name
from dnsbl_server.errors import UsageError
from dnsbl_server.index.plan import ServerMode
from dnsbl_server.text import quoted
from dnsbl_server.textfile import MAX_FILE_BYTES
from dnsbl_server.times import MINUTE, parse_duration

NAME = "dnsbl-rbldnsd"
DEFAULT_TTL = 35 * MINUTE
_LETTERS = "u:r:w:b:46t:vec:p:nfql:s:aAF:Cx:X:dh"
USAGE = f"""\
{NAME} {__version__}: serves rbldnsd's data files, from rbldnsd's command line

Usage: {NAME} -b ADDRESS[/PORT] [OPTION...] ZONE:TYPE:FILE[,FILE...]...

TYPE is one of {", ".join(DATASET_TYPES)}.

  -b ADDRESS[/PORT]  listen here, on UDP and TCP; may be repeated
  -4, -6             take only the IPv4, or only the IPv6, addresses of a name
  -n                 stay in the foreground
  -u USER[:GROUP]    run as this user (rbldns, if started by root)
  -r DIRECTORY       chroot there
  -w DIRECTORY       work there, after the chroot
  -p FILE            write the process id
  -t TTL[:MIN[:MAX]] the default TTL (35m), and bounds on those in the files
  -c TIME            look for changed files this often (1m); 0 leaves it to SIGHUP
  -e                 take a CIDR with host bits set
  -q                 go to the background at once, and start even if a file is bad
  -C                 do not unpack gzip files
  -l [+]FILE         log every query; - is stdout
  -s [+]FILE         append statistics at each -c; with +, the differences
  -a, -A             leave out, or add (the default), NS records with each answer
  -v                 hide the version from version.bind; twice, refuse that query
  -F FACILITY        the syslog facility (daemon)
  -f                 no effect: queries are always answered during a reload
  -d                 write the zones in BIND format, and exit
  -h                 show this
"""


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


@dataclass(frozen=True)
class Options:
    specs: Sequence[str]
    given: dict[str, list[str]] = field(default_factory=dict)  # the values of each letter
    authority: bool = True

    def has(self, letter: str) -> bool:
        return letter in self.given

    def value(self, letter: str) -> str | None:
        return self.given[letter][-1] if letter in self.given else None

    @property
    def check_interval(self) -> int:
        return _duration("c", self.value("c") or "1m")


def parse_options(arguments: Sequence[str]) -> Options:
    try:
        pairs, specs = getopt.gnu_getopt(list(arguments), _LETTERS, ["help"])
    except getopt.GetoptError as error:
        raise UsageError(f"{error}; -h lists the options") from None
    given: dict[str, list[str]] = {}
    for flag, value in pairs:
        given.setdefault(flag.lstrip("-")[0], []).append(value)
        if flag in ("-x", "-X"):
            raise UsageError(f"{flag} is not supported: rbldnsd's extensions cannot be loaded")
    authority = [flag for flag, _ in pairs if flag in ("-a", "-A")][-1:] != ["-a"]
    return Options(specs, given, authority)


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
        if len(names) > MAX_LISTS or all(name.startswith("acl:") for name in names):
            raise UsageError(f"{zone} needs 1 to {MAX_LISTS} datasets, and not only an acl")
    zones = {zone: ZoneSettings(lists=tuple(names), ttl=ttl) for zone, names in members.items()}
    config = Config(path=Path(NAME), zones=zones, lists=lists)
    if not options.has("d"):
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
    if kind not in DATASET_TYPES:
        raise UsageError(f"{quoted(kind)} is not a dataset type: {', '.join(DATASET_TYPES)}")
    if not zone and kind != "acl":
        raise UsageError(f"{quoted(spec)}: only an acl may be given without a zone")
    return zone and parse_zone_name(zone), kind, files


def _server(options: Options) -> ServerSettings:
    family = socket.AF_UNSPEC
    if options.has("4") != options.has("6"):
        family = socket.AF_INET if options.has("4") else socket.AF_INET6
    addresses = options.given.get("b", ())
    listen = [endpoint for text in addresses for endpoint in _resolve(text, family)]
    log = (options.value("l") or "").removeprefix("+")
    return ServerSettings(
        listen=tuple(dict.fromkeys(listen)) or ServerSettings.listen,  # or systemd passes them
        query_log=Path("/dev/stdout" if log == "-" else log) if log else None,
    )


def _resolve(text: str, family: int) -> list[Endpoint]:
    host, _, port = text.partition("/")
    if port.isdecimal() and not (len(port) <= 5 and 0 < int(port) < 65536):
        raise UsageError(f"-b {text}: a port is 1 to 65535")
    try:
        found = socket.getaddrinfo(host, port or 53, family, socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise UsageError(f"-b {text}: {getattr(error, 'strerror', error)}") from None
    return [Endpoint(str(address[0]), int(address[1])) for *_, address in found]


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
