"""Fuzzes the reader of Ethernet frames that AF_XDP feeds. Takes libFuzzer's arguments."""

import random
import sys
import tempfile
from pathlib import Path

import atheris

from dnsbl_server.native._engine import answer_frame
from tests.support.frames import checksum, frame
from tests.support.zone_tables import NOW, engine_for, random_query, random_zone_table

RNG = random.Random(1)
ENGINE = engine_for(random_zone_table(RNG))


def with_sums(data):
    """The same frame with checksums that pass, so that the fuzzer gets beyond them."""
    mended = bytearray(data)
    if data[12:14] == b"\x08\x00" and len(data) >= 42:
        mended[24:26] = checksum(data[14:24] + data[26:34]).to_bytes(2)
        mended[40:42] = bytes(2)
    elif len(data) >= 62:
        mended[60:62] = (checksum(data[22:54] + b"\0\x11" + data[58:60]) ^ 0xFFFF).to_bytes(2)
    return bytes(mended)


def check(data):
    for one in (data, with_sums(data)):
        if reply := answer_frame(ENGINE, one, NOW):
            udp, size = (34, 4) if one[12:14] == b"\x08\x00" else (54, 16)
            client = one[udp - 2 * size : udp - size]
            query = one[udp + 8 : udp + int.from_bytes(one[udp + 4 : udp + 6])]
            assert reply[udp + 8 :] == ENGINE.answer(query, client, NOW, False)
            assert not checksum(b"\0\x11" + reply[udp + 4 : udp + 6] + reply[udp - 2 * size :])


if __name__ == "__main__":
    corpus = Path(tempfile.mkdtemp())
    for number in range(100):
        ends = ("192.0.2.1", "192.0.2.53") if number % 2 else ("2001:db8::1", "2001:db8::53")
        (corpus / str(number)).write_bytes(frame(*ends, random_query(RNG)))
    atheris.Setup([*sys.argv, str(corpus)], atheris.instrument_func(check))
    atheris.Fuzz()
