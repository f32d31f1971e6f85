"""The series of LDAP connections and zone transfers."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from dnsbl_server.metrics.family import family
from dnsbl_server.status.snapshot import Stored


def series(stored: Stored, now: int) -> Iterator[Metric]:
    yield family(
        "ldap_up",
        "Whether an LDAP connection is in step.",
        "link",
        ((link.name, not link.problem) for link in stored.links),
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
