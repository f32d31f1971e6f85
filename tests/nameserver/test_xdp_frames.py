"""A query in a frame gets the socket path's reply, in a frame with right checksums."""

import random

import pytest

from dnsbl_server.native._engine import answer_frame
from tests.support.frames import frame, reply_frame
from tests.support.zone_tables import CLIENTS, NOW, engine_for, random_query, random_zone_table

SERVERS = {4: "192.0.2.53", 6: "2001:db8::53"}


@pytest.mark.parametrize("seed", range(4))
def test_the_reply_is_that_of_a_socket(seed):
    rng = random.Random(seed)
    engine, sizes = engine_for(random_zone_table(rng)), set()
    for _ in range(500):
        query, client, ports = random_query(rng), rng.choice(CLIENTS), (rng.randrange(1, 65536), 53)
        ends = str(client), SERVERS[client.version]
        sent = frame(*ends, query, ports, offload=rng.random() < 0.3) + bytes(rng.randrange(5))
        reply = engine.answer(query, client.packed, NOW, False)
        assert answer_frame(engine, sent, NOW) == (reply and reply_frame(*ends, reply, ports))
        sizes.add((client.version, len(reply or b"") % 4))
    assert len(sizes) == 8


@pytest.mark.parametrize("client", ["198.51.100.1", "2001:db8::1"])
def test_a_damaged_or_short_frame_gets_no_reply(client):
    engine, query = (
        engine_for(random_zone_table(random.Random(1))),
        bytes.fromhex("12340000000100000000000001610000010001"),
    )
    whole = frame(client, SERVERS[6 if ":" in client else 4], query)
    assert answer_frame(engine, whole, NOW)
    # No checksum covers the MAC addresses, or IPv6's traffic class, flow label and hop limit.
    uncovered = {*range(12), *((14, 15, 16, 17, 21) if ":" in client else ())}
    for at in range(len(whole)):
        assert answer_frame(engine, whole[:at], NOW) == b""
        damaged = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        assert bool(answer_frame(engine, damaged, NOW)) == (at in uncovered), at
