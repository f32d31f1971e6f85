"""The ingester's series."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from dnsbl_server.maillog.parser import SKIP_REASONS
from dnsbl_server.metrics.family import family
from dnsbl_server.status.snapshot import Stored
from dnsbl_server.store.sources import LOSSES


def series(stored: Stored, now: int) -> Iterator[Metric]:
    yield family(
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
        yield family(f"ingest_{name}", about, "source", samples)
    yield family(
        "ingest_stuck",
        "Whether the source's ingester runs but cannot commit.",
        "source",
        ((one.name, bool(one.stuck)) for one in stored.sources),
    )
    yield family(
        "ingest_skipped_total",
        "Lines that could not be read, and gaps in the log.",
        "source reason",
        (
            (one.name, reason, one.skipped[reason].times if reason in one.skipped else 0)
            for one in stored.sources
            for reason in (*SKIP_REASONS, *LOSSES)
        ),
    )
