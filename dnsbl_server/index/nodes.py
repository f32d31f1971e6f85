"""Ordinary DNS records by name: a zone's apex and hosts, or the whole copy of a secondary zone."""

from collections import Counter
from collections.abc import Iterable

from dnsbl_server.names import suffixes
from dnsbl_server.records import SOA, Record

WILDCARD = b"\x01*"


class Nodes:
    """Names are relative to the zone. One that only has names below it maps to no records."""

    def __init__(self, records: Iterable[tuple[bytes, Record]] = ()) -> None:
        self.by_name: dict[bytes, tuple[Record, ...]] = {b"": ()}
        self._children: Counter[bytes] = Counter()
        self.add(records)

    def add(self, records: Iterable[tuple[bytes, Record]]) -> None:
        shared: dict[tuple[Record, ...], tuple[Record, ...]] = {}
        for name, record in records:
            self.make_exist(name)
            held = self.by_name[name]
            # The SOA stands first, which makes it the answer to ANY.
            node = (record, *held) if record.type == SOA else (*held, record)
            self.by_name[name] = shared.setdefault(node, node)

    def make_exist(self, name: bytes) -> None:
        while name not in self.by_name:
            self.by_name[name] = ()
            name = name[1 + name[0] :]
            self._children[name] += 1

    def discard(self, name: bytes) -> None:
        if name not in self.by_name:
            return
        self.by_name[name] = ()
        while name and not self.by_name[name] and not self._children[name]:
            del self.by_name[name], self._children[name]
            name = name[1 + name[0] :]
            self._children[name] -= 1

    def match(self, name: bytes) -> tuple[Record, ...] | None:
        """The records of a name, else of the wildcard at its closest encloser (RFC 4592)."""
        encloser = next(suffix for suffix in suffixes(name) if suffix in self.by_name)
        return self.by_name.get(name if encloser == name else WILDCARD + encloser)
