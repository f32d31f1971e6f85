"""Three sites on multi-provider slapd with TLS: how soon one answers what another has listed."""

import argparse
import statistics
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from dnsbl_server.federation import entries
from dnsbl_server.formats import ldif
from dnsbl_server.targets import Network
from tests.support import admins
from tests.support.directory import SITES, Directory, run
from tests.support.processes import program
from tests.support.site import Site

NAMES = ("north", "south", "west")
PATIENCE = 150
LONG_AGO = "20200101000000Z"


def address(number):
    return str(Network.host(4, 0x0A000000 + 3 * number))


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def wait_for(sites, target, *, listed=True):
    deadline = time.monotonic() + PATIENCE
    for site in sites:
        while (site.lookup(target) == ["127.0.0.2"]) != listed:
            assert time.monotonic() < deadline, f"{target} did not arrive"
            time.sleep(0.005)


def wait_for_count(site, owner, count):
    def stored(transaction, _):
        sql = "SELECT count(*) FROM listings WHERE list = ? AND NOT removed"
        return transaction.value(sql, (f"site:{owner}",))

    deadline = time.monotonic() + PATIENCE
    while admins.in_transaction(site, stored) < count:
        assert time.monotonic() < deadline, "listings are missing"
        time.sleep(0.25)


def site_to_site(sites, rounds):
    """Seconds from each commit until both other sites answer: listings, then delistings."""
    delays = []
    for change, listed in ((admins.report, True), (admins.delist, False)):
        for number in range(rounds):
            writer, *others = sites[number % 3 :] + sites[: number % 3]
            target = f"198.18.{number // 256}.{number % 256}"
            change(writer, target)
            delays.append(timed(lambda o=others, t=target, w=listed: wait_for(o, t, listed=w)))
    return delays


def as_ldif(listings, owner):
    def entry(listing):
        attributes = entries.site_attributes(entries.Shared(listing))
        pairs = [("objectClass", entries.SITE_CLASS), ("cn", str(listing.target))]
        pairs += ((name, value) for name, (value,) in attributes.items())
        return ldif.write(f"cn={listing.target},ou={owner},{SITES}", pairs)

    return "".join(map(entry, listings))


def preload(directory, north, count):
    """Gives north that many listings, and every node their entries, as if published long ago."""
    listings = [outcome.listing for outcome in admins.report(north, *map(address, range(count)))]
    first, *others = directory.nodes.values()
    for node in (first, *others):
        node.process.stop()
    load = (program("slapadd"), "-q", "-w", "-S", 1, "-f", first.directory / "slapd.conf")
    # Entries written in one second would all count as the latest, which a site writes again.
    aged = as_ldif(listings[:-200], "north").replace("\n\n", f"\nmodifyTimestamp: {LONG_AGO}\n\n")
    run(*load, input=aged + as_ldif(listings[-200:], "north"))
    for node in others:
        # The file is sparse, and far larger than what it holds.
        run("cp", "--sparse=always", first.directory / "data/data.mdb", node.directory / "data")
    for node in (first, *others):
        node.start()


def first_sync(site, count):
    """Seconds from starting a site with an empty database until it answers them all."""

    def join():
        site.serve().wait_for_log("site:north: in step", timeout=PATIENCE)
        wait_for([site], address(count - 1))

    seconds = timed(join)
    assert len(admins.active(site, "site:north")) == count
    return seconds


def publication(directory, sites, count):
    """Seconds for a batch to reach every site, and for ldapadd to write one like it to one node."""
    north, south, west = sites
    targets = [address(1_000_000 + number) for number in range(count)]
    listings = [outcome.listing for outcome in admins.report(south, *targets)]
    ours = timed(lambda: [wait_for_count(site, "south", count) for site in (north, west)])
    directory.admit("idle")
    text = as_ldif(listings, "idle")
    return ours, timed(lambda: directory.nodes["south"].admin("ldapadd", input=text))


def measure(directory, sites, options):
    north, south, west = sites
    count, batch = options.listings, options.batch
    for name, site in zip(NAMES, sites, strict=True):
        directory.join(site, name, lists=())
    preload(directory, north, count)
    search = timed(
        lambda: directory.as_site("west", "ldapsearch", "-LLL", "-b", f"ou=north,{SITES}")
    )
    sync = first_sync(west, count)
    for site in (north, south):
        site.serve().wait_for_log("in step", 3, timeout=PATIENCE)
    delays = site_to_site(sites, options.rounds)
    ours, theirs = publication(directory, sites, batch)
    print("| figure | dnsbl | OpenLDAP's client alone | ratio |\n|---|---|---|---|")
    for label, value in (("median", statistics.median(delays)), ("slowest", max(delays))):
        print(f"| site to site, {label} of {len(delays)} changes | {value * 1000:.0f} ms | | |")
    print(
        f"| a new site's first sync of {count:,} listings | {sync:.1f} s"
        f" | ldapsearch, {search:.1f} s | {sync / search:.1f} |"
    )
    print(
        f"| {batch:,} new listings reach every site | {ours:.1f} s"
        f" | ldapadd, {theirs:.1f} s | {ours / theirs:.1f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--listings", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=50, help="listings to time one by one")
    parser.add_argument("--batch", type=int, default=3000, help="listings to publish at once")
    options = parser.parse_args()
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        directory = stack.enter_context(Directory(NAMES, wired=False))
        sites = [stack.enter_context(closing(Site(root / name))) for name in NAMES]
        measure(directory, sites, options)


if __name__ == "__main__":
    main()
