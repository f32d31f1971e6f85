"""The server's headline figures, each beside its target: CPU from idle to saturated, beside rbldnsd
in the same run, and the start, memory and delay of a server with a million live listings."""

import argparse
import compileall
import os
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median, quantiles

import dnsbl_server
from benchmarks import freshness, queries, servers, workloads
from benchmarks.queries import OURS, Data
from dnsbl_server.filewatch import TICK_SECONDS
from tests.support.site import Site

# Queries a second, and the most that we may cost there as a share of rbldnsd's CPU.
RATES = {100: 1.2, 1000: 1.0, 5000: None, 20_000: 1.0, 50_000: None}
SATURATED = 0.85
PARTS = ("ipv4", "ipv6", "live")


def report(figure, measured, unit, target, detail=""):
    outcome = "" if target is None else "met" if measured <= target else "**missed**"
    wanted = "" if target is None else f"at most {target:g}{unit}"
    print(f"| {figure} | {wanted} | {measured:.3g}{unit} | {outcome} | {detail} |", flush=True)


@contextmanager
def prepared(version, in_file, live, scale):
    data = Data(version, int(in_file * scale), int(live * scale), (), with_knot=False)
    entries = workloads.random_entries(version, data.in_file + data.live, seed=1)
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        directory.chmod(0o755)  # rbldnsd drops root
        site = Site(directory)
        stack.callback(site.close)
        running = queries.start_all(stack, site, data, entries, with_echo=False)
        workloads.write_for_load(directory / "queries", workloads.queries_for(entries, "A"))
        yield site, running, entries


def compare(figure, running, how, target, rounds, seconds):
    runs = queries.measure(running, running[OURS].directory / "queries", how, rounds, seconds)
    ours, theirs = (median(run.cpu for run in runs[name]) for name in (OURS, "rbldnsd"))
    ratios = sorted(a.cpu / b.cpu for a, b in zip(runs[OURS], runs["rbldnsd"], strict=True))
    low, _, high = quantiles(ratios)
    lost = sum(run.lost for run in runs[OURS])
    detail = f"{ours:.1f} and {theirs:.1f} µs a query; quartiles {low:.2f}-{high:.2f}; {lost} lost"
    report(figure, median(ratios), "x", target, detail)
    return runs


def idle(server):
    seconds = 8 * TICK_SECONDS
    before = server.cpu_seconds()
    time.sleep(seconds)
    return 100 * (server.cpu_seconds() - before) / seconds


def ipv4(options):
    with prepared(4, 10**6, 10**5, options.scale) as (_, running, _):
        saturated = compare(
            "CPU saturated, IPv4", running, "udp", SATURATED, 3 * options.rounds, 0.3
        )
        report("idle", idle(running[OURS]), "% of a core", 0.1, "supervisor, worker and metrics")
        # A slow run lasts a whole tick, so that what the server does when idle is counted in it.
        curve = [
            compare(
                f"CPU at {rate:,} queries a second",
                running,
                str(rate),
                target,
                *((options.rounds, TICK_SECONDS) if rate <= 1000 else (2 * options.rounds, 0.3)),
            )
            for rate, target in RATES.items()
        ]
    if options.chart:
        draw([*curve, saturated], options.chart)


def ipv6(options):
    with prepared(6, 10**5, 0, options.scale) as (_, running, _):
        compare("CPU saturated, IPv6", running, "udp", SATURATED, 3 * options.rounds, 0.3)


def live(options):
    with prepared(4, 0, 10**6, options.scale) as (site, running, entries):
        compare("CPU saturated, 1M live", running, "udp", SATURATED, 3 * options.rounds, 0.3)
        for server in running.values():
            server.process.stop()
        for figure, target, is_cached in (("first start", None, False), ("start", 1, True)):
            starts = [freshness.start(site, entries[-1], is_cached=is_cached) for _ in range(5)]
            server, seconds = starts[-1][0], median(seconds for _, seconds in starts)
            detail = "with the snapshot in the cache" if is_cached else "with an empty cache"
            report(f"1M live: {figure} to first answer", seconds, " s", target, detail)
            memory = freshness.resident_megabytes(server)
            report(f"1M live: a worker's memory after a {figure}", round(memory), " MB", 100)
        os.sched_setaffinity(0, {servers.CLIENT_CORE})
        delays = freshness.commit_to_answer(site, 1000)
        detail = f"median {median(delays):.1f} ms, of {len(delays):,} commits"
        report("1M live: commit to answer, p99", quantiles(delays, n=100)[-1], " ms", 5, detail)


def draw(curve, path):
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, style, colour in ((OURS, "o-", "#1b6ca8"), ("rbldnsd", "s--", "#e08a1e")):
        rates = [median(run.per_second for run in runs[name]) for runs in curve]
        costs = [median(run.cpu for run in runs[name]) for runs in curve]
        axes.plot(rates, costs, style, color=colour, label=name)
    axes.set(xscale="log", yscale="log", xlabel="Queries a second (the last point is saturation)")
    axes.set_ylabel("CPU a query, µs, all processes (less is better)")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=PARTS)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the lists' sizes")
    parser.add_argument("--rounds", type=int, default=8, help="of long runs; short ones get more")
    parser.add_argument("--chart", type=Path, help="write a PNG of CPU against query rate here")
    options = parser.parse_args()
    compileall.compile_dir(Path(dnsbl_server.__file__).parent, quiet=1)  # as installing it does
    print("| figure | target | measured | | detail |\n|---|---|---|---|---|")
    for name, part in zip(PARTS, (ipv4, ipv6, live), strict=True):
        if name in (options.part or PARTS):
            part(options)


if __name__ == "__main__":
    main()
