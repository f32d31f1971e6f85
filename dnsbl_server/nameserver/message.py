"""Reads a query and writes a reply with dnslib (RFC 1035 section 4.1, RFC 6891)."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dnslib
from dnslib import OPCODE, QTYPE, RCODE

from dnsbl_server.names import MAX_WIRE_LENGTH, join_labels, split_labels
from dnsbl_server.records import Record

HEADER_BYTES = 12
BADVERS = 16
PLAIN_UDP_BYTES = 512
MAX_UDP_BYTES = 1232  # fits any IPv6 path unfragmented
MAX_TCP_BYTES = 65535
MAX_RECORDS = 8
_DO = 0x8000
_POINTER = 0xC0


class Edns(NamedTuple):
    size: int
    version: int
    dnssec_ok: bool


@dataclass
class Query:
    """As much of a message as could be read."""

    header: dnslib.DNSHeader
    question: dnslib.DNSQuestion | None = None
    edns: Edns | None = None
    signed: bool = False
    has_records: bool = False  # in the answer or authority section
    malformed: bool = False

    @property
    def name(self) -> bytes:
        return join_labels(self.question.qname.label) if self.question else b""


class Owned(NamedTuple):
    """A record whose owner is `prefix` followed by the last `depth` labels of the question."""

    record: Record
    depth: int
    prefix: bytes = b""


@dataclass
class Reply:
    rcode: int
    answer: Sequence[Owned] = ()
    authority: Sequence[Owned] = ()
    # What is left out, without truncation, when there is no room.
    optional_authority: Sequence[Owned] = ()
    glue: Sequence[Owned] = ()


class _Buffer(dnslib.DNSBuffer):  # type: ignore[misc]
    offset: int

    def decode_name(self, last: int = -1) -> dnslib.DNSLabel:
        """dnslib's own refuses labels that are not UTF-8, and recurses on pointers."""
        labels: list[bytes] = []
        size, resume, floor = 0, None, self.offset
        while length := self.get(1)[0]:
            if length >= _POINTER:
                target = (length - _POINTER) << 8 | self.get(1)[0]
                size += resume is not None  # bounds a chain of bare pointers
                if not HEADER_BYTES <= target < floor:
                    raise ValueError("a pointer must lead back to an earlier name")
                resume, floor, self.offset = resume or self.offset, target, target
            else:
                size += 1 + length
                labels.append(bytes(self.get(length)))
            if size > MAX_WIRE_LENGTH or 63 < length < _POINTER:
                raise ValueError("the name or a label is too long")
        self.offset = resume or self.offset
        return dnslib.DNSLabel(labels)


def parse_query(packet: bytes) -> Query | None:
    """None for what gets no reply at all: a scrap, or a reply."""
    if len(packet) < HEADER_BYTES:
        return None
    buffer = _Buffer(packet)
    query = Query(dnslib.DNSHeader.parse(buffer))
    if query.header.qr:
        return None
    try:
        _read_sections(query, buffer)
    except (dnslib.DNSError, dnslib.BufferError, ValueError, struct.error):
        query.malformed = True
    return query


def _read_sections(query: Query, buffer: _Buffer) -> None:
    header = query.header
    if header.q > 1:
        raise ValueError("RFC 9619")
    if header.q:
        query.question = dnslib.DNSQuestion.parse(buffer)
    query.has_records = bool(header.a or header.auth)
    records = header.a + header.auth + header.ar
    if records > MAX_RECORDS:
        if header.opcode == OPCODE.UPDATE:
            return  # it is for the transfer process to read
        raise ValueError("no query needs so many records")
    for position in range(records):
        # RR.parse would interpret the data, and fails on the empty records of an UPDATE.
        owner = buffer.decode_name()
        rtype, rclass, ttl, length = buffer.unpack("!HHIH")
        data = buffer.get(length)
        query.signed |= rtype == QTYPE.TSIG
        if rtype == QTYPE.OPT:
            repeated, query.edns = query.edns, Edns(rclass, ttl >> 16 & 0xFF, bool(ttl & _DO))
            if repeated or owner.label or position < header.a + header.auth:
                raise ValueError("RFC 6891 section 6.1.1")
            offset = 0
            while offset + 4 <= length:
                offset += 4 + int.from_bytes(data[offset + 2 : offset + 4])
            if offset != length and not query.edns.version:
                raise ValueError("an option is cut short")
    if buffer.remaining():
        raise ValueError("bytes after the last record")


def pack_reply(query: Query, reply: Reply, *, tcp: bool) -> bytes:
    """The reply in as much detail as the client has room for."""
    limit = MAX_TCP_BYTES if tcp else PLAIN_UDP_BYTES
    if query.edns and not tcp:
        limit = min(max(query.edns.size, PLAIN_UDP_BYTES), MAX_UDP_BYTES)
    for sections in (
        (reply.answer, [*reply.authority, *reply.optional_authority], reply.glue),
        (reply.answer, reply.authority, ()),
    ):
        if len(packet := _pack(query, reply.rcode, sections, truncated=False)) <= limit:
            return packet
    return _pack(query, reply.rcode, ((), (), ()), truncated=True)


def _pack(query: Query, rcode: int, sections: Sequence[Sequence[Owned]], truncated: bool) -> bytes:
    """Not DNSRecord.reply(), which sets RA, echoes AD and drops the OPT record."""
    asked, question, edns = query.header, query.question, query.edns
    header = dnslib.DNSHeader(
        id=asked.id,
        bitmap=0,
        q=int(question is not None),
        a=len(sections[0]),
        auth=len(sections[1]),
        ar=len(sections[2]) + (edns is not None),
        qr=1,
        opcode=asked.opcode,
        aa=int(rcode in (RCODE.NOERROR, RCODE.NXDOMAIN)),
        tc=int(truncated),
        rd=asked.rd if asked.opcode == OPCODE.QUERY else 0,
        cd=asked.cd if asked.opcode == OPCODE.QUERY else 0,
        rcode=rcode & 0xF,
    )
    buffer = dnslib.DNSBuffer()
    header.pack(buffer)
    if question:
        question.pack(buffer)
        labels, names = question.qname.label, dict(buffer.names)
        rclass = question.qclass if question.qclass == dnslib.CLASS.CH else dnslib.CLASS.IN
        for (rtype, ttl, rdata), depth, prefix in (owned for part in sections for owned in part):
            owner = dnslib.DNSLabel((*split_labels(prefix), *labels[len(labels) - depth :]))
            dnslib.RR(owner, rtype, rclass, ttl, dnslib.RD(rdata)).pack(buffer)
            buffer.names = dict(names)  # pointers lead only into the question
    if edns:
        flags = rcode >> 4 << 24 | (_DO if edns.dnssec_ok else 0)
        dnslib.RR(dnslib.DNSLabel(()), QTYPE.OPT, MAX_UDP_BYTES, flags, []).pack(buffer)
    return bytes(buffer.data)
