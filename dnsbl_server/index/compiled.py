"""A list read from files, and its image: the bytes that are cached and that workers map.

An image is a cache, not a stored format. One from another version or machine is made again.
"""

import json
import struct
import zlib
from dataclasses import dataclass, field
from typing import Any, Literal

from dnsbl_server.errors import DnsblError
from dnsbl_server.index.packed import Arrays, Buffer, PackedTable
from dnsbl_server.records import Record, Soa

_MAGIC = b"DNSBLIMG"
_LAYOUT = 1  # read in the machine's byte order, so it tells that apart too
_HEAD = struct.Struct("=8sIIQ")  # magic, layout, CRC-32 of all that follows, size of the JSON
_ALIGNMENT = 8


@dataclass(frozen=True)
class Part:
    """One dataset of a list. Only an rbldnsd `combined` file has more than one."""

    kind: Literal["addresses", "names", "acl", "keys", "records"]
    table: PackedTable = field(default_factory=lambda: PackedTable(Arrays()))
    records: tuple[tuple[bytes, Record], ...] = ()  # by relative name; a TTL of 0 takes the zone's
    subzones: tuple[bytes, ...] = (b"",)  # where in the zone it answers
    ttl: int | None = None


@dataclass(frozen=True)
class CompiledList:
    parts: tuple[Part, ...]
    entries: int
    modified: int  # the time of the newest file
    codes: tuple[int, ...] = ()  # those in use
    soa: Soa | None = None  # a TTL of 0 takes the zone's, a serial of 0 takes `modified`
    nameservers: tuple[Record, ...] = ()
    expires: int | None = None  # after which it may not be served
    notes: dict[str, Any] = field(default_factory=dict)  # the compiler's own, as JSON

    def has_expired(self, now: float) -> bool:
        return self.expires is not None and self.expires < now


class ImageError(DnsblError):
    pass


def to_image(compiled: CompiledList) -> bytes:
    description = json.dumps(
        {
            **vars(compiled),
            "parts": [
                {**vars(part), "table": [memoryview(array).nbytes for array in part.table.arrays]}
                for part in compiled.parts
            ],
        },
        default=bytes.hex,
    ).encode()
    pieces: list[Buffer] = []
    for piece in (description, *(array for part in compiled.parts for array in part.table.arrays)):
        pieces += [piece, bytes(-memoryview(piece).nbytes % _ALIGNMENT)]
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return b"".join([_HEAD.pack(_MAGIC, _LAYOUT, checksum, len(description)), *pieces])


def from_image(image: Buffer, *, verify: bool = True) -> CompiledList:
    """The tables are views of `image`, not copies."""
    view = memoryview(image)
    magic, layout, checksum, size = _HEAD.unpack(bytes(view[: _HEAD.size]).ljust(_HEAD.size))
    if (magic, layout) != (_MAGIC, _LAYOUT):
        raise ImageError("not a list compiled by this version")
    offset = _HEAD.size
    if verify and (zlib.crc32(view[offset:]) != checksum or size > len(view) - offset):
        raise ImageError("the compiled list is damaged")

    def take(length: int) -> memoryview:
        nonlocal offset
        start, offset = offset, offset + length + -length % _ALIGNMENT
        return view[start : start + length]

    try:
        fields = json.loads(bytes(take(size)))
    except ValueError:
        raise ImageError("the compiled list is damaged") from None
    parts = tuple(
        Part(
            part["kind"],
            PackedTable(Arrays(*map(take, part["table"]))),
            tuple((bytes.fromhex(name), _record(record)) for name, record in part["records"]),
            tuple(map(bytes.fromhex, part["subzones"])),
            part["ttl"],
        )
        for part in fields["parts"]
    )
    soa = fields["soa"]
    return CompiledList(
        parts,
        fields["entries"],
        fields["modified"],
        tuple(fields["codes"]),
        soa and Soa(soa[0], bytes.fromhex(soa[1]), bytes.fromhex(soa[2]), *soa[3:]),
        tuple(map(_record, fields["nameservers"])),
        fields["expires"],
        fields["notes"],
    )


def _record(fields: list[Any]) -> Record:
    return Record(fields[0], fields[1], bytes.fromhex(fields[2]))
