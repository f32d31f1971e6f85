"""What the public may know of a verdict: no names, no log lines, nothing of other addresses."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from dnsbl_server.categories import advice_for
from dnsbl_server.explain.verdict import Finding, Verdict, ZoneVerdict
from dnsbl_server.index.zone_table import SITES
from dnsbl_server.model import DEFAULT_REASON, LOCAL, Listing, format_code
from dnsbl_server.store.pending import RemovalState
from dnsbl_server.targets import Asn
from dnsbl_server.text import printable
from dnsbl_server.times import DAY, format_instant

# An administrator or another list may have put one into a reason.
_MAIL_ADDRESS = re.compile(r'(?:"[^"]*"|[^\s@<>(),;:]+)@[^\s@<>(),;]+')
_TEST = "test"
_DECLINED_SHOWN = 30 * DAY  # where a list does not say when its listing began


class PublicListing(NamedTuple):
    """One reason for which an address is listed."""

    zones: tuple[str, ...]
    list: str
    code: str
    summary: str
    reason: str
    target: str | None = None
    since: int | None = None
    expires: int | None = None
    permanent: bool = False  # if neither this nor `expires`, the list does not say
    advice: str | None = None  # for whoever runs the listed server


class PublicVerdict(NamedTuple):
    address: str
    listed: bool | None  # None if a list is unavailable and no other has it
    listings: list[PublicListing]
    request: RemovalState | None = None  # one that waits, or was declined during this listing
    can_lift: bool = False  # the sender may end the ban without an administrator

    def with_request(self, request: RemovalState | None, now: int) -> "PublicVerdict":
        if not (request and self.listings) or request.state == "approved":
            return self
        began = min(listing.since or now - _DECLINED_SHOWN for listing in self.listings)
        return (
            self if request.decided and request.decided < began else self._replace(request=request)
        )

    @property
    def advice(self) -> list[str]:
        return list(dict.fromkeys(one.advice for one in self.listings if one.advice))

    @property
    def ends(self) -> int | None:
        """When the last listing ends, if all of them do."""
        ends = [listing.expires or 0 for listing in self.listings]
        return max(ends) if ends and all(ends) else None

    @property
    def is_removable(self) -> bool:
        return any(listing.list != _TEST for listing in self.listings)

    @property
    def is_ours_alone(self) -> bool:
        return all(listing.list == LOCAL for listing in self.listings)

    def as_json(self) -> dict[str, object]:
        objects = [
            listing._asdict()
            | {
                "since": listing.since and format_instant(listing.since),
                "expires": listing.expires and format_instant(listing.expires),
            }
            for listing in self.listings
        ]
        found: dict[str, object] = {
            "address": self.address,
            "listed": self.listed,
            "listings": objects,
        }
        if request := self.request:
            found["request"] = {
                "state": request.state,
                "asked": format_instant(request.asked),
                "decided": request.decided and format_instant(request.decided),
            }
        return found


def public_verdict(verdict: Verdict, shown: Collection[str]) -> PublicVerdict:
    zones = [zone for zone in verdict.zones if zone.zone in shown]
    zones_of: dict[PublicListing, tuple[str, ...]] = {}
    for zone in zones:
        for finding in zone.findings:
            for listing in _listings(zone, finding):
                zones_of[listing] = (*zones_of.get(listing, ()), zone.zone)
    listings = [listing._replace(zones=names) for listing, names in zones_of.items()]
    is_unsure = not listings and any(zone.incomplete for zone in zones)
    return PublicVerdict(str(verdict.address), None if is_unsure else bool(listings), listings)


def _listings(zone: ZoneVerdict, finding: Finding) -> Iterator[PublicListing]:
    if finding.list != SITES and finding.listings:
        for listing in finding.listings:
            yield PublicListing(
                (),
                finding.list,
                format_code(listing.code),
                _summary(listing),
                _public(listing.reason or DEFAULT_REASON),
                str(listing.target),
                listing.since or None,
                listing.expires,
                permanent=listing.expires is None,
                advice=advice_for(listing.reason) or None,
            )
        return
    summary = {
        SITES: f"It is listed by sites that we trust: {', '.join(zone.sites)}.",
        _TEST: "This is a test entry, which is always listed.",
        "primary": "It is listed in a zone that we copy from another server.",
    }.get(finding.list, f"It is in the list “{finding.list}”, which we include.")
    code, reason = format_code(finding.code), _public(finding.text)
    advice = advice_for(finding.text) or None
    yield PublicListing(
        (), finding.list, code, summary, reason, expires=finding.expires, advice=advice
    )


def _summary(listing: Listing) -> str:
    target = listing.target
    if isinstance(target, Asn):
        return f"The whole network of its provider, {target}, is listed."
    if not target.is_host:
        return f"It is part of the network {target}, which is listed as a whole."
    return "The address itself is listed."


def _public(reason: str) -> str:
    return _MAIL_ADDRESS.sub("[mail address]", printable(reason))
