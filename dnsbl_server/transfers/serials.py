"""Serial numbers (RFC 1982). Ours follow the clock, and run ahead of it when changes come fast."""

from dnsbl_server.records import Record
from dnsbl_server.times import WEEK

_SPACE = 2**32
# With a serial this far ahead, a zone gets one new serial a second. So the clock alone gives a
# serial that is past all earlier ones, when the record of them has been lost.
MAX_LEAD = WEEK


def is_after(serial: int, other: int) -> bool:
    return 0 < (serial - other) % _SPACE < _SPACE // 2


def latest(first: int, *others: int) -> int:
    for serial in others:
        first = serial if is_after(serial, first) else first
    return first % _SPACE


def serial_of(soa: Record) -> int:
    return int.from_bytes(soa.rdata[-20:-16])


def with_serial(soa: Record, serial: int) -> Record:
    return soa._replace(rdata=soa.rdata[:-20] + serial.to_bytes(4) + soa.rdata[-16:])
