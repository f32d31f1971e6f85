"""The state of an installation at one moment: what `stats`, `doctor` and /metrics report on."""

from collections.abc import Mapping
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.config.transfers import is_needed
from dnsbl_server.config.zones import lists_in_use
from dnsbl_server.index.plan import Plan
from dnsbl_server.store import Reader, health, journal, pending, sources, statistics
from dnsbl_server.store.health import Link
from dnsbl_server.store.sources import SourceState


class FileList(NamedTuple):
    name: str
    entries: int | None  # None if no version of it is in service
    updated: int | None  # when its files changed, or its URL last gave a good version
    problem: str


class Stored(NamedTuple):
    position: journal.Position
    listings: dict[str, dict[str, int]]  # the active ones, by list and kind
    sources: list[SourceState]
    links: list[Link]
    waiting: list[pending.Queue]
    transfers: list[health.Count]
    transfer_problems: dict[str, str]  # by zone

    @property
    def open_requests(self) -> int:
        return sum(queue.requests for queue in self.waiting)


def file_lists(plan: Plan, errors: Mapping[str, str], now: int) -> list[FileList]:
    found = []
    for name in sorted({*plan.files, *errors} & plan.config.lists.keys()):
        compiled, problem = plan.files.get(name), errors.get(name, "")
        entries, updated = (compiled.entries, compiled.modified) if compiled else (None, None)
        if source := plan.config.lists[name].source:
            from dnsbl_server.lists.cache import ListCache

            updated = int(ListCache(plan.config.cache, name).read_state(source).confirmed) or None
        if compiled and compiled.has_expired(now):
            entries, problem = None, "its $TIMESTAMP has expired"
        found.append(FileList(name, entries, updated, problem))
    return found


def file_lists_on_disk(config: Config, now: int) -> list[FileList]:
    """The lists as a running server has them, for a process that cannot ask it."""
    if not config.lists:
        return []
    from dnsbl_server.lists import loader  # slow to import, with every format

    seen = {
        name: loader.inspect(name, config.lists[name], config.cache)
        for name in lists_in_use(config)
    }
    files = {name: compiled for name, (compiled, _) in seen.items() if compiled}
    return file_lists(Plan(config, files), {name: error for name, (_, error) in seen.items()}, now)


async def stored(reader: Reader, plan: Plan, now: int, earlier: Stored | None = None) -> Stored:
    """A list that has not changed since `earlier` is not counted again."""
    position, changes = await journal.changes_since(reader, earlier and earlier.position, now)
    known = earlier.listings if earlier and changes is not None else {}
    unchanged = known.keys() - (changes or {}).keys()
    return Stored(
        position,
        {
            name: known[name]
            if name in unchanged
            else await statistics.active_by_kind(reader, name, now)
            for name in sorted(plan.stored_lists)
        },
        await sources.current(reader, plan.config),
        await health.link_states(reader)
        if plan.config.federation or plan.config.directories
        else [],
        await pending.queues(reader),
        await health.counts(reader),
        await health.problems(reader) if is_needed(plan.config) else {},
    )
