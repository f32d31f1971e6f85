"""Three sites on multi-provider slapd with TLS: how soon one answers what another has listed."""

import argparse
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from dnsbl_server.federation import entries
from dnsbl_server.formats import ldif
from dnsbl_server.targets import Network
from tests.support import admins
from tests.support.directory import SITES, Directory
from tests.support.site import Site

NAMES = ("north", "south", "west")
PATIENCE = 3600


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


def wait_for_count(site, count):
    def stored(transaction, _):
        return transaction.value("SELECT count(*) FROM listings WHERE list = 'site:north'")

    deadline = time.monotonic() + PATIENCE
    while admins.in_transaction(site, stored) < count:
        assert time.monotonic() < deadline, "listings are missing"
        time.sleep(0.5)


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


def first_publication(sites, count):
    def arrive():
        for site in sites[1:]:
            wait_for_count(site, count)
        wait_for(sites, address(0))

    admins.report(sites[0], *map(address, range(count)))
    return timed(arrive)


def ldapadd_alone(directory, site, count):
    """The same entries, written by OpenLDAP's own client to a subtree that nobody follows."""
    directory.admit("idle")
    listing = admins.active(site)[address(0)]
    attributes = entries.site_attributes(entries.Shared(listing))
    pairs = [("objectClass", entries.SITE_CLASS), *((k, v) for k, (v,) in attributes.items())]
    text = "".join(ldif.write(f"cn={address(n)},ou=idle,{SITES}", pairs) for n in range(count))
    return timed(lambda: directory.nodes["north"].admin("ldapadd", input=text))


def first_sync(directory, newcomer, count):
    """Seconds from starting a new site until it answers."""
    newcomer.configure(
        f"[federation]\n{directory.settings('west')}", zone='lists = []\nsites = ["north"]'
    )

    def join():
        newcomer.serve().wait_for_log("in step", timeout=PATIENCE)
        wait_for([newcomer], address(count - 1))

    seconds = timed(join)
    assert len(admins.active(newcomer, "site:north")) == count
    return seconds


def measure(directory, make_site, options):
    sites = [make_site(name) for name in NAMES]
    for name, site in zip(NAMES, sites, strict=True):
        directory.join(site, name, lists=())
        site.serve().wait_for_log("in step", 3)
    count, sample = options.listings, min(options.listings, options.sample)
    publication = first_publication(sites, count)
    sync = first_sync(directory, make_site("newcomer"), count)
    search = timed(
        lambda: directory.as_site("west", "ldapsearch", "-LLL", "-b", f"ou=north,{SITES}")
    )
    delays = site_to_site(sites, options.rounds)
    added = ldapadd_alone(directory, sites[0], sample) * count / sample
    print("| figure | dnsbl | OpenLDAP's client alone | ratio |\n|---|---|---|---|")
    for label, value in (("median", statistics.median(delays)), ("slowest", max(delays))):
        print(f"| site to site, {label} of {len(delays)} changes | {value * 1000:.0f} ms | | |")
    print(
        f"| a new site's first sync of {count:,} listings | {sync:.1f} s"
        f" | ldapsearch, {search:.1f} s | {sync / search:.1f} |"
    )
    print(
        f"| {count:,} listings published and answered by all | {publication:.1f} s"
        f" | ldapadd, {added:.1f} s (from {sample:,}) | {publication / added:.1f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--listings", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=50, help="listings to time one by one")
    parser.add_argument("--sample", type=int, default=5000, help="entries to time ldapadd on")
    options = parser.parse_args()
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        directory = stack.enter_context(Directory(NAMES, wired=False))

        def make_site(name):
            site = Site(root / name)
            stack.callback(site.close)
            return site

        measure(directory, make_site, options)


if __name__ == "__main__":
    main()
