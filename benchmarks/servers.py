"""Starts each contestant on one core, and loads it from the other."""

import json
import os
import re
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import dns.exception
import dns.message
import dns.query

from benchmarks.workloads import REASON
from dnsbl_server.service.heartbeat import cpu_seconds
from tests.support.processes import Process, children_of, free_port, program, wait_until
from tests.support.site import ZONE, query_name

SERVER_CORE, CLIENT_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))


def on_core(core):
    return {"preexec_fn": lambda: os.sched_setaffinity(0, {core})}


def build(name, directory):
    source = Path(__file__).with_name("native") / f"{name}.c"
    if not (directory / name).exists():
        subprocess.run(["cc", "-O2", source, "-o", directory / name], check=True)
    return directory / name


class Run(NamedTuple):
    per_second: float
    cpu: float  # microseconds of server CPU a query
    lost: int
    wrong: int
    p99: int = 0  # microseconds


class Server(NamedTuple):
    process: Process
    port: int
    directory: Path

    def cpu_seconds(self):
        """User and system time of all its processes and threads."""
        return sum(map(cpu_seconds, [self.process.pid, *children_of(self.process.pid)]))

    def load(self, queries, seconds, mode):
        """`mode` is saturate, tcp, or a rate a second."""
        output, cpu = self._measure(
            build("load", self.directory), queries, self.port, seconds, mode
        )
        result = json.loads(output)
        answered = result["answered"]
        return Run(
            answered / seconds, cpu / answered, result["lost"], result["wrong"], result["p99"]
        )

    def dnsperf(self, queries, seconds):
        target = ["-s", "127.0.0.1", "-p", self.port]
        output, cpu = self._measure(program("dnsperf"), *target, "-e", "-d", queries, "-l", seconds)
        answered, lost = (int(re.search(rf"{w}: +(\d+)", output)[1]) for w in ("completed", "lost"))
        return Run(answered / seconds, cpu / answered, lost, 0)

    def await_answers(self, address):
        def answers():
            assert self.process.popen.poll() is None, self.process.log
            query = dns.message.make_query(query_name(str(address)), "A")
            try:
                return dns.query.udp(query, "127.0.0.1", port=self.port, timeout=0.2).rcode() == 0
            except dns.exception.Timeout:
                return False

        wait_until(answers, "a first answer", timeout=180)
        return self

    def _measure(self, *command):
        before = self.cpu_seconds()
        output = subprocess.check_output([*map(str, command)], text=True, **on_core(CLIENT_CORE))
        return output, (self.cpu_seconds() - before) * 1e6


def first_answer(start, port, name):
    """The process, and the seconds from starting it until it answers that the name is listed."""
    query = dns.message.make_query(name, "A").to_wire()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect(("127.0.0.1", port))
        sock.settimeout(120)
        began, process = time.perf_counter(), start()
        while process.popen.poll() is None:
            with suppress(ConnectionRefusedError):
                sock.send(query)
                assert dns.message.from_wire(sock.recv(512)).answer
                return process, time.perf_counter() - began
            time.sleep(0.002)
    raise AssertionError(process.log)


def _start(directory, name, port, *command):
    return Server(
        Process(command, directory / f"{name}.log", **on_core(SERVER_CORE)), port, directory
    )


def write_list(path, entries):
    path.write_text("".join(f"{entry}\n" for entry in entries))


def ours(site, *, files):
    site.configure(
        '[lists.file]\nfiles = ["list.txt"]\nformat = "plain"' if files else "",
        zone='lists = ["local", "file"]' if files else "",
        server=f'metrics = "127.0.0.1:{free_port()}"',
    )
    return Server(site.start("serve", **on_core(SERVER_CORE)), site.port, site.directory)


def echo(directory):
    port = free_port()
    return _start(directory, "echo", port, build("echo", directory), port)


def rbldnsd(directory, entries, dataset):
    head = f"$SOA 3600 ns.{ZONE} hostmaster.{ZONE} 1 3600 300 604800 10\n:2:{REASON}\n"
    lines = (
        entry.packed[:8].hex(":", 2) if entry.version == 6 else str(entry) for entry in entries
    )
    (directory / dataset).write_text(head + "\n".join(lines) + "\n")
    port = free_port()
    options = ["-n", "-b", f"127.0.0.1/{port}", "-w", directory, f"{ZONE}:{dataset}:{dataset}"]
    return _start(directory, dataset, port, program("rbldnsd"), *options)


def knot(directory, entries):
    with (directory / "zone").open("w") as zone:
        zone.write("$TTL 300\n@ SOA ns hostmaster 1 3600 300 604800 10\n@ NS ns\nns A 127.0.0.1\n")
        for entry in entries:
            name = query_name(str(entry).partition("/")[0], "")[:-1]
            owner = name if entry.is_host else "*" + name[31:]
            zone.write(f'{owner} A 127.0.0.2\n TXT "{REASON}"\n')
    port = free_port()
    (directory / "knot.conf").write_text(
        f"server:\n  listen: 127.0.0.1@{port}\n  rundir: {directory}\n"
        "  udp-workers: 1\n  tcp-workers: 1\n  background-workers: 1\n"
        f"database:\n  storage: {directory}\n"
        f"zone:\n  - domain: {ZONE}\n    file: {directory}/zone\n    journal-content: none\n"
    )
    return _start(directory, "knot", port, program("knotd"), "-c", directory / "knot.conf")


def pin(server):
    """Knot chooses its own cores; the comparison is of one core each."""
    for task in Path(f"/proc/{server.process.pid}/task").iterdir():
        os.sched_setaffinity(int(task.name), {SERVER_CORE})
