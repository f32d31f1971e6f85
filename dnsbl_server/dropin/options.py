"""Reads rbldnsd's command line. It imports little, because it runs before the sockets are bound."""

import getopt
import socket
from collections.abc import Sequence

from dnsbl_server import __version__
from dnsbl_server.errors import UsageError

NAME = "dnsbl-rbldnsd"
_LETTERS = "u:r:w:b:46t:vec:p:nfql:s:aAF:CdDh"
# Of rbldnsd, and of rspamd's fork. Each takes a value.
_LEFT_OUT = {
    **dict.fromkeys("xX", "rbldnsd's extensions cannot be loaded"),
    "U": "there is no socket for updates; change the files, or use `dnsbl serve` and DNS UPDATE",
    **dict.fromkeys("WT", "for several workers, use `dnsbl serve`"),
    "R": "for quotas, use `dnsbl serve` and access keys with a rate_limit",
    **dict.fromkeys("MO", "there is no control socket, and no overrides"),
    "B": "snapshots cannot be written",
}
USAGE = f"""\
{NAME} {__version__}: serves rbldnsd's data files, from rbldnsd's command line

Usage: {NAME} -b ADDRESS[/PORT] [OPTION...] ZONE:TYPE:FILE[,FILE...]...

TYPE is one of {{types}}.

  -b ADDRESS[/PORT]  listen here, on UDP and TCP; may be repeated
  -4                 take only the IPv4 addresses of a name
  -6                 take only the IPv6 addresses of a name
  -n                 stay in the foreground
  -u USER[:GROUP]    run as this user (rbldns, if started by root)
  -r DIRECTORY       chroot there
  -w DIRECTORY       work there, after the chroot
  -p FILE            write the process id
  -t TTL[:MIN[:MAX]] the default TTL (35m), and bounds on those in the files
  -c TIME            look for changed files this often (1m); 0 leaves it to SIGHUP
  -e                 take a CIDR with host bits set
  -q                 go to the background at once, and start even if a file is bad
  -C                 do not unpack compressed files
  -l [+]FILE         log every query; - is stdout
  -s [+]FILE         append statistics at each -c; with +, the differences
  -a, -A             leave out, or add (the default), NS records with each answer
  -v                 hide the version from version.bind; twice, refuse that query
  -F FACILITY        the syslog facility (daemon)
  -f                 no effect: queries are always answered during a reload
  -d                 write the zones in BIND format, and exit
  -D                 load the files, say whether that worked, and exit
  -h                 show this
"""


class Options:
    def __init__(self, pairs: Sequence[tuple[str, str]], specs: Sequence[str]) -> None:
        self.specs = specs
        self.given: dict[str, list[str]] = {}  # the values of each letter
        for flag, value in pairs:
            self.given.setdefault(flag.lstrip("-")[0], []).append(value)
        self.authority = [flag for flag, _ in pairs if flag in ("-a", "-A")][-1:] != ["-a"]

    def has(self, letter: str) -> bool:
        return letter in self.given

    def value(self, letter: str) -> str | None:
        return self.given[letter][-1] if letter in self.given else None

    @property
    def serves(self) -> bool:
        return not any(map(self.has, "dDh"))

    def addresses(self) -> list[tuple[str, int]]:
        """The hosts and ports of -b."""
        family = socket.AF_UNSPEC
        if self.has("4") != self.has("6"):
            family = socket.AF_INET if self.has("4") else socket.AF_INET6
        found = [one for text in self.given.get("b", ()) for one in _resolve(text, family)]
        return list(dict.fromkeys(found))


def parse_options(arguments: Sequence[str]) -> Options:
    letters = _LETTERS + "".join(f"{letter}:" for letter in _LEFT_OUT)
    try:
        options = Options(*getopt.gnu_getopt(list(arguments), letters, ["help"]))
    except getopt.GetoptError as error:
        raise UsageError(f"{error}; -h lists the options") from None
    for letter in filter(options.has, _LEFT_OUT):
        raise UsageError(f"-{letter} is not supported: {_LEFT_OUT[letter]}")
    return options


def _resolve(text: str, family: int) -> list[tuple[str, int]]:
    host, _, port = text.partition("/")
    if host.startswith(".") or not host:
        raise UsageError(f"-b {text}: Unix sockets are not supported")
    if port.isdecimal() and not (len(port) <= 5 and 0 < int(port) < 65536):
        raise UsageError(f"-b {text}: a port is 1 to 65535")
    try:
        found = socket.getaddrinfo(host, port or 53, family, socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise UsageError(f"-b {text}: {getattr(error, 'strerror', error)}") from None
    return [(str(address[0]), int(address[1])) for *_, address in found]
