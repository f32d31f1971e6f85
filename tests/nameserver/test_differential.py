"""The C engine and the Python responder give the same bytes."""

import random
from collections import Counter

import dns.message
import pytest

from dnsbl_server.nameserver.relay import framed
from dnsbl_server.nameserver.responder import respond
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
