"""Loading a list, beside rbldnsd: time, memory, restart, and queries lost during a reload."""

import argparse
import compileall
import logging
import random
import shutil
import socket
import statistics
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

from benchmarks import workloads
from benchmarks.servers import Server, first_answer
from dnsbl_server.config import load_config
from dnsbl_server.lists import loader
from tests.support.dropin import DROP_IN, USER
from tests.support.processes import Process, children_of, free_port, program
from tests.support.site import ZONE, Site, query_name

HEAD = f":2:{workloads.REASON}\n"
KNOWN = workloads.random_entries(4, 20_000, seed=1)  # in every list of addresses
WORKERS = 2
RELOAD_RATE = 20_000


def dotted(number):
    return socket.inet_ntoa(number.to_bytes(4))


def address(rng):
    """Even, as the load generator takes odd addresses to be unlisted."""
    return dotted(rng.randrange(1 << 24, 224 << 24, 2))


def with_text(rng):
    return f"{address(rng)} :3:Spam source, see https://bl.example.test/{rng.getrandbits(40)}?$"


def cidr(rng):
    length = rng.choice([20, 22, 23, 24, 24, 24, 24, 27, 28, 29])
    return f"{dotted(rng.randrange(1 << 24, 224 << 24) >> 32 - length << 32 - length)}/{length}"


def domain(rng):
    return f"{rng.choice(['', '.'])}{rng.getrandbits(48):x}.{rng.choice(['com', 'net', 'example'])}"


def write_list(path, line, count):
    """In random order, which is the harder case for both."""
    rng = random.Random(count)
    with path.open("w") as file:
        file.write(HEAD + "".join(f"{entry}\n" for entry in KNOWN[:count]))
        file.writelines(line(rng) + "\n" for _ in range(count - len(KNOWN)))


def proportional_megabytes(process):
    """Of the process and its children, with shared pages counted once."""
    pids = [process.pid, *children_of(process.pid)]
    reports = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(int(report.split("\nPss:")[1].split()[0]) for report in reports) / 1024


def from_command_line(executable, directory, kind, name):
    port = free_port()
    command = [executable, "-n", *USER, "-w", directory, "-b", f"127.0.0.1/{port}"]
    process, seconds = first_answer(
        lambda: Process([*command, f"{ZONE}:{kind}:list"], directory / "out"), port, name
    )
    with process:
        return seconds, proportional_megabytes(process)


def from_configuration(site, name):
    process, seconds = first_answer(lambda: site.start("serve"), site.port, name)
    with process:
        process.wait_for_log("ready")
        return seconds, proportional_megabytes(process)


def compile_once(site):
    config = load_config(site.config)
    shutil.rmtree(config.cache, ignore_errors=True)
    began = time.perf_counter()
    image = loader.load("file", config.lists["file"], config.cache, None, starting=True)
    return time.perf_counter() - began, len(image)


def during_reload(site, seconds):
    """Lost and wrong answers, and how many times the list was swapped meanwhile."""
    queries, finished = site.directory / "queries", threading.Event()
    workloads.write_for_load(queries, workloads.queries_for(KNOWN, "A"))
    with site.serve() as process:

        def keep_changing():
            while not finished.is_set():
                loads = process.log.count(" entries")
                (site.directory / "list").touch()
                while process.log.count(" entries") == loads and not finished.wait(0.1):
                    pass

        changer = threading.Thread(target=keep_changing)
        changer.start()
        try:
            run = Server(process, site.port, site.directory).load(queries, seconds, RELOAD_RATE)
        finally:
            finished.set()
            changer.join()
        return f"{run.lost} lost, {run.wrong} wrong, in {process.log.count(' entries') - 1} swaps"


def measure(site, label, line, count, kinds, options):
    """`kinds` are rbldnsd's dataset types for this list: the one we read it as, then its best."""
    write_list(site.directory / "list", line, count)
    site.configure(
        f'[lists.file]\nfiles = ["list"]\nformat = "{kinds[0]}"',
        zone='lists = ["file"]',
        server=f"workers = {WORKERS}",
    )
    name = f"{KNOWN[0]}.{ZONE}" if line is domain else query_name(str(KNOWN[0]))
    runs = [
        (
            *from_command_line(program("rbldnsd"), site.directory, kinds[0], name),
            *from_command_line(DROP_IN, site.directory, kinds[0], name),
            *compile_once(site),
            *from_configuration(site, name),
        )
        for _ in range(options.rounds)
    ]
    theirs, their_memory, cold, _, ours, size, restart, memory = map(
        statistics.median, zip(*runs, strict=True)
    )
    others = "".join(
        f" ({kind} {from_command_line(program('rbldnsd'), site.directory, kind, name)[1]:.0f} MB)"
        for kind in kinds[1:]
    )
    reload = during_reload(site, options.seconds) if line is address else ""
    print(
        f"| {count:,} {label} | {theirs:.2f} s | {ours:.2f} s | {ours / theirs:.2f} | {cold:.2f} s"
        f" | {restart:.2f} s | {size / count:.2f} | {memory:.0f} MB"
        f" | {their_memory:.0f} MB{others} | {reload} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--addresses", type=int, nargs="*", default=[1_000_000, 10_000_000])
    parser.add_argument("--others", type=int, default=1_000_000, help="size of the other lists")
    parser.add_argument("--rounds", type=int, default=3, help="the median is shown")
    parser.add_argument("--seconds", type=int, default=8, help="of queries during reloads")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    compileall.compile_dir(Path(loader.__file__).parents[1], quiet=1)  # as installing it does
    cases = [
        *(("addresses", address, count, ["ip4set", "ip4tset"]) for count in options.addresses),
        ("addresses, each with its own TXT", with_text, options.others, ["ip4set"]),
        ("CIDRs", cidr, options.others, ["ip4set", "ip4trie"]),
        ("domain names", domain, options.others, ["dnset"]),
    ]
    print(
        "| list | rbldnsd's load | our compile | ratio | dnsbl-rbldnsd, start to answer"
        f" | dnsbl serve, restart to answer | bytes an entry | all processes, {WORKERS} workers"
        f" | rbldnsd's memory | {RELOAD_RATE:,} queries a second during reloads |\n"
        + "|---" * 10
        + "|"
    )
    for label, line, count, kinds in cases:
        with tempfile.TemporaryDirectory() as directory, closing(Site(Path(directory))) as site:
            site.directory.chmod(0o755)
            if count:
                measure(site, label, line, count, kinds, options)


if __name__ == "__main__":
    main()
