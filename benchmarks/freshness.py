"""What changes and reloads do to other queries. `costs` times starts and commits with this."""

import argparse
import asyncio
import os
import random
import shutil
import socket
import tempfile
import threading
import time
from pathlib import Path
from statistics import median

import dns.message

from benchmarks import servers, workloads
from dnsbl_server.config import cache_of
from dnsbl_server.model import CODES, LOCAL, Change, Listing
from dnsbl_server.store import listings
from dnsbl_server.targets import Network
from tests.support.site import Site, query_name

FRESH = 224 << 24  # no workload lists or asks about these


async def ban(store, addresses):
    async with store.write() as transaction:
        rows = [
            Listing(LOCAL, Network.host(4, a), CODES["address"], "", "bench", "bench", 0, None)
            for a in addresses
        ]
        await listings.apply(transaction, [Change("ban", row) for row in rows])


def commit_to_answer(site, count):
    """Milliseconds from the return of each commit to the first answer that shows it."""

    async def work(store):
        delays = []
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.settimeout(10)
            sock.connect(("127.0.0.1", site.port))
            for address in range(FRESH, FRESH + count):
                name = query_name(str(Network.host(4, address)))
                query = dns.message.make_query(name, "A").to_wire()
                await asyncio.sleep(random.uniform(0, 0.02))
                await ban(store, [address])
                committed = time.perf_counter()
                while sock.send(query) and not sock.recv(512)[7]:
                    time.sleep(0.0002)
                delays.append(1000 * (time.perf_counter() - committed))
        return delays

    return site.in_store(work)


def write_steadily(site, stop):
    """1,000 listings a second, in transactions of ten."""

    async def work(store):
        began = time.monotonic()
        for number in range(60_000):
            if stop.is_set():
                return
            first = FRESH + (1 << 20) + random.getrandbits(20) * 10
            await ban(store, range(first, first + 10))
            await asyncio.sleep(began + number / 100 - time.monotonic())

    site.in_store(work)


def reload_repeatedly(site, server, stop):
    while not stop.is_set():
        loads = server.process.log.count("list file")
        with (site.directory / "list.txt").open("a") as file:
            file.write(f"{Network.host(4, FRESH + random.getrandbits(20))}\n")
        while server.process.log.count("list file") == loads and not stop.wait(0.1):
            pass


def under_load(server, entries, disturb, options):
    """Rows that compare latency at half the saturated rate, quiet and while `disturb` runs."""
    workloads.write_for_load(
        path := server.directory / "queries", workloads.queries_for(entries, "A")
    )
    rate = round(server.load(path, 1, "saturate").per_second / 2)
    quiet, disturbed = [], []
    for _ in range(options.rounds):
        quiet.append(server.load(path, options.seconds, rate))
        stop = threading.Event()
        (thread := threading.Thread(target=disturb, args=(stop,))).start()
        disturbed.append(server.load(path, options.seconds, rate))
        stop.set()
        thread.join()
        while sum(1 for _ in servers.children_of(server.process.pid)) > 2:
            time.sleep(0.1)  # a compile is still running
    calm, busy = (median(run.p99 for run in runs) for runs in (quiet, disturbed))
    lost, wrong = sum(run.lost for run in disturbed), sum(run.wrong for run in disturbed)
    return (
        f"{busy:,.0f} µs, {busy / calm:.1f}x the quiet {calm:,.0f} µs at {rate:,}/s;"
        f" {lost} lost, {wrong} wrong"
    )


def resident_megabytes(server):
    pids = servers.children_of(server.process.pid)
    pages = max(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in pids)
    return pages * os.sysconf("SC_PAGESIZE") / 1e6


def start(site, entry, *, is_cached=True):
    """Ends the site's server and starts another. Also the seconds until it lists the entry."""
    site.close()
    if not is_cached:
        shutil.rmtree(cache_of(site.database))
    process, seconds = servers.first_answer(
        lambda: servers.ours(site, files=False).process, site.port, query_name(str(entry))
    )
    return servers.Server(process, site.port, site.directory), seconds


def live_figures(site, count, options):
    entries = workloads.random_entries(4, count, seed=1)
    workloads.store_entries(site, entries)
    server = servers.ours(site, files=False).await_answers(entries[-1])
    yield (
        "p99 during 1,000 writes a second",
        under_load(server, entries, lambda stop: write_steadily(site, stop), options),
    )


def file_figures(site, count, options):
    entries = workloads.random_entries(4, count, seed=1)
    servers.write_list(site.directory / "list.txt", entries)
    server = servers.ours(site, files=True).await_answers(entries[-1])
    loads = server.process.log.count("list file")
    latency = under_load(
        server, entries, lambda stop: reload_repeatedly(site, server, stop), options
    )
    yield f"p99 during reloads ({server.process.log.count('list file') - loads} made)", latency


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--live", type=int, nargs="*", default=[10**5, 10**6])
    parser.add_argument("--file", type=int, nargs="*", default=[10**7])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2)
    options = parser.parse_args()
    print("| list | figure | result |\n|---|---|---|")
    for kind, figures in (("live", live_figures), ("file", file_figures)):
        for count in getattr(options, kind):
            with tempfile.TemporaryDirectory() as directory:
                site = Site(Path(directory))
                try:
                    for figure, result in figures(site, count, options):
                        print(f"| {count:,} {kind} | {figure} | {result} |", flush=True)
                finally:
                    site.close()


if __name__ == "__main__":
    main()
