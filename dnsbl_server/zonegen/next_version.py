"""Works out what the next version of a zone changes, and writes it.

Walking comes first and ends at a moment when nothing is left unread, so that a version is the
zone as it was at one moment, however long the writing takes.
"""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import NamedTuple

from dnsbl_server.config.transfers import TransferSettings
from dnsbl_server.store.published import Draft
from dnsbl_server.targets import Network
from dnsbl_server.zonegen import subzones, wildcards
from dnsbl_server.zonegen.diff import Differ
from dnsbl_server.zonegen.inputs import ZoneInputs, keys_around
from dnsbl_server.zonegen.layout import Layout
from dnsbl_server.zonegen.walk import check_size, walk_zone

# Redoing one block costs about what laying out this many names afresh does.
_NAMES_PER_BLOCK = 30
_FEW_BLOCKS = 50


class _Walk(NamedTuple):
    tree: bytes
    key: bytes  # the name at and below which the layout is right
    layout: Layout


@dataclass
class NextVersion:
    zone: str
    settings: TransferSettings
    draft: Draft
    inputs: ZoneInputs | None  # of the published rows and all that was read; None if unknown
    _named: list[wildcards.Row] | None = None
    _walks: list[_Walk] = field(default_factory=list)
    _whole: bool = False

    def read(
        self, inputs: ZoneInputs, blocks: list[Network] | None, now: int
    ) -> Generator[None, None, None]:
        """Takes in the inputs and the blocks that changed in the store; None if any may have."""
        old, self.inputs = self.inputs, inputs
        if old is None or not inputs.has_names_of(old):
            self._named = yield from subzones.named_rows(inputs.zone_table, self.zone)
        limit = _FEW_BLOCKS + max(self.draft.names, self._read_names()) // _NAMES_PER_BLOCK
        keys = [wildcards.ROOT.key]
        if old and blocks is not None and len(blocks) <= limit:
            from_files = yield from inputs.blocks_changed_since(old, limit)
            if from_files is not None:
                keys = keys_around([*blocks, *from_files], self.settings)
        if keys == [wildcards.ROOT.key]:
            self._whole, self._walks = True, []
        for key in keys:
            node = wildcards.node_at(key)
            for tree, zone in inputs.subzones.items():
                layout = yield from walk_zone(zone, node, self.settings, now)
                self._walks.append(_Walk(tree, key, layout))
            yield

    def write(self) -> Generator[None, None, None]:
        for _ in self._write():
            # A name that goes may be written after one that comes, so this is only a backstop.
            check_size(self.draft.names // 2, self.settings)
            yield
        check_size(self.draft.names, self.settings)

    def _write(self) -> Generator[None, None, None]:
        assert self.inputs
        if self._whole:
            for tree in set(self.draft.trees()) - {subzones.NAMED, *self.inputs.subzones}:
                yield from Differ(self.draft, tree).replace(b"", ())
        if self._named is not None:
            yield from Differ(self.draft, subzones.NAMED).replace(b"", self._named)
        for tree, key, layout in self._walks:
            yield from Differ(self.draft, tree).apply_layout(key, layout)

    def _read_names(self) -> int:
        whole = self._walks[0].layout.steps.values() if self._whole and self._walks else ()
        return sum(len(steps.contents) for steps in whole) // 2
