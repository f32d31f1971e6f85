"""The nameserver's series."""

from collections import Counter
from collections.abc import Iterator, Mapping

from prometheus_client.core import Metric

from dnsbl_server import __version__
from dnsbl_server.index.keys import KEY_COUNTER
from dnsbl_server.metrics.family import family
from dnsbl_server.nameserver.counters import RCODES

_UNANSWERED = ("ignored", "rate_limited", "shed")


def of_server(*, healthy: bool, store_readable: bool) -> Iterator[Metric]:
    yield family("info", "The version.", "version", [(__version__, 1)])
    yield family("healthy", "Whether /healthz succeeds.", "", [(healthy,)])
    yield family("database_up", "Whether the database can be read.", "", [(store_readable,)])


def of_queries(
    totals: Mapping[str, Counter[str]], own: Counter[tuple[str, str]]
) -> Iterator[Metric]:
    """`own` are the health check's queries, by zone and rcode, which are left out."""
    keys = {row: counts for row, counts in totals.items() if row.startswith(KEY_COUNTER)}
    totals = {zone: counts for zone, counts in totals.items() if zone not in keys}
    yield family(
        "queries_total",
        "Queries answered.",
        "zone rcode",
        (
            (zone, rcode, max(0, counts[rcode] - own[zone, rcode]))
            for zone, counts in totals.items()
            for rcode in RCODES
        ),
    )
    yield family(
        "queries_dropped_total",
        "Packets that got no answer, or only a truncated one.",
        "zone reason",
        ((zone, why, counts[why]) for zone, counts in totals.items() for why in _UNANSWERED),
    )
    yield family(
        "queries_slow_total",
        "Packets that the fast path handed to Python.",
        "zone",
        ((zone, counts["slow"]) for zone, counts in totals.items()),
    )
    yield family(
        "access_key_queries_total",
        "Queries that came with an access key, by the key's name.",
        "key outcome",
        (
            (row.removeprefix(KEY_COUNTER), outcome, count)
            for row, counts in keys.items()
            for outcome, count in (
                ("answered", sum(counts[rcode] for rcode in RCODES if rcode != "REFUSED")),
                ("refused", counts["REFUSED"]),
                ("rate_limited", counts["rate_limited"]),
            )
        ),
    )
