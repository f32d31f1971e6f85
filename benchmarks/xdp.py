"""Answers a second on one core over a veth pair: rbldnsd, our sockets, and AF_XDP. Needs root.

Each side has a core, for its program and for the kernel thread that receives for it.
"""

import argparse
import json
import os
import socket
import statistics
import struct
import subprocess
import tempfile
from pathlib import Path

from benchmarks import workloads
from benchmarks.servers import CLIENT_CORE, SERVER_CORE, build, on_core
from dnsbl_server.service import xdp, xdp_filter
from dnsbl_server.targets import parse_address
from tests.support.frames import THEIR_MAC, frame
from tests.support.processes import Process, program
from tests.support.site import ZONE, Site
from tests.support.veth import CLIENT, SERVER, veth_pair

PORT = 4000


def receive_on(core):
    """Gives this side's eth0 a kernel thread to receive with, and pins that."""

    def threads():
        names = Path("/proc").glob("[0-9]*/comm")
        return {int(one.parent.name) for one in names if _text(one).startswith("napi/eth0-")}

    def switch(value):
        script = f"mount -t sysfs sysfs /sys; echo {value} > /sys/class/net/eth0/threaded"
        subprocess.run([program("unshare"), "--mount", "sh", "-ec", script], check=True)

    switch(0)
    others = threads()
    switch(1)
    (ours,) = threads() - others
    os.sched_setaffinity(ours, {core})


def _text(path):
    try:
        return path.read_text()
    except OSError:
        return ""


def write_frames(path, queries):
    workloads.write_for_load(path, queries)
    slots = struct.iter_unpack("BB254s", path.read_bytes())
    frames = ((listed, frame(CLIENT, SERVER, query[:n], (PORT, 53))) for n, listed, query in slots)
    path.write_bytes(b"".join(struct.pack("BB254s", len(one), hit, one) for hit, one in frames))


def start(name, site, entries):
    if name == "rbldnsd":
        head = (
            f"$SOA 3600 ns.{ZONE} hostmaster.{ZONE} 1 3600 300 604800 10\n:2:{workloads.REASON}\n"
        )
        site.write("ip4set", head + "".join(f"{entry}\n" for entry in entries))
        options = ["-n", "-b", SERVER, "-w", site.directory, f"{ZONE}:ip4set:ip4set"]
        process = Process(
            [program("rbldnsd"), *options], site.directory / "out", **on_core(SERVER_CORE)
        )
        process.wait_for_log("started", timeout=180)
        return process
    site.configure(
        '[lists.file]\nfiles = ["list.txt"]\nformat = "plain"',
        zone='lists = ["local", "file"]',
        server=f'listen = ["{SERVER}:53"]\nxdp = {["eth0"] if name == "xdp" else []}',
    )
    process = site.start("serve", **on_core(SERVER_CORE))
    process.wait_for_log("ready", timeout=180)
    assert "no XDP" not in process.log, process.log
    return process


def measure(name, site, entries, options):
    with veth_pair() as client_side, start(name, site, entries):
        # Without GRO here and with TSO there, a veth receives on the sender's core.
        subprocess.run([program("ethtool"), "-K", "eth0", "gro", "on"], check=True)
        receive_on(SERVER_CORE)
        with client_side():
            subprocess.run([program("ethtool"), "-K", "eth0", "tso", "off"], check=True)
            by_queue = xdp.new_socket_map(1)
            code = xdp_filter.program(THEIR_MAC, [(parse_address(CLIENT), PORT)], [], by_queue)
            with xdp.link(code, socket.if_nametoindex("eth0")):
                receive_on(CLIENT_CORE)
                command = [build("xdp_load", site.directory), site.directory / "frames", "eth0"]
                for seconds in (0.5, options.seconds):  # the first fills the caches
                    output = subprocess.check_output(
                        [*map(str, [*command, by_queue, seconds, options.window])],
                        pass_fds=[by_queue],
                        **on_core(CLIENT_CORE),
                    )
            os.close(by_queue)
    result = json.loads(output)
    assert not result["wrong"], result
    return result["answered"] / options.seconds, result["lost"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=1_000_000)
    parser.add_argument("--seconds", type=float, default=2)
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--window", type=int, default=512)
    options = parser.parse_args()
    entries = workloads.random_entries(4, options.entries, seed=1)
    runs = {"rbldnsd": [], "sockets": [], "xdp": []}
    with tempfile.TemporaryDirectory() as directory:
        os.chmod(directory, 0o755)
        site = Site(Path(directory))
        site.write("list.txt", "".join(f"{entry}\n" for entry in entries))
        write_frames(site.directory / "frames", workloads.queries_for(entries, "A"))
        for _ in range(options.rounds):
            for name, results in runs.items():
                results.append(measure(name, site, entries, options))
    print("| server | answers a second | range | beside rbldnsd | its quartiles | lost |")
    print("|---|---|---|---|---|---|")
    for name, results in runs.items():
        rates, lost = [rate for rate, _ in results], sum(lost for _, lost in results)
        median, spread = statistics.median(rates), f"{min(rates):,.0f} to {max(rates):,.0f}"
        ratios = [ours / peer for ours, (peer, _) in zip(rates, runs["rbldnsd"], strict=True)]
        low, ratio, high = statistics.quantiles(ratios)
        beside = f"{ratio:.2f}x | {low:.2f}-{high:.2f}"
        print(f"| {name} | {median:,.0f} | {spread} | {beside} | {lost:,} |")


if __name__ == "__main__":
    main()
