"""The bounds on what one odd packet can cost."""

import asyncio
import struct
import time
from pathlib import Path

import dns.message
import dns.rcode
import pytest

from dnsbl_server.config import Config
from dnsbl_server.config.zones import ZoneSettings
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.protocol import FOREVER
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.nameserver import budget
from dnsbl_server.nameserver.message import parse_query
from dnsbl_server.nameserver.responder import respond
from dnsbl_server.targets import parse_network
from tests.support.zone_tables import CLIENTS, NOW


def rcode_of(name, listed, allowed=(), zones=("bl.test",)):
    mirror = Mirror({"local": LiveList(), "allow": LiveList()})
    for live, networks in zip(mirror.lists.values(), (listed, allowed), strict=True):
        live.add([(parse_network(text).key, 0x7F000002, b"", None, FOREVER) for text in networks])
    plan = Plan(Config(path=Path(), zones=dict.fromkeys(zones, ZoneSettings())))
    query = dns.message.make_query(name, "A").to_wire()
    response = respond(build_zone_table(plan, mirror, NOW), query, CLIENTS[0], NOW, tcp=False)
    return dns.rcode.to_text(response.rcode)


HOSTS = [f"11.0.{n >> 7}.{n % 128 * 2}" for n in range(3000)]
TILES = [f"11.0.{n >> 4}.{n % 16 * 16}/28" for n in range(4096)]


@pytest.mark.parametrize(
    ("name", "listed", "allowed", "expected"),
    [
        ("*.11", HOSTS, [], "NXDOMAIN"),
        ("*.11", [*HOSTS, "11.0.0.0/8"], [], "NOERROR"),
        ("*.11", [*HOSTS, "11.0.0.0/8"], ["11.9.9.9"], "NXDOMAIN"),
        ("*.7.0.11", TILES, [], "NOERROR"),
        ("*.0.11", TILES, [], "SERVFAIL"),
    ],
)
def test_a_literal_wildcard_over_a_crowded_block(name, listed, allowed, expected):
    assert rcode_of(f"{name}.bl.test", listed, allowed) == expected


def test_a_name_on_the_way_to_an_inner_zone_exists():
    zones = ("bl.test", "v4.lists.bl.test")
    assert rcode_of("lists.bl.test", [], zones=zones) == "NOERROR"
    assert rcode_of("other.bl.test", [], zones=zones) == "NXDOMAIN"


@pytest.mark.parametrize(("questions", "records"), [(2, 0), (1, 9)])
def test_a_query_with_many_parts_is_not_read(questions, records):
    header = struct.pack("!6H", 1, 0, questions, 0, 0, records)
    packet = header + b"\0\0\1\0\1" * questions + b"\0\0\1\0\1\0\0\0\0\0\0" * records
    assert parse_query(packet).malformed


def test_jobs_that_come_one_at_a_time_are_held_to_their_share(monkeypatch):
    clock = [0.0]

    class Loop:
        def call_later(self, pause, job):
            self.next = pause, job

    def job():
        clock[0] += 0.01

    loop = Loop()
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(asyncio, "get_running_loop", lambda: loop)
    slow = budget.Budget()
    for _ in range(1000):
        slow.submit(job)
        clock[0] += loop.next[0]
        loop.next[1]()
    assert 10 / clock[0] == pytest.approx(budget.SHARE, rel=0.02)
