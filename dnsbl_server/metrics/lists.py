"""The series of list files and downloads."""

from collections.abc import Iterator

from prometheus_client.core import Metric

from dnsbl_server.config import Config
from dnsbl_server.metrics.family import family
from dnsbl_server.status.snapshot import FileList


def series(lists: list[FileList], config: Config, now: int) -> Iterator[Metric]:
    yield family(
        "list_entries",
        "Entries in service from a list's files.",
        "list",
        ((one.name, one.entries or 0) for one in lists),
    )
    yield family(
        "list_age_seconds",
        "Time since a list's files changed, or it was last fetched.",
        "list",
        ((one.name, now - one.updated) for one in lists if one.updated is not None),
    )
    yield family(
        "list_refresh_seconds",
        "How often a list is fetched.",
        "list",
        ((one.name, it.refresh) for one in lists if (it := config.lists[one.name]).source),
    )
    yield family(
        "list_up",
        "Whether the newest version of a list is in service.",
        "list",
        ((one.name, not one.problem) for one in lists),
    )
