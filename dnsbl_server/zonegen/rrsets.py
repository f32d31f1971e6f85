"""The records at one name, packed into bytes that can be compared and stored."""

import struct
from collections.abc import Iterable
from functools import lru_cache

from dnsbl_server.index.protocol import SUBJECT
from dnsbl_server.index.zone import Answer
from dnsbl_server.model import MAX_REASON_BYTES
from dnsbl_server.records import A, Record, txt_record

Content = bytes  # empty for no records

_HEAD = struct.Struct("!HIH")  # type, TTL, length
_HINFO = 13
# Not a DNS type: a TXT that quotes the address. Its data is the text, then the link.
_QUOTING = 0


def pack(records: Iterable[Record]) -> Content:
    """Without duplicates, and with one TTL for each type (RFC 2181 section 5)."""
    ordered = sorted(records)
    ttls = {record.type: record.ttl for record in reversed(ordered)}
    unique = sorted({(record.type, record.rdata) for record in ordered})
    return b"".join(_HEAD.pack(kind, ttls[kind], len(data)) + data for kind, data in unique)


# Makes a name exist, and so keeps a wildcard from it, without giving it an A or a TXT.
FENCE = pack([Record(_HINFO, 300, b"\x0anot listed\0")])


def of_answers(answers: Iterable[Answer], link: bytes) -> Content:
    return _of_answers(tuple([(one.code, one.text, one.ttl) for one in answers]), link)


@lru_cache(maxsize=4096)
def _of_answers(answers: tuple[tuple[int, bytes, int], ...], link: bytes) -> Content:
    quoting = SUBJECT in link or any(SUBJECT in text for _, text, _ in answers)
    records = [Record(A, ttl, code.to_bytes(4)) for code, _, ttl in answers]
    for _, text, ttl in answers:
        if text and quoting:
            records.append(Record(_QUOTING, ttl, len(text).to_bytes(2) + text + link))
        elif text:
            records.append(txt_record(text[:MAX_REASON_BYTES] + link, ttl))
    return pack(records)


def quotes_subject(content: Content) -> bool:
    return content.startswith(b"\0\0")  # such records sort first


@lru_cache(maxsize=4096)
def unpack(content: Content, subject: bytes = b"") -> tuple[Record, ...]:
    records, offset = [], 0
    while offset < len(content):
        kind, ttl, length = _HEAD.unpack_from(content, offset)
        offset += _HEAD.size + length
        data = content[offset - length : offset]
        if kind == _QUOTING:
            end = 2 + int.from_bytes(data[:2])
            text = data[2:end].replace(SUBJECT, subject)[:MAX_REASON_BYTES]
            records.append(txt_record(text + data[end:].replace(SUBJECT, subject), ttl))
        else:
            records.append(Record(kind, ttl, data))
    return tuple(sorted(set(records)))
