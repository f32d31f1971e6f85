"""Ingest speed beside fail2ban-regex, memory by log length, and the delay from a line to DNS.

With --listings, also the commands that must stay quick on a long list.
"""

import argparse
import os
import random
import shutil
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

from dnsbl_server.escalation.ledger import Standing
from dnsbl_server.model import CODES, LOCAL, Change, Listing
from dnsbl_server.routing.tablefile import read_table
from dnsbl_server.store import listings, standings
from dnsbl_server.targets import Network
from tests.support.maillines import counts, reject
from tests.support.site import DNSBL, Site

REAL_TABLE = Path("/usr/lib/python3/dist-packages/data/ipasn6_20151101.dat.gz")
ORDINARY = [
    "postfix/smtpd[{pid}]: connect from mail.example.net[203.0.113.{n}]",
    "postfix/smtpd[{pid}]: {id}: client=mail.example.net[203.0.113.{n}]",
    "postfix/cleanup[{pid}]: {id}: message-id=<{id}.{pid}@mail.example.net>",
    "postfix/qmgr[812]: {id}: from=<sender{n}@example.net>, size={pid}, nrcpt=1 (queue active)",
    "postfix/lmtp[{pid}]: {id}: to=<user{n}@example.test>, relay=mx[private/dovecot-lmtp],"
    " delay=0.31, delays=0.2/0.01/0.02/0.08, dsn=2.0.0, status=sent (250 2.0.0 Saved)",
    "postfix/qmgr[812]: {id}: removed",
    "postfix/smtpd[{pid}]: disconnect from mail.example.net[203.0.113.{n}] ehlo=1 mail=1 rcpt=1"
    " data=1 quit=1 commands=5",
]
REJECT = (
    "postfix/smtpd[{pid}]: NOQUEUE: reject: RCPT from unknown[{client}]: {reply};"
    " from=<s{pid}@example.net> to=<u{n}@example.org> proto=ESMTP helo=<h{pid}.example.net>"
)
REPLIES = [
    "554 5.7.1 <u{n}@example.org>: Relay access denied",
    "550 5.1.1 <u{n}@example.org>: Recipient address rejected: User unknown in local table",
    "554 5.7.1 Service unavailable; Client host [{client}] blocked using bl.example.test",
    "450 4.7.25 Client host rejected: cannot find your hostname, [{client}]",
]


def public_address(chance):
    return Network.host(4, chance.randrange(11 << 24, 100 << 24))


def write_log(path, lines, clients):
    """A day of Postfix's log, every twentieth line a reject. Returns the rejects of each client."""
    chance, start, rejects = random.Random(1), int(time.time()) - 86400, Counter()
    pool = [str(public_address(chance)) for _ in range(clients)]
    with path.open("w") as file:
        for number in range(lines):
            stamp = time.strftime("%b %e %H:%M:%S", time.localtime(start + number * 86400 // lines))
            fields = {"pid": 1000 + number % 30011, "n": number % 251, "id": f"{number // 7:010X}"}
            template = ORDINARY[number % 7]
            if number % 20 == 0:
                fields["client"] = chance.choice(pool)
                rejects[fields["client"]] += 1
                template = REJECT.replace("{reply}", chance.choice(REPLIES))
            file.write(f"{stamp} mx {template.format_map(fields)}\n")
    return rejects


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


def throughput(directory, options):
    def row(name, lines, figures):
        wall, cpu, peak = figures
        ratios = f"{lines / wall / peer[0]:.1f}x | {lines / cpu / peer[1]:.1f}x"
        print(
            f"| {name} | {lines:,} | {lines / wall:,.0f} | {ratios} | {peak:.0f} MB |", flush=True
        )

    print("| program | lines | lines a second | by wall time | by CPU time | peak memory |")
    print("|---|---|---|---|---|---|")
    log, short = directory / "mail.log", options.lines // 10
    # fail2ban-regex takes the same time for each line, so a part of the log is enough.
    write_log(log, options.peer_lines, options.clients)
    figures = measure([options.fail2ban, log, "postfix"], directory)
    peer = options.peer_lines / figures[0], options.peer_lines / figures[1]
    row("fail2ban-regex, postfix filter", options.peer_lines, figures)
    for lines, clients in (
        (short, options.clients // 20),
        (options.lines, options.clients // 20),
        (options.lines, options.clients),
        (options.lines, options.lines),
    ):
        rejects = write_log(log, lines, clients)
        site = Site(directory / f"import-{lines}-{clients}")
        figures = measure([DNSBL, "monitor", "-i", log], site.directory)
        assert {target: n for target, n in counts(site).items() if "/" not in target} == rejects
        row(f"dnsbl monitor, {len(rejects):,} offenders", lines, figures)


def latency(directory, samples):
    site, chance, delays = Site(directory / "live"), random.Random(2), []
    site.configure('[ingest]\nlogs = ["mail.log"]')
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
                    time.sleep(0.002)
                delays.append(1000 * (time.perf_counter() - started))
    finally:
        site.close()
    cuts = statistics.quantiles(delays, n=100, method="inclusive")
    print("\n| from a log line to the DNS answer | median | p99 | worst |\n|---|---|---|---|")
    print(f"| {samples} lines | {cuts[49]:.0f} ms | {cuts[98]:.0f} ms | {max(delays):.0f} ms |")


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
    parser.add_argument("--peer-lines", type=int, default=500_000)
    parser.add_argument("--clients", type=int, default=20_000)
    parser.add_argument("--samples", type=int, default=300, help="0 leaves the delay out")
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
        if options.listings:
            at_scale(Path(name), options.listings, options.table.absolute())


if __name__ == "__main__":
    main()
