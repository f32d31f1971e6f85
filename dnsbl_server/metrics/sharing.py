"""The series of LDAP connections and zone transfers."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from dnsbl_server.config.federation import SITE_PREFIX
from dnsbl_server.metrics.family import family
from dnsbl_server.status.snapshot import Stored


def series(stored: Stored, now: int) -> Iterator[Metric]:
    yield family(
        "ldap_up",
        "Whether an LDAP connection is in step.",
        "link",
        ((link.name, not link.problem) for link in stored.links),
    )
    sites = {
        link.name.removeprefix(SITE_PREFIX): link.copy
        for link in stored.links
        if link.name.startswith(SITE_PREFIX)
    }
    pinned = {site: copy for site, copy in sites.items() if copy}
    yield family(
        "site_pinned",
        "Whether only what the site has signed is taken from it.",
        "site",
        ((site, site in pinned) for site in sites),
    )
    yield family(
        "site_age_seconds",
        "The age of the last statement that all of our copy of a site matched.",
        "site",
        ((site, copy.age(now)) for site, copy in pinned.items()),
    )
    yield family(
        "site_whole",
        "Whether the directory holds just what the site has signed.",
        "site",
        ((site, copy.confirmed is not None and not copy.doubt) for site, copy in pinned.items()),
    )
    yield family(
        "site_lapsed",
        "Whether the site's listings are withdrawn because our copy is past max_age.",
        "site",
        ((site, bool(copy.lapsed)) for site, copy in pinned.items()),
    )
    yield family(
        "transfers_total",
        "Zone transfers, notifies and updates.",
        "zone kind outcome",
        stored.transfers,
    )
    yield family(
        "transfer_problems",
        "Zones that cannot be offered for transfer, or cannot follow their primary.",
        "",
        [(len(stored.transfer_problems),)],
    )
