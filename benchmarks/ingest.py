"""Ingest speed beside fail2ban-regex, the delay from a line to DNS, and the cost of being idle.

With --listings, also the commands that must stay quick on a long list. With --daily, the size of
the database over three years. With --rejections, how long maintenance keeps another writer waiting.
"""

import argparse
import asyncio
import os
import random
import shutil
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

from dnsbl_server.config import load_config
from dnsbl_server.escalation.ledger import Standing
from dnsbl_server.model import CODES, LOCAL, Change, Listing
from dnsbl_server.routing.tablefile import read_table
from dnsbl_server.store import listings, standings
from dnsbl_server.targets import Network
from tests.support import years
from tests.support.maillines import counts, reject
from tests.support.processes import children_of
from tests.support.site import DNSBL, Site
from tests.support.years import RETENTION

REAL_TABLE = Path("/usr/lib/python3/dist-packages/data/ipasn6_20151101.dat.gz")
FOLLOWING = RETENTION + '[ingest]\nlogs = ["mail.log"]\nprofile = "balanced"\n'
REJECTED_SHARE = 0.07  # of the lines
CONNECT = "postfix/smtpd[{pid}]: connect from {name}[{client}]"
DELIVERY = [
    CONNECT,
    "postfix/smtpd[{pid}]: {id}: client={name}[{client}]",
    "postfix/cleanup[{pid}]: {id}: message-id=<{id}.{pid}@{name}>",
    "postfix/qmgr[812]: {id}: from=<sender{n}@example.net>, size={pid}, nrcpt=1 (queue active)",
    "postfix/smtpd[{pid}]: disconnect from {name}[{client}] ehlo=1 mail=1 rcpt=1 data=1 quit=1"
    " commands=5",
    "postfix/lmtp[{pid}]: {id}: to=<user{n}@example.test>, relay=mx[private/dovecot-lmtp],"
    " delay=0.31, delays=0.2/0.01/0.02/0.08, dsn=2.0.0, status=sent (250 2.0.0 Saved)",
    "postfix/qmgr[812]: {id}: removed",
]
REJECTION = [
    CONNECT,
    "postfix/smtpd[{pid}]: NOQUEUE: reject: RCPT from {name}[{client}]: {reply};"
    " from=<s{pid}@example.net> to=<u{n}@example.org> proto=ESMTP helo=<h{pid}.example.net>",
    "postfix/smtpd[{pid}]: disconnect from {name}[{client}] ehlo=1 mail=1 rcpt=0/1 quit=1"
    " commands=3/4",
]
REPLIES = [
    "554 5.7.1 <u{n}@example.org>: Relay access denied",
    "550 5.1.1 <u{n}@example.org>: Recipient address rejected: User unknown in local table",
    "554 5.7.1 Service unavailable; Client host [{client}] blocked using zen.example.com",
    "450 4.7.25 Client host rejected: cannot find your hostname, [{client}]",
]


def public_address(chance):
    return Network.host(4, chance.randrange(11 << 24, 100 << 24))


def write_log(path, lines, clients):
    """A day of Postfix's log. Returns the exact number of lines, and each client's rejections."""
    chance, start, rejects = random.Random(1), int(time.time()) - 86400, Counter()
    offenders = [str(public_address(chance)) for _ in range(clients)]
    senders = [(str(public_address(chance)), f"mail{n}.example.net") for n in range(2000)]
    written = rejected = 0
    with path.open("w") as file:
        while written < lines:
            stamp = time.strftime(
                "%b %e %H:%M:%S", time.localtime(start + written * 86400 // lines)
            )
            fields = {"pid": 1000 + written % 30011, "n": written % 251, "id": f"{written:010X}"}
            if rejected < REJECTED_SHARE * written:
                session, fields["name"] = REJECTION, "unknown"
                fields["client"] = chance.choice(offenders)
                fields["reply"] = chance.choice(REPLIES).format_map(fields)
                rejects[fields["client"]] += 1
                rejected += 1
            else:
                session, (fields["client"], fields["name"]) = DELIVERY, chance.choice(senders)
            file.writelines(f"{stamp} mx {line.format_map(fields)}\n" for line in session)
            written += len(session)
    return written, rejects


def measure(command, directory):
    """Wall seconds, CPU seconds and peak megabytes. GNU time forks it from a small process."""
    with tempfile.NamedTemporaryFile("r") as report:
        subprocess.run(
            ["time", "-f", "%e %U %S %M", "-o", report.name, *map(str, command)],
            cwd=directory,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=True,
        )
        wall, user, system, kilobytes = map(float, report.read().split())
    return wall, user + system, kilobytes / 1024


def imported(site, profile, log, rejects):
    """Measures an import into a new database, and checks what it banned."""
    site.configure(f'[ingest]\nprofile = "{profile}"')
    figures = measure([DNSBL, "monitor", "-i", log], site.directory)
    banned = {target: n for target, n in counts(site).items() if "/" not in target}
    if profile == "classic":
        assert banned == rejects
    else:
        assert len(rejects) / 2 < len(banned) and banned.keys() <= rejects.keys()
    shutil.rmtree(site.directory)
    return figures


def throughput(directory, options):
    """The peer runs just before each import, because the machine's speed drifts."""
    print("| profile | offenders | lines a second | by wall time | by CPU time | peak memory |")
    print("|---|---|---|---|---|---|")
    log, short, peer_rates = directory / "mail.log", directory / "short.log", []
    # fail2ban-regex takes the same time for each line, so a shorter log is enough.
    peer_lines, _ = write_log(short, options.peer_lines, options.clients)
    for clients in (options.clients // 20, options.clients):
        lines, rejects = write_log(log, options.lines, clients)
        for profile in ("classic", "balanced"):
            runs = []
            for _ in range(options.rounds):
                peer_wall, peer_cpu, _ = measure([options.fail2ban, short, "postfix"], directory)
                wall, cpu, peak = imported(Site(directory / "import"), profile, log, rejects)
                scale = lines / peer_lines
                runs.append((lines / wall, scale * peer_wall / wall, scale * peer_cpu / cpu, peak))
                peer_rates.append(peer_lines / peer_wall)
            rate, by_wall, by_cpu, peak = map(statistics.median, zip(*runs, strict=True))
            ratios = [ratio for _, ratio, _, _ in runs]
            print(
                f"| {profile} | {len(rejects):,} | {rate:,.0f}"
                f" | {by_wall:.1f}x ({min(ratios):.1f}-{max(ratios):.1f})"
                f" | {by_cpu:.1f}x | {peak:.0f} MB |",
                flush=True,
            )
    print(f"\nfail2ban-regex read {statistics.median(peer_rates):,.0f} lines a second.")


def latency(directory, samples):
    site, chance, delays = Site(directory / "live"), random.Random(2), []
    site.configure(FOLLOWING)
    site.write("mail.log", "")
    try:
        site.serve()
        site.start("monitor").wait_for_log("ready")
        with (site.directory / "mail.log").open("a", buffering=1) as log:
            for _ in range(samples):
                client = str(public_address(chance))
                time.sleep(chance.uniform(0, 0.05))
                started = time.perf_counter()
                log.write(reject(client))
                while not site.lookup(client):
                    assert time.perf_counter() - started < 30, f"{client} was never listed"
                    time.sleep(0.0005)
                delays.append(1000 * (time.perf_counter() - started))
    finally:
        site.close()
    cuts = statistics.quantiles(delays, n=100, method="inclusive")
    print("\n| from a log line to the DNS answer | median | p99 | worst |\n|---|---|---|---|")
    print(f"| {samples} lines | {cuts[49]:.1f} ms | {cuts[98]:.1f} ms | {max(delays):.1f} ms |")


def cpu_seconds(pid):
    """Of the process and its children, to the nanosecond."""
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    own = sum(int(path.read_text().split()[0]) for path in threads) / 1e9
    return own + sum(map(cpu_seconds, children_of(pid)))


def idle(directory, seconds):
    more = '[routing]\ntable = "routes.dat"\n[maps]\nip = "ip.map"'
    sites = {"one log": Site(directory / "idle"), "with routes and maps": Site(directory / "more")}
    try:
        for site, text in zip(sites.values(), ("", more), strict=True):
            site.configure(FOLLOWING + text)
            site.write("mail.log", "")
            site.write("routes.dat", "192.0.2.0/24 64500\n")
            site.start("monitor").wait_for_log("ready")
        time.sleep(4)
        before = [cpu_seconds(site.processes[0].pid) for site in sites.values()]
        time.sleep(seconds)
        print(f"\n| idle `monitor` for {seconds} s | share of a core |\n|---|---|")
        for (name, site), start in zip(sites.items(), before, strict=True):
            print(f"| {name} | {(cpu_seconds(site.processes[0].pid) - start) / seconds:.3%} |")
    finally:
        for site in sites.values():
            site.close()


def three_years(directory, daily):
    days = (182, 364, 546, 728, 910, 1092)
    print(f"\n| {daily:,} rejections a day | {' | '.join(f'day {day}' for day in days)} |")
    print("|---" * (len(days) + 1) + "|")
    for profile, retention in (("balanced", RETENTION), ("classic", RETENTION), ("balanced", "")):
        site = Site(directory / f"years-{profile}-{bool(retention)}")
        site.configure(f'{retention}[ingest]\nprofile = "{profile}"')

        async def sizes(store, site=site):
            start = int(time.time()) - days[-1] * 86400
            passing = years.live(load_config(site.config), store, start, days[-1], daily, step=14)
            return [f"{size / 1e6:.0f} MB" async for day, size in passing if day in days]

        name = f"{profile}, {'with' if retention else 'without'} retention"
        print(f"| {name} | {' | '.join(site.in_store(sizes))} |", flush=True)


def maintenance(directory, rejections):
    """Another writer commits ten times a second while each command runs."""
    site = Site(directory / "maintenance")
    site.configure('[retention]\nlog_lines = "1h"')
    write_log(site.directory / "mail.log", int(rejections / REJECTED_SHARE), rejections // 6)
    site.run("report", "192.0.2.1")
    print(f"\n| {rejections:,} rejections | time | another writer's longest wait | size after |")
    print("|---|---|---|---|")
    for command in (
        "monitor -i mail.log",
        "purge --rule reject",
        "erase u7@example.org --yes",
        "prune",
        "purge --rule reject --yes",
    ):

        async def longest_wait(store, command=command):
            process, longest = site.start(*command.split()).popen, 0
            while process.poll() is None:
                asked = time.perf_counter()
                async with store.write():
                    longest = max(longest, time.perf_counter() - asked)
                await asyncio.sleep(0.1)
            assert process.returncode == 0, site.processes[-1].log
            return longest

        started = time.perf_counter()
        wait, size = site.in_store(longest_wait), site.database.stat().st_size / 1e6
        took = time.perf_counter() - started
        print(f"| `dnsbl {command}` | {took:.1f} s | {wait:.2f} s | {size:.0f} MB |", flush=True)


def at_scale(directory, count, table):
    site, chance, now = Site(directory / "scale"), random.Random(3), int(time.time())
    site.configure(f'[routing]\ntable = "{table}"')
    ((largest, routes),) = read_table(table).route_counts.most_common(1)

    async def fill(store):
        for start in range(0, count, 50_000):
            addresses = [public_address(chance) for _ in range(min(50_000, count - start))]
            ban = Listing(LOCAL, addresses[0], CODES["address"], "spam", "monitor", "", now, None)
            standing = Standing(4, now, now, now, now, length=24, asn=64500)
            async with store.write() as transaction:
                changes = [Change("ban", ban._replace(target=address)) for address in addresses]
                await listings.apply(transaction, changes)
                await standings.put(transaction, dict.fromkeys(addresses, standing))
        return addresses[0]

    listed = site.in_store(fill)
    site.write("one.log", reject("198.51.100.1"))
    print(f"\n| with {count:,} listings | time | CPU | peak memory |\n|---|---|---|---|")
    for command, note in (
        ("list", ""),
        ("list --json", ""),
        ("list -l 20", ""),
        (f"explain {listed}", ", listed"),
        ("explain 8.8.8.8", ", not on record"),
        (f"report AS{largest}", f", {routes:,} routes"),
        ("monitor -i one.log", ", with the table"),
    ):
        wall, cpu, peak = measure([DNSBL, *command.split()], site.directory)
        print(
            f"| `dnsbl {command}`{note} | {wall:.2f} s | {cpu:.2f} s | {peak:.0f} MB |", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=2_000_000, help="0 leaves the import out")
    parser.add_argument("--peer-lines", type=int, default=300_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--clients", type=int, default=20_000)
    parser.add_argument("--samples", type=int, default=300, help="0 leaves the delay out")
    parser.add_argument("--idle", type=int, default=40, help="seconds; 0 leaves it out")
    parser.add_argument("--daily", type=int, default=0, help="rejections, such as 300")
    parser.add_argument("--rejections", type=int, default=0, help="such as 300000")
    parser.add_argument("--listings", type=int, default=0, help="such as 1000000")
    parser.add_argument("--table", type=Path, default=REAL_TABLE, help="from python3-pyasn")
    parser.add_argument("--fail2ban", default="fail2ban-regex")
    options = parser.parse_args()
    for program, package in [("time", "time"), (options.fail2ban, "fail2ban")][
        : 1 + bool(options.lines)
    ]:
        if not shutil.which(program):
            parser.error(f"{program} is not installed; it is in Debian's package {package}")
    os.environ.pop("DNSBL_CONFIG", None)
    with tempfile.TemporaryDirectory() as name:
        if options.lines:
            throughput(Path(name), options)
        if options.samples:
            latency(Path(name), options.samples)
        if options.idle:
            idle(Path(name), options.idle)
        if options.daily:
            three_years(Path(name), options.daily)
        if options.rejections:
            maintenance(Path(name), options.rejections)
        if options.listings:
            at_scale(Path(name), options.listings, options.table.absolute())


if __name__ == "__main__":
    main()
