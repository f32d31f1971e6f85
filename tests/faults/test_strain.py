"""Kills, floods, a clock that steps, and a soak."""

import asyncio
import gc
import os
import random
import signal
import socket
import sys
import threading
import time
from pathlib import Path

import dns.message
import pytest

from dnsbl_server.config import load_config
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.tracker import ZoneTracker
from dnsbl_server.model import LOCAL, Change, Listing
from dnsbl_server.names import to_wire
from dnsbl_server.store import listings
from dnsbl_server.targets import Network, parse_address
from tests.support import zone_tables
from tests.support.processes import children_of
from tests.support.site import ZONE, query_name

LISTED = ["127.0.0.2"]


def test_kill_9_of_the_server_or_a_worker_at_random_moments_loses_nothing(site):
    rng = random.Random(1)
    for number in range(1, 5):
        site.run("report", f"192.0.2.{number}")
        server = site.start("serve")
        time.sleep(rng.uniform(0, 1.5))
        server.kill()
    server = site.serve()
    for number in range(5, 8):
        report = site.start("report", f"192.0.2.{number}")
        time.sleep(rng.uniform(0, 0.5))
        os.kill(*children_of(server.pid), signal.SIGKILL)
        assert report.popen.wait() == 0
        server.wait_for_log("starting another", number - 4)
        site.wait_for(f"192.0.2.{number}", LISTED)
    assert [site.lookup(f"192.0.2.{number}") for number in range(1, 9)] == [*[LISTED] * 7, []]


def test_ordinary_queries_are_answered_during_a_flood_of_odd_packets(site):
    site.serve()
    odd = dns.message.make_query(ZONE, "A", use_edns=1).to_wire()

    def flood():
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            for _ in range(300):
                for _ in range(50):
                    sock.sendto(odd, ("127.0.0.1", site.port))
                # Waiting for each reply keeps the socket buffer from overflowing.
                assert site.lookup("127.0.0.2") == LISTED
                answered.append(True)

    answered = []
    (flooder := threading.Thread(target=flood)).start()
    assert site.ask(ZONE, use_edns=1, tcp=True).rcode() == dns.rcode.BADVERS
    flooder.join()
    assert len(answered) == 300


def test_the_clock_stepping_forward_and_back_neither_loses_nor_revives_a_listing(site, monkeypatch):
    site.run("report", "192.0.2.1", "192.0.2.2", "--for", "1h")
    site.run("delist", "192.0.2.2")
    start = time.time()

    async def listed_at(tracker, offset):
        monkeypatch.setattr(time, "time", lambda: start + offset)
        while not tracker.mirror.position or tracker.mirror.position.time != int(start + offset):
            await asyncio.sleep(0.01)
        zone = tracker.zone_table.zones[to_wire(ZONE)]
        addresses = map(parse_address, ["192.0.2.1", "192.0.2.2"])
        return [bool(zone.lookup(address, int(start + offset))) for address in addresses]

    async def run():
        tracker = ZoneTracker(Plan(load_config(site.config)))
        following = asyncio.create_task(tracker.follow())
        seen = [await listed_at(tracker, offset) for offset in (0, 10**7, 1, -(10**7))]
        following.cancel()
        return seen

    assert asyncio.run(run()) == [[True, False], [False, False], [True, False], [True, False]]


def test_the_engine_leaks_no_object():
    rng = random.Random(1)
    zone_table = zone_tables.random_zone_table(rng)
    queries = [zone_tables.random_query(rng) for _ in range(2000)]

    def blocks_after_a_round():
        engine = zone_tables.engine_for(zone_table)
        for query in queries:
            engine.answer(query, zone_tables.CLIENTS[5].packed, zone_tables.NOW, False)
        gc.collect()  # also empties the free lists
        return sys.getallocatedblocks()

    counts = [blocks_after_a_round() for _ in range(30)]
    assert counts[-1] - counts[9] < 40


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_soak_of_churn_reloads_and_queries_leaves_memory_and_descriptors_flat(site):
    site.write("drop.txt", "203.0.113.0/24\n")
    site.configure('[lists.drop]\nfiles = ["drop.txt"]', zone='lists = ["local", "drop"]')
    server, rng = site.serve(), random.Random(1)
    processes = [Path(f"/proc/{pid}") for pid in (server.pid, *children_of(server.pid))]
    current = []

    async def churn(store):
        gone = [row._replace(removed=True) for row in current]
        hosts = [Network.host(4, rng.randrange(0x0B000000, 0x7F000000)) for _ in range(3000)]
        current[:] = [Listing(LOCAL, h, 0x7F000002, str(h) * 9, "a", "b", 0, None) for h in hosts]
        async with store.write() as transaction:
            await listings.apply(transaction, [Change("test", row) for row in gone + current])

    def usage_after(rounds):
        for number in rounds:
            site.in_store(churn)
            site.write("drop.txt", f"203.0.113.{number}\n")
            server.signal(signal.SIGHUP)
            server.wait_for_log("reloaded", number)
            site.wait_for(str(current[0].target), LISTED)
            for row in current[:20]:
                assert site.ask(query_name(str(row.target)), "TXT", tcp=True).answer
        pages = sum(int((path / "statm").read_text().split()[1]) for path in processes)
        return pages * os.sysconf("SC_PAGESIZE"), [len(os.listdir(p / "fd")) for p in processes]

    memory, descriptors = usage_after(range(1, 9))
    later_memory, later_descriptors = usage_after(range(9, 21))
    # Had the 36,000 listings that came and went since stayed, they would take 15 MB.
    assert later_memory - memory < 7_000_000
    assert all(b - a < 5 for a, b in zip(descriptors, later_descriptors, strict=True))
