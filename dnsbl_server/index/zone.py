"""A zone: its lists, and the rules that make one answer of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from dnsbl_server.index.allowlist import Allowlist
from dnsbl_server.index.conditions import released
from dnsbl_server.index.keys import KeyRing
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.nodes import Nodes
from dnsbl_server.index.packed import PackedTable
from dnsbl_server.index.protocol import FOREVER, SUBJECT, Hit
from dnsbl_server.model import LOOPBACK, MAX_REASON_BYTES, NEVER_LISTED
from dnsbl_server.names import split_labels, suffixes, to_text
from dnsbl_server.records import Record
from dnsbl_server.targets import Network

MAX_ANSWERS = 64
MAX_PIECES = 2048


class TooManyPiecesError(Exception):
    """Finding out whether a block is listed all through would keep other queries waiting."""


class ListGroup(NamedTuple):
    """What gives a zone one answer: a list, or several of which `quorum` must agree."""

    name: str
    lists: tuple[LiveList, ...] | tuple[PackedTable]
    ttl: int
    quorum: int = 1

    def lookup(self, address: Network, now: int, keyed: bool = False) -> tuple[Hit, ...]:
        votes = [hits for one in self.lists if (hits := one.lookup(address, now))]
        return released(self._agreed(votes), now, keyed)

    def covering(self, block: Network, now: int, keyed: bool = False) -> tuple[Hit, ...]:
        votes = [hits for one in self.lists if (hits := one.covering(block, now))]
        return released(self._agreed(votes), now, keyed)

    def answers(self, hits: tuple[Hit, ...]) -> "list[Answer]":
        return [
            Answer(self.name, code, text, self.ttl if ttl is None else ttl, expires)
            for code, text, ttl, expires, _ in hits
        ]

    def _agreed(self, votes: list[tuple[Hit, ...]]) -> tuple[Hit, ...]:
        if len(votes) < self.quorum:
            return ()
        if len(votes) == 1:
            return votes[0]
        (narrowest,) = max(votes, key=lambda hits: hits[0].length)
        return (narrowest._replace(expires=min(hits[0].expires for hits in votes)),)


class Answer(NamedTuple):
    source: str
    code: int
    text: bytes  # with SUBJECT still in it
    ttl: int
    expires: int = FOREVER

    def ttl_at(self, now: int) -> int:
        """Part of the present second is gone, so that second does not count."""
        return min(self.ttl, self.expires - now - 1)


class Span(NamedTuple):
    first: int
    last: int
    answers: tuple[Answer, ...]


@dataclass(frozen=True, kw_only=True)
class Zone:
    """A zone, or a subzone of an rbldnsd `combined` list, whose apex is the zone around it."""

    origin: bytes
    apex: bytes
    soa: Record
    nodes: Nodes
    wildcards: bool = False  # whether `*` in the nodes is a wildcard: so in a secondary zone
    glue: tuple[tuple[bytes, Record], ...] = ()  # goes with the NS answer
    authority: tuple[Record, ...] = ()  # goes with every positive answer
    address_sources: tuple[ListGroup, ...] = ()
    name_sources: tuple[ListGroup, ...] = ()
    allowlist: Allowlist | None = None
    test_entries: PackedTable | None = None  # RFC 5782 section 5
    ttl: int = 0
    link: bytes = b""  # ends the TXT record of every address
    acls: tuple[PackedTable, ...] = ()
    incomplete: bool = False  # a list is unavailable, so nothing can be called unlisted
    keys: KeyRing | None = None
    # The names that need no key, as a dictionary for the C engine: those of the delegation.
    open_names: dict[bytes, None] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return to_text(self.apex)

    @property
    def allowlists(self) -> list[LiveList | PackedTable]:
        return self.allowlist.lists if self.allowlist else []

    @property
    def allowed_names(self) -> tuple[PackedTable, ...]:
        return self.allowlist.name_tables if self.allowlist else ()

    def lookup(self, address: Network, now: int, keyed: bool = False) -> list[Answer]:
        """`keyed` says that the query came with an access key, which some entries need."""
        if address == NEVER_LISTED:
            return []
        answers = [
            answer
            for source in self.address_sources
            if (hits := source.lookup(address, now, keyed))
            for answer in source.answers(hits)
        ]
        if answers and self.allowlist and self.allowlist.lookup(address, now):
            answers = []
        if self.test_entries and LOOPBACK.contains(address):
            for hit in self.test_entries.lookup(address):
                if all(answer.code != hit.code for answer in answers):
                    answers.append(Answer("test", hit.code, hit.text, self.ttl))
        return answers[:MAX_ANSWERS]

    def lookup_name(
        self, name: bytes, now: int = 0, keyed: bool = False
    ) -> list[tuple[Answer, bytes]]:
        """The answers for a domain, each with the entry that gave it, which its text may quote."""

        def found_in(table: object, ttl: int) -> list[tuple[Answer, bytes]]:
            if not isinstance(table, PackedTable):
                return []
            entry, hits = table.lookup_name(name)
            subject, hits = b".".join(split_labels(entry)), released(hits, now, keyed)
            return [(Answer("", hit.code, hit.text, ttl), subject) for hit in hits]

        listed = [
            found for source in self.name_sources for found in found_in(source.lists[0], source.ttl)
        ]
        if listed and not (self.allowlist and self.allowlist.allows_name(name)):
            return listed
        return found_in(self.test_entries, self.ttl)

    def touches(self, block: Network) -> bool:
        """Whether anything in the block may be listed. Never false when something is."""
        return any(one.touches(block) for one in self._address_lists())

    def spans(self, block: Network, now: int) -> Iterator[Span]:
        """The listed stretches of a block, in order. Neighbours differ in their answers."""
        first, current = block.first, tuple[Answer, ...]()
        for edge in sorted(set(self._edges(block))):
            answers = tuple(self.lookup(Network.host(block.version, edge), now))
            if answers != current:
                if current:
                    yield Span(first, edge - 1, current)
                first, current = edge, answers
        if current:
            yield Span(first, block.last, current)

    def lookup_whole(self, block: Network, now: int, keyed: bool = False) -> list[Answer]:
        """The answer for a block if every address in it is listed: that of the entries around all
        of it or, if it is listed in pieces, that of the first. Raises TooManyPiecesError."""
        if not (block.contains(NEVER_LISTED) or (self.allowlist and self.allowlist.touches(block))):
            around = [
                a
                for one in self.address_sources
                for a in one.answers(one.covering(block, now, keyed))
            ]
            if around:
                return around
        edges, pieces = self._edges(block), []
        for edge in islice(edges, MAX_PIECES):
            pieces.append(self.lookup(Network.host(block.version, edge), now, keyed))
            if not pieces[-1]:
                return []
        if next(edges, None) is not None:
            raise TooManyPiecesError
        expires = min(answer.expires for answers in pieces for answer in answers)
        return [answer._replace(expires=expires) for answer in pieces[0]]

    def text(self, answer: Answer, subject: bytes, *, linked: bool = True) -> bytes:
        """The content of an answer's TXT record; empty if it has none."""
        text = answer.text.replace(SUBJECT, subject)[:MAX_REASON_BYTES]
        return text + self.link.replace(SUBJECT, subject) if text and linked else text

    def _edges(self, block: Network) -> Iterator[int]:
        """The block's first address, then those where the answer may change, holes first."""
        yield block.first
        end = block.last + 1
        if block.contains(NEVER_LISTED):
            yield from range(NEVER_LISTED.first, min(NEVER_LISTED.first + 2, end))
        for one in (*self.allowlists, *self._address_lists()):
            yield from (edge for edge in one.edges(block) if edge != end)

    def _address_lists(self) -> Iterator[LiveList | PackedTable]:
        for source in self.address_sources:
            yield from source.lists
        if self.test_entries:
            yield self.test_entries


@dataclass(frozen=True)
class ZoneTable:
    """All that a server answers for, by origin."""

    zones: dict[bytes, Zone]
    acls: tuple[PackedTable, ...] = ()
    version: str | None = None  # the answer to version.bind

    def find(self, name: bytes) -> Zone | None:
        return next((self.zones[suffix] for suffix in suffixes(name) if suffix in self.zones), None)
