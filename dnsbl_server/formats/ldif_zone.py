"""Listings as dNSZone entries, the layout of BIND's LDAP back end.

An entry's name is its relativeDomainName followed by the `dc` components above it, so
`relativeDomainName=12,dc=100,dc=168,dc=192,dc=ZONE` and `relativeDomainName=12.100.168.192` are
both 192.168.100.12.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import NamedTuple

from dnsbl_server.config.federation import parse_dn
from dnsbl_server.config.values import MAX_TTL
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats import ldif
from dnsbl_server.formats.entries import Context, Entry, Lines, Rows, content_of
from dnsbl_server.formats.txt import parse_txt
from dnsbl_server.model import ALWAYS_LISTED, LOOPBACK, NEVER_LISTED, format_code
from dnsbl_server.reverse import ADDRESS_LABEL, LABEL_BITS, labels_of, parse_owner
from dnsbl_server.targets import BITS, Network, check_width, parse_address
from dnsbl_server.text import quoted

ATTRIBUTES = ("relativeDomainName", "zoneName", "aRecord", "tXTRecord", "dNSTTL")
_RDN = re.compile(r"(?:\\.|[^,\\])+")
_NEEDS_ESCAPE = re.compile(rb'[^ -~]|["\\]')


class ZoneEntry(NamedTuple):
    network: Network
    code: int
    reason: str
    ttl: int | None


def is_ldif(head: Iterable[str]) -> bool:
    return any(re.match(r"dn[ \t]*:(:|\s*[\w-]+\s*=)", line, re.IGNORECASE) for line in head)


def claims(head: Iterable[str]) -> bool:
    return is_ldif(content_of(head)[:10])


def read_list(lines: Lines, context: Context) -> Rows:
    for number, found in read(lines):
        if isinstance(found, str):
            yield number, ValueError(found)
        else:
            yield number, Entry(found.network, found.reason, found.code, ttl=found.ttl)


def read(
    lines: Iterable[tuple[int, str]], zone: str | None = None
) -> Iterator[tuple[int, ZoneEntry | str]]:
    """Each listing, or what is wrong, with its line. Without `zone`, the first that lists one."""
    for number, entry in ldif.read(lines):
        if isinstance(entry, str):
            yield number, entry
            continue
        try:
            found = listings_of(entry, zone)
        except ValueError as error:
            yield number, str(error)
            continue
        if found and zone is None:
            zone = _zone_of(entry)
        yield from ((number, listing) for listing in found)


def listings_of(entry: ldif.LdapEntry, zone: str | None) -> list[ZoneEntry]:
    """What an entry lists: nothing for a container, the apex or a host such as `ns1`."""
    names = [name.lower() for name in entry.attributes.get("relativedomainname", ())]
    addresses = sorted(map(parse_address, entry.attributes.get("arecord", ())))
    if not (names and addresses):
        return []
    codes = [address.first for address in addresses if LOOPBACK.contains(address)]
    if not codes:
        if all(ADDRESS_LABEL.fullmatch(label) or label == "*" for label in names[0].split(".")):
            raise ValueError(f"{addresses[0]} is not a return code: those are in 127.0.0.0/8")
        return []
    containers, subzone = _containers(entry), _subzone(entry, zone)
    reason = parse_txt(entry.attributes.get("txtrecord", [""])[0])
    ttl = parse_ttl(entry.attributes.get("dnsttl", [""])[0])
    networks = [_network_at(name, containers, subzone) for name in names]
    return [
        ZoneEntry(network, codes[0], reason, ttl)
        for network in networks
        if network and network != ALWAYS_LISTED
    ]


def parse_ttl(text: str) -> int | None:
    if text and not (re.fullmatch("[0-9]{1,10}", text) and int(text) <= MAX_TTL):
        raise ValueError(f"{quoted(text)} is not a TTL of 0 to {MAX_TTL} seconds")
    return int(text) if text else None


def write(entries: Iterable[ZoneEntry], zone: str, base: str = "o=dns") -> Iterator[str]:
    """What `ldapadd` loads under an existing `base`. Where networks share a name, the narrowest."""
    try:
        top = f"dc={zone},{parse_dn(base)}"
    except ValueError as error:
        raise InvalidValueError(str(error)) from None
    named = {
        block: entry
        for entry in sorted(entries, key=lambda entry: entry.network.length)
        for block in _nameable(entry.network)
    }
    yield "version: 1\n\n" + _container(top, zone)
    containers = set()
    for block in sorted(named):
        *path, leaf = labels_of(block)[::-1] + ["*"] * (not block.is_host)
        parent = top
        for label in path:
            parent = f"dc={label},{parent}"
            if parent not in containers:
                containers.add(parent)
                yield _container(parent, label)
        _, code, reason, ttl = named[block]
        attributes = [
            ("objectClass", "top"),
            ("objectClass", "dNSZone"),
            ("relativeDomainName", leaf),
            ("zoneName", zone),
            ("aRecord", format_code(code)),
        ]
        if reason:
            attributes.append(("tXTRecord", _format_txt(reason)))
        if ttl is not None:
            attributes.append(("dNSTTL", str(ttl)))
        yield ldif.write(f"relativeDomainName={leaf},{parent}", attributes)


def _zone_of(entry: ldif.LdapEntry) -> str:
    return entry.attributes.get("zonename", [""])[0].lower().removesuffix(".")


def _subzone(entry: ldif.LdapEntry, zone: str | None) -> list[str]:
    """The labels that the entry's zoneName has in front of the zone wanted."""
    own = _zone_of(entry)
    if zone is None and own.partition(".")[0].isdigit():
        raise ValueError(
            f"cannot tell whether zoneName {quoted(own)} starts with part of an address"
        )
    if zone in (None, own):
        return []
    labels = own.removesuffix(f".{zone}").split(".")
    if not (own.endswith(f".{zone}") and all(map(ADDRESS_LABEL.fullmatch, labels))):
        raise ValueError(f"the entry's zoneName is {quoted(own)}, not {zone}")
    return labels


def _containers(entry: ldif.LdapEntry) -> list[str]:
    """The labels of the `dc` entries between this one and its zone."""
    labels: list[str] = []
    for rdn in _RDN.findall(entry.dn.lower())[1:]:
        attribute, _, value = rdn.partition("=")
        if attribute.strip() != "dc":
            break
        labels += value.strip().split(".")
    zone = _zone_of(entry).split(".")
    for start in range(len(labels)):
        if labels[start : start + len(zone)] == zone:
            return labels[:start]
    return list(takewhile(ADDRESS_LABEL.fullmatch, labels))


def _network_at(name: str, containers: list[str], subzone: list[str]) -> Network | None:
    labels = [] if name == "@" else name.split(".")
    # Some tools write the whole name and file it under `dc` entries as well.
    if labels[:1] != ["*"] and len(labels) in (4, 32) and labels[1:] == containers:
        containers = []
    labels += containers + subzone
    if not labels:
        return None
    network = parse_owner(labels)
    check_width(network)
    if network == NEVER_LISTED:
        raise ValueError(f"{network} is never listed: mail servers test lists with it")
    return network


def _nameable(network: Network) -> Iterator[Network]:
    """The network as blocks that end on a label's boundary."""
    length = network.length + -network.length % LABEL_BITS[network.version]
    step = 1 << (BITS[network.version] - length)
    for first in range(network.first, network.last + 1, step):
        yield Network(network.version, first, length)


def _container(dn: str, label: str) -> str:
    return ldif.write(dn, [("objectClass", "top"), ("objectClass", "domain"), ("dc", label)])


def _format_txt(reason: str) -> str:
    """The attribute holds ASCII only."""
    text = _NEEDS_ESCAPE.sub(lambda match: b"\\%03d" % match[0][0], reason.encode())
    return f'"{text.decode()}"'
