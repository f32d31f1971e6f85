"""The series of stored listings and of requests."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from dnsbl_server.metrics.family import family
from dnsbl_server.status.snapshot import Stored


def series(stored: Stored, now: int) -> Iterator[Metric]:
    yield family(
        "listings",
        "Active listings in the database.",
        "list kind",
        ((name, kind, n) for name, kinds in stored.listings.items() for kind, n in kinds.items()),
    )
    yield family(
        "pending_requests", "Requests that wait for a decision.", "", [(stored.open_requests,)]
    )
