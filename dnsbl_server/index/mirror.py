"""The store's lists and secondary zones in memory, kept current from the journal."""

from collections.abc import Collection
from dataclasses import dataclass, field

from dnsbl_server.index.live import LiveList
from dnsbl_server.index.nodes import Nodes
from dnsbl_server.store import Reader, entries, journal, zones
from dnsbl_server.targets import network_from_key

# Up to this many changes are applied between two queries. More are loaded to the side and swapped
# in, which takes longer but does not hold up the answers.
MAX_CHANGES_IN_PLACE = 20_000


@dataclass
class Mirror:
    lists: dict[str, LiveList] = field(default_factory=dict)
    secondaries: dict[str, Nodes] = field(default_factory=dict)
    states: dict[str, zones.ZoneState] = field(default_factory=dict)
    last_change: int = 0
    position: journal.Position | None = None

    async def update(
        self, reader: Reader, lists: Collection[str], secondaries: Collection[str], now: int
    ) -> journal.Changes | None:
        """Catches up, all at once or not at all. Returns what changed, or None if unknown."""
        complete = self.lists.keys() >= set(lists) and self.secondaries.keys() >= set(secondaries)
        position, changes = await journal.changes_since(
            reader, self.position if complete else None, now, MAX_CHANGES_IN_PLACE
        )
        states, last_change = await zones.states(reader), await journal.last_change(reader)
        if changes is None:
            self.lists, self.secondaries = (
                {name: await load_list(reader, name, now) for name in lists},
                {zone: await _load_zone(reader, zone) for zone in secondaries},
            )
        else:
            await self._apply(reader, changes, now)
        self.position, self.states, self.last_change = position, states, last_change
        return changes

    async def _apply(self, reader: Reader, changes: journal.Changes, now: int) -> None:
        listed = []
        for name, live in self.lists.items():
            if keys := [key for key in changes.get(name, ()) if key[0]]:
                listed.append((live, keys, await entries.entries_at(reader, name, keys, now)))
        recorded = [
            (nodes, await zones.records_at(reader, zone, names))
            for zone, nodes in self.secondaries.items()
            if (names := changes.get(zones.journal_name(zone)))
        ]
        # No await from here on, so that no answer sees half of a transaction.
        for live, keys, rows in listed:
            for key in keys:
                live.discard(network_from_key(key))
            live.add(rows)
        for nodes, records in recorded:
            for name_changed in records:
                nodes.discard(name_changed)
            nodes.add((owner, record) for owner, held in records.items() for record in held)


async def load_list(reader: Reader, name: str, now: int) -> LiveList:
    live = LiveList()
    async for rows in entries.all_entries(reader, name, now):
        live.add(rows)
    return live


async def _load_zone(reader: Reader, zone: str) -> Nodes:
    nodes = Nodes()
    async for records in zones.all_records(reader, zone):
        nodes.add(records)
    return nodes
