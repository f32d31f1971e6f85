"""Reads and writes the messages of transfers and updates (RFC 1035 section 4.1), and SOA serials.

dnspython's messages cost some twenty times as much for each record, and a transfer has millions.
It still reads the data of every type that may hold a compressed name.
"""

import struct
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import dns.exception
import dns.name
import dns.rdata
from dns.flags import CD, DO, QR, RD, TC
from dns.rdataclass import IN, RdataClass
from dns.rdatatype import OPT, TSIG, RdataType

from dnsbl_server.errors import DnsblError
from dnsbl_server.names import MAX_WIRE_LENGTH
from dnsbl_server.nameserver.message import HEADER_BYTES, MAX_UDP_BYTES
from dnsbl_server.records import AAAA, TXT, A, Record

HEADER = struct.Struct("!6H")
OPCODE_BITS = 0x7800
_FIXED = struct.Struct("!HHIH")  # type, class, TTL, length
_POINTER = 0xC000
_SERIALS = 2**32
_ADDRESS_BYTES = {A: 4, AAAA: 16}
# A pointer reaches no further.
MAX_TRANSFER_MESSAGE = 0x3FFF


class MalformedError(DnsblError):
    pass


class WireRecord(NamedTuple):
    """A record in a message. The owner is a whole name, in the form of names.py."""

    owner: bytes
    rclass: int
    record: Record


class Message(NamedTuple):
    packet: bytes
    id: int
    flags: int
    question: WireRecord | None  # the zone, in an update; its record has only a type
    question_end: int
    answer: list[WireRecord]  # the prerequisites, in an update
    authority: list[WireRecord]  # the changes, in an update
    opt: WireRecord | None
    signature: WireRecord | None
    signature_start: int

    @property
    def opcode(self) -> int:
        return (self.flags & OPCODE_BITS) >> 11

    @property
    def rcode(self) -> int:
        return self.flags & 0xF

    @property
    def edns_version(self) -> int:
        return self.opt.record.ttl >> 16 & 0xFF if self.opt else 0

    @property
    def unsigned(self) -> bytes:
        if not self.signature:
            return self.packet
        return with_additional(self.packet[: self.signature_start], -1)


def parse(packet: bytes) -> Message:
    try:
        return _parse(packet)
    except (IndexError, struct.error):
        raise MalformedError("a message is cut short") from None
    except (dns.exception.DNSException, ValueError) as error:
        raise MalformedError(f"a message is malformed: {error}") from None


def _parse(packet: bytes) -> Message:
    number, flags, questions, answers, authorities, additionals = HEADER.unpack_from(packet)
    known: dict[int, bytes] = {}
    offset, question = HEADER_BYTES, None
    if questions > 1:
        raise ValueError("it has several questions")
    if questions:
        name, offset = _name(packet, offset, known)
        kind, rclass = struct.unpack_from("!HH", packet, offset)
        question, offset = WireRecord(name, rclass, Record(kind, 0, b"")), offset + 4
    question_end, start, entries = offset, offset, []
    for _ in range(answers + authorities + additionals):
        start = offset
        name, offset = _name(packet, offset, known)
        kind, rclass, ttl, length = _FIXED.unpack_from(packet, offset)
        offset += _FIXED.size + length
        if kind == TSIG and (not additionals or offset != len(packet)):
            raise ValueError("the signature is not its last record")
        data = _data(packet, kind, rclass, offset - length, length) if length else b""
        if ttl >> 31 and kind != OPT:  # RFC 2181 section 8; an OPT has flags there
            ttl = 0
        entries.append(WireRecord(name, rclass, Record(kind, ttl, data)))
    if offset != len(packet):
        raise ValueError("its length is not that of its records")
    extra = {entry.record.type: entry for entry in entries[answers + authorities :]}
    sections = entries[:answers], entries[answers : answers + authorities]
    return Message(
        packet,
        number,
        flags,
        question,
        question_end,
        *sections,
        extra.get(OPT),
        extra.get(TSIG),
        start,
    )


def _name(packet: bytes, start: int, known: dict[int, bytes]) -> tuple[bytes, int]:
    offset = start
    while 0 < (length := packet[offset]) < 64:
        offset += 1 + length
    name = packet[start:offset].lower()  # no length is the code of a capital
    if length:
        target = (length << 8 | packet[offset + 1]) - _POINTER
        if not HEADER_BYTES <= target < start:
            raise ValueError("a pointer must lead back to an earlier name")
        if target not in known:
            known[target] = dns.name.from_wire(packet, target)[0].to_digestable()[:-1]
        name += known[target]
    if len(name) > MAX_WIRE_LENGTH:
        raise ValueError("a name is too long")
    known[start] = name
    return name, offset + (2 if length else 1)


def _data(packet: bytes, kind: int, rclass: int, start: int, length: int) -> bytes:
    data = packet[start : start + length]
    if kind == OPT or _ADDRESS_BYTES.get(kind) == length or (kind == TXT and data[0] == length - 1):
        return data
    family = RdataClass.make(rclass) if kind == TSIG else IN
    return dns.rdata.from_wire(family, RdataType.make(kind), packet, start, length).to_digestable()


def may_be_empty(kind: int) -> bool:
    """So for NULL, APL and every unknown type (RFC 3597), but not for an A or an SOA."""
    try:
        dns.rdata.from_wire(IN, RdataType.make(kind), b"", 0, 0)
    except (dns.exception.DNSException, ValueError):
        return False
    return True


def with_additional(packet: bytes, more: int) -> bytes:
    """Changes the count of additional records."""
    return packet[:10] + (int.from_bytes(packet[10:12]) + more).to_bytes(2) + packet[12:]


def record_bytes(record: Record, rclass: int = IN) -> bytes:
    """All of a record but its owner."""
    return _FIXED.pack(record.type, rclass, record.ttl, len(record.rdata)) + record.rdata


_cached_record_bytes = lru_cache(maxsize=4096)(record_bytes)


def request(
    number: int, flags: int, zone: bytes, kind: int, soa: Record | None = None, *, section: int = 0
) -> bytes:
    """A question about a zone, with its SOA in the answer (0) or authority (1) section."""
    counts = [int(soa is not None and section == place) for place in (0, 1)]
    packet = HEADER.pack(number, flags, 1, *counts, 0) + zone + struct.pack("!BHH", 0, kind, IN)
    return packet + (_POINTER | HEADER_BYTES).to_bytes(2) + record_bytes(soa) if soa else packet


class Response:
    """A reply that is filled with records of the zone that the question names."""

    def __init__(self, query: Message, rcode: int = 0, flags: int = 0) -> None:
        self._query = query
        echoed = OPCODE_BITS | RD | (0 if query.opcode else CD)
        self._flags = QR | query.flags & echoed | flags | rcode & 0xF
        self._opt = b""
        if query.opt:  # it carries the high bits of the rcode, and echoes DO (RFC 3225)
            edns_flags = rcode >> 4 << 24 | query.opt.record.ttl & DO
            self._opt = b"\0" + _FIXED.pack(OPT, MAX_UDP_BYTES, edns_flags, 0)
        self._body = bytearray(query.packet[: query.question_end])
        self._count = 0

    @property
    def is_full(self) -> bool:
        return len(self._body) > MAX_TRANSFER_MESSAGE

    def add(self, name: bytes, records: Iterable[Record]) -> None:
        """`name` is relative. Not for a reply that is full."""
        body = self._body
        owner, again = name + b"\xc0\x0c", (_POINTER | len(body)).to_bytes(2)
        for record in records:
            body += owner + _cached_record_bytes(record)
            owner = again if name else owner
            self._count += 1

    def packet(self) -> bytes:
        query, edns = self._query, bool(self._opt)
        head = HEADER.pack(query.id, self._flags, bool(query.question), self._count, 0, edns)
        return head + self._body[HEADER_BYTES:] + self._opt


def truncated(query: Message, reply: bytes) -> bytes:
    return Response(query, flags=int.from_bytes(reply[2:4]) | TC).packet()


def is_after(serial: int, other: int) -> bool:
    """Serial numbers wrap around (RFC 1982)."""
    return 0 < (serial - other) % _SERIALS < _SERIALS // 2


def latest(first: int, *others: int) -> int:
    for serial in others:
        first = serial if is_after(serial, first) else first
    return first % _SERIALS


def serial_of(soa: Record) -> int:
    return int.from_bytes(soa.rdata[-20:-16])


def with_serial(soa: Record, serial: int) -> Record:
    return soa._replace(rdata=soa.rdata[:-20] + serial.to_bytes(4) + soa.rdata[-16:])
