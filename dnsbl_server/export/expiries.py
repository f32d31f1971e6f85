"""Gives the entries of list files their expiries back. A served table does without them."""

from collections.abc import Iterator
from dataclasses import replace

from dnsbl_server.index.compiled import CompiledList
from dnsbl_server.index.packed import PackedTable
from dnsbl_server.index.protocol import Hit
from dnsbl_server.targets import Network


class _ExpiringTable(PackedTable):
    def __init__(self, table: PackedTable, expiries: PackedTable) -> None:
        super().__init__(table.arrays)
        self._expiries = expiries

    def lookup(self, address: Network, now: int = 0) -> tuple[Hit, ...]:
        hits, texts = super().lookup(address, now), [x.text for x in self._expiries.lookup(address)]
        if not (texts and all(texts)):
            return hits
        return tuple(hit._replace(expires=max(map(int, texts))) for hit in hits)

    def edges(self, block: Network) -> Iterator[int]:
        """Neighbours with one answer are one stretch, though they may end at different times."""
        yield from super().edges(block)
        yield from self._expiries.edges(block)


def with_expiries(compiled: CompiledList) -> CompiledList:
    """lists/listings.py puts the entries' table first, and their expiries in a part of no zone."""
    for expiries in compiled.parts:
        if not expiries.subzones:
            first, *others = compiled.parts
            first = replace(first, table=_ExpiringTable(first.table, expiries.table))
            return replace(compiled, parts=(first, *others))
    return compiled
