"""The store's lists and secondary zones in memory, kept current from the journal."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from dnsbl_server.index import snapshot
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.nodes import Nodes
from dnsbl_server.store import Reader, entries, journal, zones
from dnsbl_server.threads import in_background

# Up to this many changes are applied between two queries. More are loaded to the side and swapped
# in, which takes longer but does not hold up the answers.
MAX_CHANGES_IN_PLACE = 20_000
MAX_UNPACKED = 20_000  # a list with more rows than this is loaded as a snapshot
REPACK_CHANGES = 30_000  # after so many, a snapshot is made afresh
MAX_CATCH_UP = 60_000  # changes; a snapshot that is further behind is quicker made again
_KEYS_AT_ONCE = 500


@dataclass
class Mirror:
    lists: dict[str, LiveList] = field(default_factory=dict)
    secondaries: dict[str, Nodes] = field(default_factory=dict)
    states: dict[str, zones.ZoneState] = field(default_factory=dict)
    last_change: int = 0
    next_expiry: int | None = None
    position: journal.Position | None = None
    cache: Path | None = None  # the directory in which snapshots are kept

    def holds(self, lists: Collection[str], secondaries: Collection[str]) -> bool:
        return self.lists.keys() >= set(lists) and self.secondaries.keys() >= set(secondaries)

    async def update(
        self, reader: Reader, lists: Collection[str], secondaries: Collection[str], now: int
    ) -> journal.Changes | None:
        """Catches up, all at once or not at all. Returns what changed, or None if unknown."""
        if self.holds(lists, secondaries):
            changes = await self.apply_changes(reader, now, MAX_CHANGES_IN_PLACE)
            if changes is not None:
                return changes
        position = await journal.position(reader, now)
        states, last_change, next_expiry = await _summary(reader, now)
        self.lists, self.secondaries = (
            {name: await load_list(reader, name, now, self.cache) for name in lists},
            {zone: await _load_zone(reader, zone) for zone in secondaries},
        )
        self.position, self.states = position, states
        self.last_change, self.next_expiry = last_change, next_expiry
        return None

    async def apply_changes(self, reader: Reader, now: int, limit: int) -> journal.Changes | None:
        """Catches up in place. None if that takes more than `limit` changes: nothing is done."""
        position, changes = await journal.changes_since(reader, self.position, now, limit)
        if changes is None or self.position is None:
            return None
        states, last_change, next_expiry = await _summary(reader, now)
        listed = [
            (live, keys, await entries.entries_at(reader, name, keys, now))
            for name, live in self.lists.items()
            if (keys := _networks_in(changes, name))
        ]
        recorded = [
            (nodes, await zones.records_at(reader, zone, names))
            for zone, nodes in self.secondaries.items()
            if (names := changes.get(zones.journal_name(zone)))
        ]
        # No await from here on, so that no answer sees half of a transaction.
        for live, keys, rows in listed:
            live.replace(keys, rows)
        for nodes, records in recorded:
            for name_changed in records:
                nodes.discard(name_changed)
            nodes.add((owner, record) for owner, held in records.items() for record in held)
        for live in self.lists.values():
            live.drift += _distance(self.position, position, changes)
        self.position, self.states = position, states
        self.last_change, self.next_expiry = last_change, next_expiry
        return changes

    def worn_lists(self) -> list[str]:
        """The long lists whose snapshot is far behind, or that have grown long without one."""
        return [
            name
            for name, live in self.lists.items()
            if live.drift > REPACK_CHANGES and (live.snapshots or live.codes.total() > MAX_UNPACKED)
        ]


async def load_list(
    reader: Reader, name: str, now: int, cache: Path | None = None, *, fresh: bool = False
) -> LiveList:
    """With `fresh`, the copy in the cache will do only if hardly anything has changed since."""
    if not await entries.has_more_than(reader, name, MAX_UNPACKED):
        live = LiveList()
        async for rows in entries.own_entries(reader, name, now):
            live.add(rows)
        return await _with_as_networks(reader, name, live, now)
    limit = REPACK_CHANGES // 3 if fresh else MAX_CATCH_UP
    if cache and (cached := await _from_cache(reader, name, now, cache, limit)):
        return cached
    packed = await snapshot.pack(reader, name, now)
    live = LiveList(packed)
    if cache:
        await in_background(snapshot.save, cache, name, packed)
    return await _with_as_networks(reader, name, live, now)


async def catch_up(
    reader: Reader, name: str, live: LiveList, since: journal.Position, now: int, limit: int
) -> bool:
    """For a list that nobody asks yet, and so in small steps. False if it is too far behind."""
    position, changes = await journal.changes_since(reader, since, now, limit)
    if changes is None:
        return False
    keys = sorted(_networks_in(changes, name))
    for start in range(0, len(keys), _KEYS_AT_ONCE):
        some = keys[start : start + _KEYS_AT_ONCE]
        live.replace(some, await entries.entries_at(reader, name, some, now))
    live.drift += _distance(since, position, changes)
    return True


async def _from_cache(
    reader: Reader, name: str, now: int, cache: Path, limit: int
) -> LiveList | None:
    packed = await in_background(snapshot.load, cache, name)
    with suppress(ValueError, TypeError):  # if it is the store that is damaged, packing will say so
        if packed and packed.mark and packed.mark == await journal.mark(reader, packed.position):
            live = await _with_as_networks(reader, name, LiveList(packed), now)
            if await catch_up(reader, name, live, packed.position, now, limit):
                return live
    return None


async def _with_as_networks(reader: Reader, name: str, live: LiveList, now: int) -> LiveList:
    async for rows in entries.entries_through_as(reader, name, now):
        live.add(rows)
    return live


async def _load_zone(reader: Reader, zone: str) -> Nodes:
    nodes = Nodes()
    async for records in zones.all_records(reader, zone):
        nodes.add(records)
    return nodes


async def _summary(reader: Reader, now: int) -> tuple[dict[str, zones.ZoneState], int, int | None]:
    return (
        await zones.states(reader),
        await journal.last_change(reader),
        await journal.next_expiry(reader, now),
    )


def _networks_in(changes: journal.Changes, name: str) -> list[bytes]:
    return [key for key in changes.get(name, ()) if key[0]]  # the key of an AS starts with 0


def _distance(old: journal.Position, new: journal.Position, changes: journal.Changes) -> int:
    """In journal rows or in keys, which include expiries. Either can outgrow a limit."""
    return max(new.seq - old.seq, sum(map(len, changes.values())))
