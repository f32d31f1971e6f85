"""How long the commands take on a large database, beside a bare fetch of its bans."""

import argparse
import json
import random
import resource
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks import workloads
from dnsbl_server.escalation.ledger import Infraction, Standing
from dnsbl_server.model import ALLOW, CODES, LOCAL, Change, Listing
from dnsbl_server.store import infractions, listings, standings
from dnsbl_server.times import DAY
from tests.support import admins
from tests.support.maillines import reject
from tests.support.site import DNSBL, Site

BATCH = 50_000
REASON = "This address tried to relay mail through our servers (infraction 1)"


def fill(site, count):
    """Each address has a ban, a standing and a log line, at a time of its own in the last month."""
    entries, dice = workloads.random_entries(4, count, seed=1), random.Random(1)

    async def write(transaction, _):
        for start in range(0, count, BATCH):
            times = {
                e: transaction.now - dice.randrange(30 * DAY)
                for e in entries[start : start + BATCH]
            }
            bans = (
                Listing(
                    LOCAL, entry, CODES["address"], REASON, "monitor", "mail.log", t, t + 31 * DAY
                )
                for entry, t in times.items()
            )
            await listings.apply(transaction, [Change("ban", ban, "reject") for ban in bans])
            await standings.put(
                transaction,
                {
                    entry: Standing(1, t, t, length=24, asn=64500 + t % 999)
                    for entry, t in times.items()
                },
            )
            lines = (
                Infraction(
                    entry,
                    t,
                    "reject",
                    "mail.log",
                    reject(entry, t, sender=f"u{n}@d{n}.example").strip(),
                )
                for n, (entry, t) in enumerate(times.items(), start)
            )
            await infractions.add(transaction, list(lines))

    admins.in_transaction(site, write)
    admins.report(site, *map(str, entries[-100:]), into=ALLOW)
    return entries


def timed(site, arguments, rounds):
    """The least wall-clock and CPU seconds of a command. Its output is left in `out`."""
    walls, cpus = [], []
    for _ in range(rounds):
        with (site.directory / "out").open("w") as out:
            before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
            subprocess.run([DNSBL, *arguments], cwd=site.directory, stdout=out, check=True)
            walls.append(time.perf_counter() - start)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpus.append(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    return min(walls), min(cpus)


def floor(site):
    """CPU seconds for Python's sqlite3 to fetch the bans in order, and do nothing with them."""
    with closing(sqlite3.connect(site.database)) as database:
        start = time.process_time()
        for _ in database.execute("SELECT * FROM listings ORDER BY since DESC"):
            pass
        return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--listings", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        site = Site(Path(directory))
        entries = fill(site, options.listings)
        fetch = floor(site)
        print(f"A bare fetch of the {options.listings:,} bans takes {fetch:.2f} s of CPU.\n")
        print("| command | wall | CPU | CPU to the fetch |\n|---|---|---|---|")
        for command in (
            "list --json",
            "list -l 20",
            f"list {entries[0].widened(16)}",
            f"explain {entries[0]}",
            "explain u0@d0.example",  # the oldest line
            "explain nobody@nowhere.example",
            "explain example.org",  # in every line
        ):
            wall, cpu = timed(site, command.split(), options.rounds)
            print(f"| `{command}` | {wall:.2f} s | {cpu:.2f} s | {cpu / fetch:.2f} |", flush=True)
            if command == "list --json":
                with (site.directory / "out").open() as out:
                    assert len(json.load(out, object_hook=lambda _: None)) == options.listings


if __name__ == "__main__":
    main()
