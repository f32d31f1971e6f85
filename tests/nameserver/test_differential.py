"""The C engine and the Python responder give the same bytes."""

import random
import struct
from collections import Counter
from pathlib import Path

import dns.message
import pytest

from dnsbl_server.config import Config
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.config.zones import ZoneSettings
from dnsbl_server.index.compiled import CompiledList, Part
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.packed import small_table
from dnsbl_server.index.plan import Plan, ServerMode
from dnsbl_server.index.protocol import Hit
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.nameserver.relay import framed
from dnsbl_server.nameserver.responder import respond
from dnsbl_server.targets import Network
from tests.support.zone_tables import CLIENTS, NOW, engine_for, random_query, random_zone_table


@pytest.mark.parametrize("seed", range(12))
def test_ordinary_queries_all_take_the_fast_path_and_get_the_same_reply(seed):
    rng = random.Random(seed)
    zone_table = random_zone_table(rng)
    engine, outcomes = engine_for(zone_table), Counter()
    for _ in range(1500):
        query, tcp = random_query(rng), rng.random() < 0.2
        client = rng.choice(CLIENTS if rng.random() < 0.3 else CLIENTS[5:7])
        expected = respond(zone_table, query, client, NOW, tcp=tcp).packet or b""
        assert engine.answer(query, client.packed, NOW, tcp) == expected, query
        if expected:
            outcomes[expected[3] & 0xF, expected[7] > 0] += 1
    assert set(outcomes) == {(0, True), (0, False), (2, False), (3, False), (5, False)}


@pytest.mark.parametrize("seed", range(4))
def test_damaged_queries_get_the_same_well_formed_reply_or_go_to_python(seed):
    rng = random.Random(seed)
    zone_table = random_zone_table(rng)
    engine, declined = engine_for(zone_table), 0
    for _ in range(2000):
        query = bytearray(random_query(rng))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(query) or 1)
            query[at : at + rng.choice([0, 1, 1, 1, 300])] = rng.choice([b"", rng.randbytes(1)])
        expected = respond(zone_table, bytes(query), CLIENTS[5], NOW, tcp=False).packet
        actual = engine.answer(bytes(query), CLIENTS[5].packed, NOW, False)
        declined += actual is None
        assert actual in (None, expected or b"")
        if expected and expected[2] & 0x78 == 0:
            assert dns.message.from_wire(expected).id == int.from_bytes(query[:2])
    assert 200 < declined < 1800


def test_a_stream_is_answered_up_to_an_unfinished_query():
    rng = random.Random(1)
    engine, client = engine_for(random_zone_table(rng)), CLIENTS[5].packed
    queries = [random_query(rng) for _ in range(10)]
    whole = b"".join(map(framed, queries))
    taken, replies = engine.answer_stream(bytearray(whole + framed(queries[0])[:-1]), client)
    assert taken == len(whole)
    for query in queries:
        size = int.from_bytes(replies[:2])
        assert replies[2:4] == query[:2]
        replies = replies[2 + size :]
    assert not replies


def test_every_byte_of_a_name_is_read_alike():
    """The engine folds case and reads nibbles several bytes at a time."""
    quoting = (Hit(0x7F000002, b"\0"),)
    table = small_table(
        {Network(6, 0, 0): quoting}, {b"\1" + x: quoting for x in (b"@", b"a", b"z", b"{")}
    )
    files = {"f": CompiledList((Part("names", table), Part("addresses", table)), 1, NOW)}
    config = Config(
        path=Path(),
        zones={"example": ZoneSettings(lists=("f",))},
        lists={"f": ListSettings(files=(Path("unread"),))},
    )
    zone_table = build_zone_table(Plan(config, files, ServerMode(uses_database=False)), Mirror(), 0)
    engine = engine_for(zone_table)
    for byte in (bytes([value]) for value in range(256)):
        for name in (b"\1" + byte + b"\0012" * 31, b"\0012" * 31 + b"\1" + byte, b"\1" + byte):
            query = struct.pack("!6H", 1, 0, 1, 0, 0, 0) + name + b"\7EXAMPLE\0\0\x10\0\1"
            expected = respond(zone_table, query, CLIENTS[0], NOW, tcp=False).packet
            assert engine.answer(query, CLIENTS[0].packed, NOW, False) == expected
