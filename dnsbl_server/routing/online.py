"""Asks Team Cymru's DNS service and a routing registry, through ipwhois. Every call blocks.

Only the single steps of ipwhois are used. Its whole lookups fall through to other hosts, give one
error for "not routed" and "timed out", and fail on any record or byte that they do not expect.
"""

import re
import socket
import time
from contextlib import suppress
from typing import Any

import dns.exception
import dns.resolver
from ipwhois.asn import ASNOrigin
from ipwhois.exceptions import ASNLookupError, BaseIpwhoisException, IPDefinedError
from ipwhois.net import Net

from dnsbl_server.config.ingest import RoutingSettings
from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError, InvalidValueError
from dnsbl_server.routing.table import SEVERAL_ORIGINS, Route
from dnsbl_server.targets import WIDEST_LISTING, Network, parse_network
from dnsbl_server.text import printable, quoted

TIMEOUT_SECONDS = 3
WHOIS_TIMEOUT_SECONDS = 20  # of silence
WHOIS_TOTAL_SECONDS = 120
MAX_WHOIS_BYTES = 64 * 1024**2
# ipwhois wants a public address even for questions about an AS. Nothing is sent to it.
_ANY_PUBLIC_ADDRESS = "1.0.0.0"
_FAILURES = (BaseIpwhoisException, dns.exception.DNSException, OSError, ValueError)
# IRRd starts an error with %%. RIPE's server numbers them, and its 101 is "no entries found".
_WHOIS_ERROR = re.compile(r"^(?:%%|% ?ERROR\b(?!:101:)|%.*rate limit exceeded).*", re.I | re.M)
_NO_ENTRIES = re.compile(r"^%.*no entries found", re.I | re.M)


class LookupFailedError(DnsblError):
    """The service gave no answer. That says nothing about the address or the AS."""


def origin_of(settings: RoutingSettings, address: Network) -> Route | None:
    """The most specific route to the address, or None if it is reserved or not announced."""
    try:
        records = [_fields(str(record)) for record in _net(settings, str(address)).get_asn_dns()]
    except IPDefinedError:
        return None
    except _FAILURES as error:
        if isinstance(error, ASNLookupError) and isinstance(
            error.__context__, dns.resolver.NXDOMAIN | dns.resolver.NoAnswer
        ):
            return None
        raise LookupFailedError(f"no answer about the origin of {address} ({error})") from None
    # A record is `ORIGINS | ROUTE | COUNTRY | REGISTRY | DATE`, where any field may be NA.
    answers = [fields for fields in records if len(fields) > 1]
    if not answers:
        raise LookupFailedError(f"the answer about the origin of {address} cannot be read")
    origins: dict[Network, set[str]] = {}
    for numbers_text, route, *_ in answers:
        network = _usable(route)
        if network and network.contains(address):
            origins.setdefault(network, set()).update(numbers_text.split())
    if not origins:
        return None
    network = max(origins, key=lambda network: network.length)
    numbers = [int(text) for text in origins[network] if text.isdecimal() and int(text) < 2**32]
    if not numbers:
        return None
    return Route(network, numbers[0] if len(numbers) == 1 else SEVERAL_ORIGINS)


def provider_of(settings: RoutingSettings, asn: int) -> str | None:
    with suppress(*_FAILURES):
        net = _net(settings, _ANY_PUBLIC_ADDRESS)
        _number, _country, _registry, _date, name = _fields(net.get_asn_verbose_dns(f"AS{asn}"))
        return printable(name, 128)
    return None


def registered_by(settings: RoutingSettings, asn: int) -> list[Network]:
    """The routes that the registry holds for the AS. Anyone can register any route there."""
    try:
        reply = _whois(settings.whois, f"-i origin AS{asn}")
        found = ASNOrigin(_net(settings, _ANY_PUBLIC_ADDRESS)).get_nets_radb(reply)
        if error := _WHOIS_ERROR.search(reply):
            raise ValueError(f"it says {quoted(error[0])}")
        if not (found or _NO_ENTRIES.search(reply)):
            raise ValueError(f"it says {quoted(reply.strip())}" if reply.strip() else "it is empty")
        if not reply.endswith("\n"):
            raise ValueError("it breaks off")
    except _FAILURES as error:
        raise LookupFailedError(
            f"no answer from {settings.whois} about AS{asn} ({error})"
        ) from None
    return sorted({network for entry in found if (network := _usable(entry["cidr"]))})


def _whois(server: Endpoint, query: str) -> str:
    """RFC 3912 names no encoding. Routes are ASCII, and Latin-1 takes any byte beside them."""
    reply, deadline = bytearray(), time.monotonic() + WHOIS_TOTAL_SECONDS
    with socket.create_connection(server, WHOIS_TIMEOUT_SECONDS) as connection:
        connection.sendall(f"{query}\r\n".encode())
        while chunk := connection.recv(65536):
            reply += chunk
            if len(reply) > MAX_WHOIS_BYTES or time.monotonic() > deadline:
                raise ValueError("it does not end")
    return reply.decode("latin-1")


def _fields(record: str) -> list[str]:
    return [field.strip() for field in record.strip().strip('"').split("|", 4)]


def _net(settings: RoutingSettings, address: str) -> Any:
    net = Net(address, timeout=TIMEOUT_SECONDS)
    if settings.resolver:
        net.dns_resolver.nameservers = [settings.resolver.host]
        net.dns_resolver.port = settings.resolver.port
    return net


def _usable(text: str) -> Network | None:
    try:
        network = parse_network(text.partition("#")[0])
    except InvalidValueError:
        return None
    return network if network.length >= WIDEST_LISTING[network.version] else None
