"""DNS records as the server keeps them: type, TTL and uncompressed wire data."""

import struct
from typing import NamedTuple

from dnsbl_server.names import split_labels
from dnsbl_server.targets import Network

A, NS, CNAME, SOA, MX, TXT, AAAA = 1, 2, 5, 6, 15, 16, 28
MAX_STRING_BYTES = 255
_SOA_NUMBERS = struct.Struct("!5I")


class Record(NamedTuple):
    type: int
    ttl: int
    rdata: bytes


class Soa(NamedTuple):
    """Names are in the wire form of names.py."""

    ttl: int
    primary: bytes
    contact: bytes
    serial: int
    refresh: int
    retry: int
    expire: int
    minimum: int

    def record(self) -> Record:
        names = self.primary + b"\0" + self.contact + b"\0"
        return Record(SOA, self.ttl, names + _SOA_NUMBERS.pack(self.serial % 2**32, *self[4:]))


def negative_ttl(soa: Record) -> int:
    """RFC 2308 section 3: the lesser of the SOA's own TTL and its last field."""
    return min(soa.ttl, int.from_bytes(soa.rdata[-4:]))


def address_record(address: Network, ttl: int) -> Record:
    return Record(A if address.version == 4 else AAAA, ttl, address.packed)


def ns_record(host: bytes, ttl: int) -> Record:
    return Record(NS, ttl, host + b"\0")


def txt_record(text: bytes, ttl: int) -> Record:
    """Text of any length, as strings of at most 255 bytes."""
    starts = range(0, len(text) or 1, MAX_STRING_BYTES)
    strings = (text[start : start + MAX_STRING_BYTES] for start in starts)
    return Record(TXT, ttl, b"".join(bytes([len(string)]) + string for string in strings))


def txt_text(record: Record) -> bytes:
    """The strings of a TXT record, joined."""
    return b"".join(split_labels(record.rdata))  # strings are written as labels are
