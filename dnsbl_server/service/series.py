"""The series that /metrics shows."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from dnsbl_server import __version__
from dnsbl_server.admin.survey import FileList, Stored
from dnsbl_server.config import Config
from dnsbl_server.nameserver.counters import RCODES

Sample = tuple[*tuple[str, ...], float | None]  # the labels' values, then the value if known

_UNANSWERED = ("ignored", "rate_limited", "shed")


def _family(name: str, about: str, labels: str, samples: Iterable[Sample]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"dnsbl_{name}", about, labels=labels.split())
    for sample in samples:
        if sample[-1] is not None:
            family.add_metric(sample[:-1], sample[-1])
    return family


def of_server(*, healthy: bool, store_readable: bool) -> Iterator[Metric]:
    yield _family("info", "The version.", "version", [(__version__, 1)])
    yield _family("healthy", "Whether /healthz succeeds.", "", [(healthy,)])
    yield _family("database_up", "Whether the database can be read.", "", [(store_readable,)])


def of_queries(
    totals: Mapping[str, Counter[str]], own: Counter[tuple[str, str]]
) -> Iterator[Metric]:
    """`own` are the health check's queries, by zone and rcode, which are left out."""
    yield _family(
        "queries_total",
        "Queries answered.",
        "zone rcode",
        (
            (zone, rcode, max(0, counts[rcode] - own[zone, rcode]))
            for zone, counts in totals.items()
            for rcode in RCODES
        ),
    )
    yield _family(
        "queries_dropped_total",
        "Packets that got no answer, or only a truncated one.",
        "zone reason",
        ((zone, why, counts[why]) for zone, counts in totals.items() for why in _UNANSWERED),
    )
    yield _family(
        "queries_slow_total",
        "Packets that the fast path handed to Python.",
        "zone",
        ((zone, counts["slow"]) for zone, counts in totals.items()),
    )


def of_files(lists: list[FileList], config: Config, now: int) -> Iterator[Metric]:
    yield _family(
        "list_entries",
        "Entries in service from a list's files.",
        "list",
        ((one.name, one.entries or 0) for one in lists),
    )
    yield _family(
        "list_age_seconds",
        "Time since a list's files changed, or its URL was last fetched.",
        "list",
        ((one.name, now - one.updated) for one in lists if one.updated is not None),
    )
    yield _family(
        "list_refresh_seconds",
        "How often a list's URL is fetched.",
        "list",
        ((one.name, it.refresh) for one in lists if (it := config.lists[one.name]).url),
    )
    yield _family(
        "list_up",
        "Whether the newest version of a list is in service.",
        "list",
        ((one.name, not one.problem) for one in lists),
    )


def of_store(stored: Stored, now: int) -> Iterator[Metric]:
    yield _family(
        "listings",
        "Active listings in the database.",
        "list kind",
        ((name, kind, n) for name, kinds in stored.listings.items() for kind, n in kinds.items()),
    )
    yield _family(
        "pending_requests", "Requests that wait for a decision.", "", [(stored.open_requests,)]
    )
    yield _family(
        "ingest_up",
        "Whether an ingester is reading a source.",
        "source",
        ((one.name, one.is_alive(now) and not one.problem) for one in stored.sources),
    )
    for name, about, field in (
        ("lag_seconds", "From the time stamp of the last line read to its effect.", "lag"),
        ("last_line_timestamp_seconds", "The time stamp of the last line read.", "last_line"),
        ("lines_total", "Log lines read.", "lines"),
        ("understood_total", "Log lines written by a known mail server.", "understood"),
        ("offences_total", "Offences found in the log.", "offences"),
    ):
        samples = ((one.name, getattr(one, field)) for one in stored.sources)
        yield _family(f"ingest_{name}", about, "source", samples)
    yield _family(
        "ldap_up",
        "Whether an LDAP connection is in step.",
        "link",
        ((link.name, not link.problem) for link in stored.links),
    )
    yield _family(
        "transfers_total",
        "Zone transfers, notifies and updates.",
        "zone kind outcome",
        stored.transfers,
    )
    yield _family(
        "transfer_problems",
        "Zones that cannot be offered for transfer, or cannot follow their primary.",
        "",
        [(len(stored.transfer_problems),)],
    )
