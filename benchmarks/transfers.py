"""How soon a secondary answers a change, how large an IXFR is, and what an AXFR costs queries."""

import argparse
import asyncio
import itertools
import os
import socket
import tempfile
import threading
import time
from pathlib import Path
from statistics import median

from benchmarks import servers, workloads
from benchmarks.freshness import FRESH, ban
from dnsbl_server.targets import Network
from tests.support import nameservers
from tests.support.nameservers import OUR_KEY, serial_at, transfer_query
from tests.support.processes import children_of, wait_until
from tests.support.site import Site, ask, query_name

PEERS = {"knot": nameservers.Knot, "bind": nameservers.Bind, "dnsbl": nameservers.Ours}
UNLISTED = itertools.count(FRESH, 258)  # each in a /24 of its own


def transfer_size(port, serial=None):
    """Reads a transfer without parsing its records. Gives their number, and the bytes."""
    with socket.create_connection(("127.0.0.1", port), 600) as sock:
        sock.sendall(transfer_query(serial).to_wire(prepend_length=True))
        sock.shutdown(socket.SHUT_WR)
        stream, records, size = sock.makefile("rb"), 0, 0
        while head := stream.read(2):
            message = stream.read(int.from_bytes(head))
            assert not message[3] & 0xF, "the transfer failed"
            records, size = records + int.from_bytes(message[6:8]), size + len(message)
        return records, size


def change_to_answer(site, port, count):
    """Seconds from the return of each commit to the first answer at the port that shows it."""

    async def work(store):
        delays = []
        for address in itertools.islice(UNLISTED, count):
            name = query_name(str(Network.host(4, address)))
            await asyncio.sleep(0.3 + address % 7 / 7)
            await ban(store, [address])
            committed = time.perf_counter()
            while not ask(port, name).answer:
                assert time.perf_counter() < committed + 120, "the change did not arrive"
                time.sleep(0.005)
            delays.append(time.perf_counter() - committed)
        return delays

    return site.in_store(work)


def ixfr_figures(site):
    for count in (1, 100, 10_000):
        serial, addresses = serial_at(site.port), list(itertools.islice(UNLISTED, count))
        site.in_store(lambda store, addresses=addresses: ban(store, addresses))
        began = time.perf_counter()
        wait_until(lambda old=serial: serial_at(site.port) not in (old, None), timeout=600)
        seconds, (records, size) = time.perf_counter() - began, transfer_size(site.port, serial)
        result = f"{records:,} records, {size:,} bytes, ready after {seconds:.2f} s"
        yield f"IXFR of {count:,} new listings", result


def axfr_figures(server, entries):
    queries = server.directory / "queries"
    workloads.write_for_load(queries, workloads.queries_for(entries, "A"))
    rate, worker = 10_000, children_of(server.process.pid)[0]
    os.sched_setaffinity(worker, {servers.SERVER_CORE})  # or it may share the generator's core
    quiet, busy, sizes = [server.load(queries, 1, rate) for _ in range(3)], [], []

    def pull():
        began = time.perf_counter()
        sizes.extend([*transfer_size(server.port), time.perf_counter() - began])

    (thread := threading.Thread(target=pull)).start()
    while thread.is_alive() or not busy:
        busy.append(server.load(queries, 1, rate))
    yield "AXFR", f"{sizes[0]:,} records, {sizes[1] / 1e6:.0f} MB, {sizes[2]:.1f} s"
    calm, during = (median(run.p99 for run in runs) for runs in (quiet, busy))
    lost, wrong = sum(run.lost for run in busy), sum(run.wrong for run in busy)
    yield (
        f"p99 of {rate:,} queries a second during it",
        f"{during:,.0f} µs, {during / calm:.1f}x the quiet {calm:,} µs; {lost} lost, {wrong} wrong",
    )


def first_pass(site):
    """Also the longest wait for a signed query, which the same process answers."""
    began, waits = time.perf_counter(), []
    server = site.serve()
    while "ready for transfer" not in server.log:
        asked = time.perf_counter()
        nameservers.signed_soa(site.port)
        waits.append(time.perf_counter() - asked)
        time.sleep(0.05)
    seconds = time.perf_counter() - began
    result = f"{seconds:.1f} s; signed queries waited at most {max(waits, default=0):.2f} s"
    return servers.Server(server, site.port, site.directory), result


def figures(directory, options):
    site, entries = Site(directory / "primary"), workloads.random_entries(4, options.listings, 1)
    peers = [PEERS[name](directory / name) for name in options.peers]
    workloads.store_entries(site, entries)
    mapped = f"[transfers]\nipv4_mapped = {str(options.mapped).lower()}"
    site.configure(OUR_KEY + mapped, zone=nameservers.notify(*peers))
    try:
        server, result = first_pass(site)
        yield "first start to first serial", result
        yield from axfr_figures(server, entries)
        yield from ixfr_figures(site)
        for peer in peers:
            peer.follow(site.port)
            began = time.perf_counter()
            peer.start()
            peer.catch_up(site.port, timeout=1200)
            yield (
                f"{peer.name}: first transfer to first answer",
                f"{time.perf_counter() - began:.1f} s",
            )
            delays = change_to_answer(site, peer.port, options.changes)
            result = f"median {median(delays):.2f} s, longest {max(delays):.2f} s"
            yield f"{peer.name}: commit to answer", result
            peer.process.kill()
    finally:
        for peer in peers:
            peer.stop()
        site.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--listings", type=int, default=10**6)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=["bind"])
    parser.add_argument("--changes", type=int, default=15)
    parser.add_argument(
        "--mapped", action=argparse.BooleanOptionalAction, default=True, help="ipv4_mapped"
    )
    options = parser.parse_args()
    print(f"| {options.listings:,} listings | result |\n|---|---|")
    with tempfile.TemporaryDirectory() as directory:
        for figure, result in figures(Path(directory), options):
            print(f"| {figure} | {result} |", flush=True)


if __name__ == "__main__":
    main()
