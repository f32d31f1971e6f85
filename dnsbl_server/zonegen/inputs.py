"""What a zone's records are made from, apart from the store, and what a change to that touches."""

import hashlib
from collections.abc import Generator, Iterable
from functools import cached_property

from dnsbl_server import __version__
from dnsbl_server.config.transfers import TransferSettings
from dnsbl_server.index import packed
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.packed import Arrays, PackedTable
from dnsbl_server.index.tracker import ZoneTracker
from dnsbl_server.index.zone import Zone
from dnsbl_server.records import SOA
from dnsbl_server.targets import Network, networks_between
from dnsbl_server.zonegen import subzones, wildcards
from dnsbl_server.zonegen.walk import mapped_block


class ZoneInputs:
    """The settings and compiled lists of one zone, in a form that can be compared.

    The journal tells what changed in the stored lists. For everything else, two of these are
    compared: after a reload directly, and after a restart by their digests.
    """

    def __init__(self, tracker: ZoneTracker, name: str) -> None:
        self.zone_table = tracker.zone_table
        self.subzones = dict(sorted(subzones.subzones_of(tracker.zone_table, name).items()))
        stored = {id(live): name for name, live in tracker.mirror.lists.items()}
        self.stored_lists = set[str]()
        self.address_tables: list[Arrays] = []
        self.name_tables: list[Arrays] = []

        def describe(one: LiveList | PackedTable | None, found: list[Arrays]) -> str:
            if isinstance(one, LiveList):
                self.stored_lists.add(stored[id(one)])
                return stored[id(one)]
            found.extend([one.arrays] if one else [])
            return "table" if one else ""

        self._addresses: list[object] = [__version__, tracker.plan.config.transfers.ipv4_mapped]
        self._names: list[object] = [sorted(tracker.plan.config.zones)]
        for subzone, zone in self.subzones.items():
            for sources, found, outline in (
                (zone.address_sources, self.address_tables, self._addresses),
                (zone.name_sources, self.name_tables, self._names),
            ):
                outline += [
                    subzone,
                    zone.ttl,
                    describe(zone.test_entries if sources else None, found),
                ]
                for _, lists, ttl, quorum in sources:
                    outline.append(([describe(one, found) for one in lists], ttl, quorum))
            self._addresses += [zone.link]
            self._addresses += [describe(one, self.address_tables) for one in zone.allowlists]
            self._names += [describe(one, self.name_tables) for one in zone.allowed_names]
            self._names.append(_own_records(zone))

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(repr((self._addresses, self._names)).encode())
        for table in (*self.address_tables, *self.name_tables):
            for array in table:
                digest.update(len(array).to_bytes(8))
                digest.update(array)
        return digest.hexdigest()

    def has_names_of(self, other: "ZoneInputs") -> bool:
        return (self._names, self.name_tables) == (other._names, other.name_tables)

    def is_same_as(self, other: "ZoneInputs") -> bool:
        ours = self._addresses, self.address_tables
        return ours == (other._addresses, other.address_tables) and self.has_names_of(other)

    def blocks_changed_since(
        self, old: "ZoneInputs", limit: int
    ) -> Generator[None, None, list[Network] | None]:
        """None if that may be everything, or is more than `limit` blocks. Yields to pause."""
        if self._addresses != old._addresses:
            return None
        blocks: list[Network] = []
        for before, after in zip(old.address_tables, self.address_tables, strict=True):
            for count, stretch in enumerate(
                packed.differences(before, after) if before != after else ()
            ):
                blocks += networks_between(*stretch) if stretch else ()
                if len(blocks) > limit:
                    return None
                if not count % 1000:
                    yield
        return blocks


def keys_around(blocks: Iterable[Network], settings: TransferSettings) -> list[bytes]:
    """The fewest names below which the records of these blocks stand."""
    keys = set()
    for block in blocks:
        if block.version == 4:
            block = block.widened(24)  # 256 addresses are quicker read than 255 siblings
            if aliased := mapped_block(block, settings):
                keys.add(wildcards.key_around(wildcards.mapped(aliased)))
        keys.add(wildcards.key_around(block))
    outermost: list[bytes] = []
    for key in sorted(keys):
        if not (outermost and key.startswith(outermost[-1])):
            outermost.append(key)
    return outermost


def _own_records(zone: Zone) -> object:
    return [
        (name, [record for record in records if record.type != SOA])
        for name, records in zone.nodes.by_name.items()
    ]
