"""All that a zone must not list: the store's allowlist, and the lists in its `allowlists`."""

from collections.abc import Iterator
from dataclasses import dataclass

from dnsbl_server.index.compiled import CompiledList
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.packed import PackedTable
from dnsbl_server.index.protocol import Hit
from dnsbl_server.targets import Network


def tables_of(compiled: CompiledList, kind: str, subzone: bytes = b"") -> list[PackedTable]:
    """What a list allows in a subzone: its datasets for that one, and for the zone itself."""
    return [
        part.table
        for part in compiled.parts
        if part.kind == kind and (b"" in part.subzones or subzone in part.subzones)
    ]


@dataclass(frozen=True)
class Allowlist:
    """Reads as one list of addresses. An exclusion takes an address out of its own list only."""

    members: tuple[tuple[str, LiveList | PackedTable], ...]  # each with its name
    name_tables: tuple[PackedTable, ...] = ()

    @property
    def lists(self) -> list[LiveList | PackedTable]:
        return [one for _, one in self.members]

    def allowed_by(self, address: Network, now: int) -> list[str]:
        """The names of the lists that hold the address."""
        return list(dict.fromkeys(name for name, one in self.members if one.lookup(address, now)))

    def allows_name(self, name: bytes) -> bool:
        return any(table.lookup_name(name)[1] for table in self.name_tables)

    def lookup(self, address: Network, now: int) -> tuple[Hit, ...]:
        for _, one in self.members:
            if hits := one.lookup(address, now):
                return hits
        return ()

    def covering(self, block: Network, now: int) -> tuple[Hit, ...]:
        return next((hits for one in self.lists if (hits := one.covering(block, now))), ())

    def touches(self, block: Network) -> bool:
        return any(one.touches(block) for one in self.lists)

    def edges(self, block: Network) -> Iterator[int]:
        for one in self.lists:
            yield from one.edges(block)
