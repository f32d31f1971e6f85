"""Between listings and directory entries: a site's own layout, and dNSZone."""

import re
import time
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from dnsbl_server.formats import ldif_zone
from dnsbl_server.formats.ldif import Attributes, LdapEntry
from dnsbl_server.model import MAX_REASON_BYTES, NEVER_LISTED, Listing, format_code, parse_code
from dnsbl_server.targets import Asn, Network, Target, check_width, parse_network, parse_target
from dnsbl_server.text import printable, quoted
from dnsbl_server.times import LAST_INSTANT

SITE_CLASS = "dnsblListing"
SITE_ATTRIBUTES = (
    "dnsblCode",
    "dnsblReason",
    "dnsblActor",
    "dnsblSince",
    "dnsblExpires",
    "dnsblTTL",
    "dnsblNetwork",
    "dnsblWithdrawn",
)
ZONE_CLASS = "dNSZone"
ZONE_ATTRIBUTES = (*ldif_zone.ATTRIBUTES, "modifiersName")
SOURCE = "ldap"
_TIME = re.compile(r"([0-9]{8})([0-9]{6})(?:[.,][0-9]+)?(Z|[+-][0-9]{4})")


class Shared(NamedTuple):
    """A listing together with, for an AS, the networks that it stands for."""

    listing: Listing
    networks: frozenset[Network] = frozenset()


def rdn_of(target: Target) -> str:
    return f"cn={target}"


def target_at(dn: str) -> Target:
    """The target of a site's entry. Only one spelling counts, so that it has only one entry."""
    rdn = dn.partition(",")[0]
    target = parse_target(rdn.partition("=")[2])
    if rdn.lower() != rdn_of(target).lower():
        raise ValueError(f"the entry for {target} must be named {rdn_of(target)}")
    return target


def target_or_none(dn: str) -> Target | None:
    try:
        return target_at(dn)
    except ValueError:
        return None


def site_attributes(shared: Shared) -> Attributes:
    """What is published. The source stays at home: it may be the path of a log."""
    listing = shared.listing
    values = {
        "dnsblCode": format_code(listing.code),
        "dnsblReason": listing.reason.strip(),
        "dnsblActor": listing.actor.strip(),
        "dnsblSince": _format_time(listing.since),
        "dnsblExpires": "" if listing.expires is None else _format_time(listing.expires),
        "dnsblTTL": "" if listing.ttl is None else str(listing.ttl),
    }
    attributes = {name: [value] for name, value in values.items() if value}
    if shared.networks:
        attributes["dnsblNetwork"] = [str(network) for network in sorted(shared.networks)]
    return attributes


def withdrawn_attributes(actor: str, now: int) -> Attributes:
    attributes = {"dnsblWithdrawn": [_format_time(now)]}
    return attributes | ({"dnsblActor": [actor.strip()]} if actor.strip() else {})


def time_in(attributes: Attributes, name: str) -> int | None:
    text = _one(attributes, name.lower())
    return _parse_time(text) if text else None


def from_site(name: str, entry: LdapEntry) -> list[Shared]:
    """Raises ValueError for an entry that this site would not have accepted from its own people."""
    attributes, target = entry.attributes, target_at(entry.dn)
    if "dnsblwithdrawn" in attributes:
        return []
    networks = attributes.get("dnsblnetwork", []) if isinstance(target, Asn) else []
    listing = Listing(
        name,
        target,
        parse_code(_one(attributes, "dnsblcode")),
        _text(_one(attributes, "dnsblreason")),
        _text(_one(attributes, "dnsblactor")),
        SOURCE,
        _parse_time(_one(attributes, "dnsblsince")),
        time_in(attributes, "dnsblExpires"),
        ldif_zone.parse_ttl(_one(attributes, "dnsblttl")),
    )
    shared = (
        Shared(listing, frozenset(map(parse_network, networks))) if networks else Shared(listing)
    )
    _check([target, *shared.networks])
    return [shared]


def from_zone(name: str, zone: str | None, entry: LdapEntry) -> list[Shared]:
    """A dNSZone entry does not say since when it stands, so that is left 0."""
    actor = _text(_one(entry.attributes, "modifiersname"))
    return [
        Shared(Listing(name, network, code, _text(reason), actor, SOURCE, 0, None, ttl))
        for network, code, reason, ttl in ldif_zone.listings_of(entry, zone)
    ]


def _check(targets: Iterable[Target]) -> None:
    for target in targets:
        check_width(target)
        if target == NEVER_LISTED:
            raise ValueError(f"{target} is never listed: mail servers test lists with it")


def _one(attributes: Attributes, name: str) -> str:
    return next(iter(attributes.get(name, ())), "")


def _text(value: str) -> str:
    """As the store will keep it, so that an entry that has not changed compares equal."""
    return printable(value, MAX_REASON_BYTES)


def _format_time(instant: int) -> str:
    return time.strftime("%Y%m%d%H%M%SZ", time.gmtime(min(instant, LAST_INSTANT)))


def _parse_time(text: str) -> int:
    """Generalized Time (RFC 4517), to the second."""
    match = _TIME.fullmatch(text)
    if not match:
        raise ValueError(f"{quoted(text)} is not a time such as 20260131080000Z")
    return int(datetime.fromisoformat(f"{match[1]}T{match[2]}{match[3]}").timestamp())
