"""Asks Team Cymru's DNS service and a routing registry, through ipwhois. Every call blocks.

The lookup method is always named: left alone, ipwhois falls through to other hosts.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import dns.exception
import dns.resolver
from ipwhois.asn import IPASN, ASNOrigin
from ipwhois.exceptions import ASNLookupError, BaseIpwhoisException, IPDefinedError
from ipwhois.net import Net

from dnsbl_server.config.ingest import RoutingSettings
from dnsbl_server.errors import DnsblError, InvalidValueError
from dnsbl_server.routing.table import SEVERAL_ORIGINS, Route
from dnsbl_server.targets import WIDEST_LISTING, Network, parse_network
from dnsbl_server.text import printable

TIMEOUT_SECONDS = 3
WHOIS_TIMEOUT_SECONDS = 20
# ipwhois wants a public address even for questions about an AS. Nothing is sent to it.
_ANY_PUBLIC_ADDRESS = "1.0.0.0"
_FAILURES = (BaseIpwhoisException, dns.exception.DNSException, OSError, ValueError)


class LookupFailedError(DnsblError):
    """The service gave no answer. That says nothing about the address or the AS."""


def origin_of(settings: RoutingSettings, address: Network) -> Route | None:
    """The most specific route to the address, or None if it is reserved or not announced."""
    try:
        net = _net(settings, str(address))
        # IPASN.lookup gives one error for "not routed" and "timed out", so its two halves are used.
        answers = [IPASN(net).parse_fields_dns(str(record)) for record in net.get_asn_dns()]
    except IPDefinedError:
        return None
    except _FAILURES as error:
        if isinstance(error, ASNLookupError) and isinstance(
            error.__context__, dns.resolver.NXDOMAIN | dns.resolver.NoAnswer
        ):
            return None
        raise LookupFailedError(f"no answer about the origin of {address} ({error})") from None
    origins: dict[Network, set[str]] = {}
    for answer in answers:
        network = _usable(answer["asn_cidr"])
        if network and network.contains(address):
            origins.setdefault(network, set()).update(answer["asn"].split())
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
        fields = IPASN(net).parse_fields_verbose_dns(net.get_asn_verbose_dns(f"AS{asn}"))
        return printable(fields["asn_description"], 128)
    return None


def registered_by(settings: RoutingSettings, asn: int) -> list[Network]:
    """The routes that the registry holds for the AS. Anyone can register any route there."""
    try:
        net = _net(settings, _ANY_PUBLIC_ADDRESS)
        net.timeout = WHOIS_TIMEOUT_SECONDS
        host, port = settings.whois
        net.get_asn_origin_whois = partial(net.get_asn_origin_whois, server=host, port=port)
        found = ASNOrigin(net).lookup(
            f"AS{asn}", retry_count=0, field_list=["source"], asn_methods=["whois"]
        )
    except _FAILURES:
        raise LookupFailedError(f"no answer from {settings.whois} about AS{asn}") from None
    return sorted({network for entry in found["nets"] if (network := _usable(entry["cidr"]))})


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
