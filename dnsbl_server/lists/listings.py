"""Compiles the formats that are a series of entries: plain, JSON, CSV, zone files and LDIF."""

from functools import cached_property

from dnsbl_server.config.formats import LIST_FORMATS
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.formats.entries import Entry
from dnsbl_server.index.compiled import Part
from dnsbl_server.lists.files import ListFile, read_entries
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
from dnsbl_server.routing.announced import listable_networks
from dnsbl_server.routing.table import RouteTable
from dnsbl_server.routing.tablefile import read_table
from dnsbl_server.targets import WIDEST_LISTING, Asn, Network
from dnsbl_server.text import printable
from dnsbl_server.textfile import decode


class ListingReader:
    def __init__(self, settings: ListSettings, reason: str, now: int) -> None:
        self.builder = TableBuilder(settings.code)
        self._routes_path = settings.routes
        self._reason, self._now = reason, now
        self._overlap = Overlap.FIRST_OR_EXCLUSION
        self._ases: set[tuple[Asn, bool]] = set()

    def read(self, file: ListFile, format: str, findings: Findings) -> None:
        if LIST_FORMATS[format].has_several_answers:
            self._overlap = Overlap.ALL_OR_EXCLUSION
        if LIST_FORMATS[format].is_scanned:
            lines = ((number, decode(raw)) for number, raw in odd_lines(file.chunks, self._scan))
            rows = read_entries(format, lines)
        else:
            rows = file.entries(format)
        for number, found in rows:
            if not isinstance(found, Entry):
                findings.note(file.label, number, found)
            elif isinstance(found.target, Asn) and not self._routes_path:
                problem = f'{found.target} needs a routing table: set table = "FILE" in [routing]'
                findings.note(file.label, number, ValueError(problem))
            else:
                self._add(found, findings)

    def build(self) -> tuple[Part, Built]:
        built = self.builder.build(self._overlap)
        return Part("addresses", built.table), built

    def _scan(self, chunk: bytes, offset: int) -> tuple[int, int]:
        return self.builder.scan(chunk, offset, self._grammar)

    def _add(self, entry: Entry, findings: Findings) -> None:
        self.builder.entries += 1
        if entry.expires is not None:
            if entry.expires <= self._now:
                return
            findings.next_expiry = min(findings.next_expiry or entry.expires, entry.expires)
        text = printable(entry.reason or self._reason, MAX_REASON_BYTES).encode()
        code = entry.code or ALWAYS_LISTED.first
        value = EXCLUDED if entry.excluded else self.builder.collector.value(code, text)
        target = entry.target
        if isinstance(target, Network):
            self.builder.add([target], value)
        elif (target, entry.excluded) not in self._ases and self._routes.route_counts[
            target.number
        ]:
            self._ases.add((target, entry.excluded))
            self.builder.add(listable_networks(self._routes, target.number), value)

    @cached_property
    def _grammar(self) -> Grammar:
        text = printable(self._reason, MAX_REASON_BYTES).encode()
        return Grammar(
            Dialect.PLAIN, WIDEST_LISTING[4], WIDEST_LISTING[6], ALWAYS_LISTED.first, text
        )

    @cached_property
    def _routes(self) -> RouteTable:
        assert self._routes_path
        return read_table(self._routes_path)
