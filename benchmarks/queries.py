"""CPU a query and queries a second on one core, beside rbldnsd, Knot and a bare echo loop."""

import argparse
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks import servers, workloads
from tests.support.site import Site

OURS = "dnsbl-server"


class Data(NamedTuple):
    version: int
    in_file: int
    live: int
    loads: tuple[tuple[str, str], ...]  # the kind of query, and how it is sent
    with_knot: bool = True


SUITES = {
    "1M file": Data(4, 10**6, 0, (("A", "dnsperf"), ("A", "udp"), ("TXT", "udp"), ("A", "tcp"))),
    "1M file + 100k live": Data(4, 10**6, 10**5, (("A", "dnsperf"), ("mix", "udp"))),
    "10M file": Data(4, 10**7, 0, (("A", "udp"),), with_knot=False),
}


def start_all(stack, site, data, entries, *, with_echo=True):
    directory = site.directory
    servers.write_list(directory / "list.txt", entries[data.live :])
    workloads.store_entries(site, entries[: data.live])
    running = {OURS: servers.ours(site, files=data.in_file > 0)}
    if with_echo:
        running["echo"] = servers.echo(directory)
    for dataset in ("ip4set", "ip4tset") if data.version == 4 else ("ip6trie", "ip6tset"):
        running[dataset] = servers.rbldnsd(directory, entries, dataset)
    if data.with_knot:
        running["Knot"] = servers.knot(directory, entries)
    for server in running.values():
        stack.enter_context(server.process)
    for server in running.values():
        servers.pin(server.await_answers(str(entries[-1]).partition("/")[0]))
    return running


def measure(running, path, how, rounds, seconds):
    """Each server in turn, round after round. Of rbldnsd's datasets the best one is kept."""
    runs = defaultdict(list)
    for _ in range(rounds):
        for name, server in running.items():
            if how == "dnsperf":
                runs[name].append(server.dnsperf(path, seconds))
            elif how != "tcp" or name in (OURS, "Knot"):
                mode = "saturate" if how == "udp" else how
                runs[name].append(server.load(path, seconds, mode))
    wrong = {name: sum(run.wrong for run in runs[name]) for name in runs if name != "echo"}
    assert not any(wrong.values()), f"wrong answers: {wrong}"
    if datasets := [runs.pop(name) for name in list(runs) if name.startswith("ip")]:
        runs["rbldnsd"] = min(datasets, key=lambda own: median(run.cpu for run in own))
    return runs


def cell(runs):
    if not runs:
        return "-"
    costs = [run.cpu for run in runs]
    return f"{median(costs):.2f} ({min(costs):.2f}-{max(costs):.2f})"


def ratio(runs, peer, field):
    """The median of each round's ratio, since a round's runs are close in time."""
    pairs = zip(runs[OURS], runs[peer], strict=False)
    ratios = [getattr(ours, field) / getattr(theirs, field) for ours, theirs in pairs]
    return f"{median(ratios):.2f}" if ratios else "-"


def row(case, runs):
    cells = [
        case,
        *(cell(runs[name]) for name in (OURS, "rbldnsd", "Knot", "echo")),
        ratio(runs, "rbldnsd", "cpu"),
        ratio(runs, "echo", "cpu"),
        f"{median(run.per_second for run in runs[OURS]):,.0f}",
        ratio(runs, "rbldnsd", "per_second"),
        str(sum(run.lost for run in runs[OURS])),
    ]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", action="append", choices=SUITES)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the lists' sizes")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--seconds", type=float, default=0.3)
    options = parser.parse_args()
    print("| case | ours, µs | rbldnsd | Knot | echo | CPU / rbldnsd | CPU / echo |", end="")
    print(" ours, queries/s | rate / rbldnsd | lost |\n" + "|---" * 10 + "|")
    for name in options.suite or SUITES:
        data = SUITES[name]
        data = data._replace(
            in_file=int(data.in_file * options.scale), live=int(data.live * options.scale)
        )
        entries = workloads.random_entries(data.version, data.in_file + data.live, seed=1)
        with ExitStack() as stack:
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            directory.chmod(0o755)  # rbldnsd drops root
            running = start_all(stack, Site(directory), data, entries)
            for kind, how in data.loads:
                is_text = how == "dnsperf"
                write = workloads.write_for_dnsperf if is_text else workloads.write_for_load
                write(path := directory / "queries", workloads.queries_for(entries, kind))
                case = f"{name}, {kind}, {how}"
                runs = measure(running, path, how, options.rounds, options.seconds)
                print(row(case, runs), flush=True)


if __name__ == "__main__":
    main()
