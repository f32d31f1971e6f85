"""Compiles the formats that are a series of entries: all but rbldnsd's datasets."""

from collections.abc import Iterable
from functools import cached_property

from dnsbl_server.config.formats import LIST_FORMATS
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.formats.entries import Context, Entry, NameEntry
from dnsbl_server.formats.rbldnsd.syntax import ITSELF, SUBDOMAINS
from dnsbl_server.index.compiled import Part
from dnsbl_server.lists.files import ListFile
from dnsbl_server.lists.findings import Findings
from dnsbl_server.lists.table import (
    EXCLUDED,
    Built,
    Dialect,
    Grammar,
    Overlap,
    TableBuilder,
    odd_lines,
)
from dnsbl_server.model import ALWAYS_LISTED, MAX_REASON_BYTES
from dnsbl_server.names import flipped
from dnsbl_server.routing.announced import listable_networks
from dnsbl_server.routing.table import RouteTable
from dnsbl_server.routing.tablefile import read_table
from dnsbl_server.targets import WIDEST_LISTING, Asn, Network
from dnsbl_server.text import printable
from dnsbl_server.textfile import decode


class ListingReader:
    """Reads the files of one list. `formats` are those of all that it will be given."""

    def __init__(
        self, settings: ListSettings, formats: Iterable[str], reason: str, now: int
    ) -> None:
        self._addresses, self._names = TableBuilder(settings.code), TableBuilder(settings.code)
        self._settings, self._reason, self._now = settings, reason, now
        self._ases: set[tuple[Asn, bool]] = set()
        rows = [LIST_FORMATS[format] for format in formats]
        is_several = any(row.has_several_answers for row in rows)
        self._overlap = Overlap.ALL_OR_EXCLUSION if is_several else Overlap.FIRST_OR_EXCLUSION
        # A packed table has no place for an expiry, so a second one has those as its texts. The
        # scanner does not fill that, and knows only the words that keep a line off a blocklist.
        self._expiries = TableBuilder() if any(row.has_expiries for row in rows) else None
        self._has_expiry = False
        self._may_scan = settings.use == "blocklist" and not self._expiries

    @property
    def entries(self) -> int:
        return self._addresses.entries + self._names.entries

    def read(self, file: ListFile, format: str, findings: Findings) -> None:
        lines = None
        if LIST_FORMATS[format].is_scanned and self._may_scan:
            lines = ((number, decode(raw)) for number, raw in odd_lines(file.chunks, self._scan))
        context = Context(self._settings, file.head)
        for number, found in file.entries(format, context, findings, lines):
            if isinstance(found, NameEntry):
                self._add_name(found, findings)
            elif isinstance(found.target, Asn) and not self._settings.routes:
                problem = f'{found.target} needs a routing table: set table = "FILE" in [routing]'
                findings.note(file.label, number, ValueError(problem))
            else:
                self._add(found, findings)

    def build(self) -> list[tuple[Part, Built]]:
        results = []
        if self._addresses.entries or not self._names.entries:
            built = self._addresses.build(self._overlap)
            results.append((Part("addresses", built.table), built))
        if self._names.entries:
            built = self._names.build(Overlap.FIRST_OR_EXCLUSION)
            results.append((Part("names", built.table), built))
        return results

    def expiries(self) -> list[Part]:
        """The table of expiries, if there are any, as a part that answers in no zone."""
        if not (self._expiries and self._has_expiry):
            return []
        return [Part("addresses", self._expiries.build(self._overlap).table, subzones=())]

    def _scan(self, chunk: bytes, offset: int) -> tuple[int, int]:
        return self._addresses.scan(chunk, offset, self._grammar)

    def _value(
        self, builder: TableBuilder, entry: Entry | NameEntry, findings: Findings
    ) -> int | None:
        """Counts an entry. None if it has expired."""
        builder.entries += 1
        if entry.expires is not None:
            if entry.expires <= self._now:
                return None
            findings.next_expiry = min(findings.next_expiry or entry.expires, entry.expires)
        if entry.excluded:
            return EXCLUDED
        text = printable(entry.reason or self._reason, MAX_REASON_BYTES).encode()
        return builder.collector.value(entry.code or ALWAYS_LISTED.first, text)

    def _add_name(self, entry: NameEntry, findings: Findings) -> None:
        if (value := self._value(self._names, entry, findings)) is not None:
            covers = ITSELF * entry.name.itself | SUBDOMAINS * entry.name.subdomains
            self._names.collector.add_name(flipped(entry.name.wire), covers, value)

    def _add(self, entry: Entry, findings: Findings) -> None:
        if (value := self._value(self._addresses, entry, findings)) is None:
            return
        target = entry.target
        networks = (
            [target] if isinstance(target, Network) else self._announced(target, entry.excluded)
        )
        self._addresses.add(networks, value)
        if self._expiries:
            self._has_expiry |= entry.expires is not None
            text = b"" if entry.expires is None else b"%d" % entry.expires
            self._expiries.add(networks, value and self._expiries.collector.value(1, text))

    def _announced(self, asn: Asn, excluded: bool) -> list[Network]:
        """Nothing for an AS that has been given already."""
        if (asn, excluded) in self._ases or not self._routes.route_counts[asn.number]:
            return []
        self._ases.add((asn, excluded))
        return list(listable_networks(self._routes, asn.number))

    @cached_property
    def _grammar(self) -> Grammar:
        text = printable(self._reason, MAX_REASON_BYTES).encode()
        return Grammar(
            Dialect.PLAIN, WIDEST_LISTING[4], WIDEST_LISTING[6], ALWAYS_LISTED.first, text
        )

    @cached_property
    def _routes(self) -> RouteTable:
        assert self._settings.routes
        return read_table(self._settings.routes)
