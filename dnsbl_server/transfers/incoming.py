"""Makes sense of the records of a transfer, full (RFC 5936) or incremental (RFC 1995)."""

from collections.abc import Iterable, Mapping, Sequence

from dns.rdataclass import IN

from dnsbl_server.errors import DnsblError
from dnsbl_server.names import relative_to, to_text
from dnsbl_server.records import SOA, Record
from dnsbl_server.transfers.wire import WireRecord, is_after, may_be_empty, serial_of

Names = dict[bytes, tuple[Record, ...]]  # relative to the zone; the records are sorted
_MAX_RECORDS_AT_A_NAME = 1000


class TransferError(DnsblError):
    pass


class OutOfStepError(TransferError):
    """An incremental transfer that cannot be used. A full one may still work."""


class Transfer:
    def __init__(self, origin: bytes, held: Record | None, max_names: int) -> None:
        """`held` is the SOA of our copy, if an incremental transfer was asked for."""
        self.soa: Record | None = None
        self.is_complete = False
        self.whole: Names | None = None  # the zone, if it came in full
        self.steps: list[tuple[bytes, Record, bool]] = []  # else each record, and if it is added
        self._origin, self._max_names = origin, max_names
        self._serial = serial_of(held) if held else None  # which the steps have reached
        self._adding = True
        self._shared: dict[tuple[Record, ...], tuple[Record, ...]] = {}

    def take(self, entries: Iterable[WireRecord]) -> None:
        for owner, rclass, record in entries:
            name = self._relative(owner)
            if self.is_complete:
                raise TransferError("records follow the closing SOA")
            has_data = record.rdata or may_be_empty(record.type)
            if rclass != IN or not has_data or (record.type == SOA and name):
                raise TransferError(f"a record at {to_text(owner)} is malformed")
            if self.soa is None:
                self._open(record)
            elif record.type == SOA:
                self._turn(record)
            elif self.steps:
                self.steps.append((name, record, self._adding))
            else:
                self._add(name, record)
        if max(len(self.whole or ()), len(self.steps) // 4) > self._max_names:
            raise TransferError(
                f"it has over {self._max_names:,} names; see max_names in [transfers]"
            )
        if len(self._shared) > 10_000:
            self._shared.clear()

    def applied_to(self, held: Mapping[bytes, Sequence[Record]]) -> Names:
        """The records, after the steps, of the names that they touch."""
        nodes = {name: {(r.type, r.rdata): r for r in records} for name, records in held.items()}
        for name, record, added in self.steps:
            if added:
                nodes[name][record.type, record.rdata] = record
            elif not nodes[name].pop((record.type, record.rdata), None):
                raise OutOfStepError(f"our copy lacks a record at {to_text(name + self._origin)}")
        return {name: tuple(sorted(records.values())) for name, records in nodes.items()}

    def _relative(self, owner: bytes) -> bytes:
        name = relative_to(owner, self._origin)
        if name is None:
            raise TransferError(f"{to_text(owner)} is outside the zone")
        return name

    def _open(self, record: Record) -> None:
        if record.type != SOA:
            raise TransferError("the transfer does not begin with the SOA")
        self.soa = record
        if self._serial is not None and not is_after(serial_of(record), self._serial):
            self.is_complete = True

    def _turn(self, soa: Record) -> None:
        assert self.soa
        serial, final = serial_of(soa), serial_of(self.soa)
        if self.whole is not None or self._serial is None or (not self.steps and serial == final):
            if serial != final:
                raise TransferError("the transfer ends with another serial than it began with")
            self._add(b"", self.soa)
            self.is_complete = True
        elif not self._adding:
            self._serial, self._adding = serial, True
            self.steps.append((b"", soa, True))
        elif serial != self._serial:
            raise OutOfStepError(f"a step starts at serial {serial}, not at {self._serial}")
        elif serial == final:
            self.is_complete = True
        else:
            self._adding = False
            self.steps.append((b"", soa, False))

    def _add(self, name: bytes, record: Record) -> None:
        if self.whole is None:
            self.whole = {}
        held = self.whole.get(name, ())
        if len(held) >= _MAX_RECORDS_AT_A_NAME:
            raise TransferError(f"{to_text(name + self._origin)} has too many records")
        node = tuple(sorted({*held, record})) if held else (record,)
        self.whole[name] = self._shared.setdefault(node, node)
