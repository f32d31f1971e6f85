"""Fuzzes the C engine against the Python responder. Takes libFuzzer's arguments."""

import random
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["dnsbl_server.nameserver.message"]):
    from dnsbl_server.nameserver.responder import respond

from dnsbl_server.index.packed import Arrays
from dnsbl_server.index.zone import ZoneTable
from tests.support.zone_tables import CLIENTS, NOW, engine_for, random_query, random_zone_table

RNG = random.Random(1)
SERVERS = [(table, engine_for(table)) for table in (random_zone_table(RNG) for _ in range(4))]
assert any(zone.keys for table, _ in SERVERS for zone in table.zones.values())


def damaged_engine():
    """Tables full of noise may give wrong answers, but must not lead outside their memory."""
    zones = random_zone_table(RNG).zones
    for zone in zones.values():
        for source in (*zone.address_sources, *zone.name_sources):
            if hasattr(table := source.lists[0], "arrays"):
                table.arrays = Arrays(*(bytes(map(flip, bytes(array))) for array in table.arrays))
    return engine_for(ZoneTable(zones))


def flip(byte):
    return RNG.getrandbits(8) if RNG.random() < (0.2 if byte else 0.01) else byte


DAMAGED = damaged_engine()


def check(data):
    if not data:
        return
    client, tcp, packet = CLIENTS[data[0] % len(CLIENTS)], data[0] > 127, data[1:]
    zone_table, engine = SERVERS[data[0] % len(SERVERS)]
    expected = respond(zone_table, packet, client, NOW, tcp=tcp).packet or b""
    assert engine.answer(packet, client.packed, NOW, tcp) in (None, expected)
    engine.answer_stream(bytearray(packet), client.packed)
    DAMAGED.answer(packet, client.packed, NOW, tcp)


if __name__ == "__main__":
    corpus = Path(tempfile.mkdtemp())
    for number in range(300):
        (corpus / str(number)).write_bytes(RNG.randbytes(1) + random_query(RNG))
    atheris.Setup([*sys.argv, str(corpus)], check)
    atheris.Fuzz()
