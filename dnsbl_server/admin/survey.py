"""The state of an installation at one moment: what `stats`, `doctor` and /metrics report on."""

from collections.abc import Mapping
from typing import NamedTuple

from dnsbl_server.index.plan import Plan
from dnsbl_server.store import Reader, links, pending, sources, statistics
from dnsbl_server.store.links import Link
from dnsbl_server.store.sources import SourceState


class FileList(NamedTuple):
    name: str
    entries: int | None  # None if no version of it is in service
    updated: int | None
    problem: str


class Stored(NamedTuple):
    listings: dict[str, dict[str, int]]  # the active ones, by list and kind
    sources: list[SourceState]
    links: list[Link]
    open_requests: int


def file_lists(plan: Plan, errors: Mapping[str, str], now: int) -> list[FileList]:
    found = []
    for name in sorted({*plan.files, *errors}):
        compiled, problem = plan.files.get(name), errors.get(name, "")
        if compiled is None:
            found.append(FileList(name, None, None, problem))
        elif compiled.expires is not None and compiled.expires < now:
            found.append(FileList(name, None, compiled.modified, "its $TIMESTAMP has run out"))
        else:
            found.append(FileList(name, compiled.entries, compiled.modified, problem))
    return found


async def stored(reader: Reader, plan: Plan, now: int) -> Stored:
    return Stored(
        {
            name: await statistics.active_by_kind(reader, name, now)
            for name in sorted(plan.stored_lists)
        },
        await sources.status(reader, plan.config.ingest.sources),
        await links.states(reader) if plan.config.federation or plan.config.directories else [],
        len(await pending.open_requests(reader)),
    )
