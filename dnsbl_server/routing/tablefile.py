"""Reads an offline routing table. The format is told line by line.

pyasn     192.0.2.0/24  64500
pfx2as    192.0.2.0  24  64500             several origins as 64500_64501 or 64500,64501
iptoasn   192.0.2.0  192.0.2.255  64500  ZZ  EXAMPLE-NET      AS 0 is unrouted space
"""

import logging
import re
import socket
from collections.abc import Iterable
from pathlib import Path

from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.routing.table import SEVERAL_ORIGINS, RouteTable
from dnsbl_server.targets import BITS, WIDEST_LISTING, Network, networks_between, parse_address
from dnsbl_server.text import printable, quoted
from dnsbl_server.textfile import decode, read_chunks

MAX_TABLE_BYTES = 256 * 1024**2
MAX_ROUTES = 5_000_000
MAX_BAD_LINES = 1000
_ORIGIN = re.compile(r"\{?(?:as)?([0-9]{1,10})\}?", re.IGNORECASE)

log = logging.getLogger(__name__)


def read_table(path: Path, *, around: Network | None = None) -> RouteTable:
    """The table, or, far more quickly, only the part of it near one address."""
    origins: dict[bytes, int] = {}
    providers: dict[int, str] = {}
    bad: list[str] = []
    for first, chunk in read_chunks(path, limit=MAX_TABLE_BYTES):
        if chunk.isspace() or (around and not _may_cover(chunk, around)):
            continue
        lines = chunk.decode().split("\n") if chunk.isascii() else map(decode, chunk.split(b"\n"))
        for number, line in enumerate(lines, first):
            fields = line.split(None, 4)
            if not fields or fields[0][0] in ";#":
                continue
            try:
                keys, asn, provider = _parse_line(fields)
            except (ValueError, OSError, IndexError):
                bad.append(f"{path}:{number}: not a route: {quoted(line)}")
                if len(bad) > MAX_BAD_LINES:
                    raise _not_a_table(bad[0]) from None
                continue
            for key in keys:
                if origins.setdefault(key, asn) != asn:
                    origins[key] = SEVERAL_ORIGINS
            if provider and asn not in providers:
                providers[asn] = printable(provider.strip(), 128)
        if len(origins) > MAX_ROUTES:
            raise DnsblError(f"{path}: more than {MAX_ROUTES:,} routes")
    if not around and len(origins) <= len(bad):
        raise _not_a_table(bad[0] if bad else f"{path}: no routes")
    if bad and not around:
        log.warning("%s (%s skipped)", bad[0], number_of(len(bad), "such line"))
    return RouteTable(origins, providers)


def _not_a_table(problem: str) -> DnsblError:
    return DnsblError(f"{problem}; a routing table is in pyasn, pfx2as or iptoasn format")


def _may_cover(chunk: bytes, address: Network) -> bool:
    """No route is wider than the first group of an address, but an iptoasn range can be."""
    text = str(address)
    group = text[: text.index("." if address.version == 4 else ":") + 1].encode()
    if chunk.startswith(group) or b"\n" + group in chunk:
        return True
    last = chunk[chunk.rfind(b"\n", 0, -1) + 1 :].split()
    return not (len(last) == 2 or (len(last) == 3 and len(last[1]) <= 3))


def _parse_line(fields: list[str]) -> tuple[Iterable[bytes], int, str]:
    if len(fields) == 2:
        address, _, length = fields[0].partition("/")
        return _route_key(address, int(length)), _parse_origins(fields[1]), ""
    if len(fields) == 3 and len(fields[1]) <= 3:
        return _route_key(fields[0], int(fields[1])), _parse_origins(fields[2]), ""
    first, last, asn = _parse_bound(fields[0]), _parse_bound(fields[1]), _parse_origins(fields[2])
    if first.version != last.version or first > last:
        raise ValueError
    networks = networks_between(first.version, first.first, last.first) if asn else ()
    keys = [network.key for network in networks if network.length >= WIDEST_LISTING[first.version]]
    return keys, asn, fields[4] if asn and len(fields) == 5 else ""


def _route_key(address: str, length: int) -> tuple[bytes, ...]:
    """Nothing for a default route, which would put the whole internet in one AS."""
    version, family = (6, socket.AF_INET6) if ":" in address else (4, socket.AF_INET)
    packed = socket.inet_pton(family, address)
    if not 0 <= length <= BITS[version] or int.from_bytes(packed) % (1 << BITS[version] - length):
        raise ValueError
    return (b"%c%b%c" % (version, packed, length),) if length >= WIDEST_LISTING[version] else ()


def _parse_bound(text: str) -> Network:
    if text.isdigit() and int(text) < 2**32:
        return Network.host(4, int(text))
    return parse_address(text)


def _parse_origins(text: str) -> int:
    if text.isdigit() and len(text) < 10:
        return int(text)
    origins = set()
    for part in re.split("[_,]", text):
        if not (match := _ORIGIN.fullmatch(part)):
            raise ValueError
        origins.add(int(match[1]))
    if max(origins) >= 2**32:
        raise ValueError
    return origins.pop() if len(origins) == 1 else SEVERAL_ORIGINS
