"""A zone's `allowlists` count on every way out."""

import signal
import time
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest

from dnsbl_server.config import load_config
from dnsbl_server.config.transfers import TransferSettings
from dnsbl_server.config.zones import allowlists_in_use, lists_in_use
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.nodes import Nodes
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.lists.loader import read_files
from dnsbl_server.names import to_wire
from dnsbl_server.targets import parse_address
from dnsbl_server.zonegen.zonefile import zone_records
from tests.support.maillines import reject
from tests.support.nameservers import OUR_KEY, transfer
from tests.support.observed import Web
from tests.support.processes import free_port, wait_until
from tests.support.site import ZONE, query_name

LISTS = '[lists.spam]\nfiles = ["spam"]\n[lists.friends]\nfiles = ["friends"]\n'
BOTH = 'lists = ["local", "spam"]\nallowlists = ["friends"]'


def zone_table_of(site, spam, friends):
    site.write("spam", spam)
    site.write("friends", friends)
    site.configure(f'{LISTS}[zones."other.test"]\nlists = ["spam"]', zone=BOTH)
    config = load_config(site.config)
    mirror = Mirror({"local": LiveList(), "allow": LiveList()})
    return build_zone_table(Plan(config, read_files(config)[0]), mirror, int(time.time()))


def test_it_counts_in_its_own_zone_and_past_its_timestamp(site):
    friends = "$TIMESTAMP 2020:01:01 +1d\n192.0.2.0/25\n!192.0.2.9\n127.0.0.0/8\n2001:db8::/48\n"
    zones = zone_table_of(site, "192.0.2.0/24\n2001:db8::/32\n", friends).zones
    ours, other = zones[to_wire(ZONE)], zones[to_wire("other.test")]
    for text, is_listed in {
        **dict.fromkeys(["192.0.2.1", "2001:db8::1"], False),
        **dict.fromkeys(["192.0.2.9", "192.0.2.128", "2001:db8:1::1", "127.0.0.2"], True),
    }.items():
        address = parse_address(text)
        assert (bool(ours.lookup(address, 0)), bool(other.lookup(address, 0))) == (is_listed, True)
    assert ours.allowlist.allowed_by(parse_address("192.0.2.1"), 0) == ["friends"]


def test_domain_names_are_allowed_here_and_at_a_secondary(site):
    zone_table = zone_table_of(site, ".example.net\n", ".good.example.net\none.example.net\n")
    records = zone_records(zone_table, ZONE, TransferSettings(), 0)
    copy = Nodes((name, record) for name, held in records for record in held)
    for label, is_listed in {"good": 0, "x.good": 0, "one": 0, "x.one": 1, "bad": 1}.items():
        name = to_wire(f"{label}.example.net")
        assert len(zone_table.zones[to_wire(ZONE)].lookup_name(name)) == is_listed, label
        assert sum(record.type == 1 for record in copy.match(name) or ()) == is_listed, label


@pytest.mark.parametrize(
    ("zone", "message"),
    [
        ('allowlists = ["nobody"]', r"there is no \[lists.nobody\]"),
        ('lists = []\nallowlists = ["local"]', r"there is no \[lists.local\]"),
        ('lists = ["spam"]\nallowlists = ["spam"]', "in both"),
        ('allowlists = ["spam", "spam"]', "twice"),
        ('allowlists = ["spam"]\nprimary = "127.0.0.1"', "at the primary"),
        ('allowlists = ["clients"]', "the format acl"),
    ],
)
def test_what_cannot_be_an_allowlist_is_refused(site, zone, message):
    site.configure(f'{LISTS}[lists.clients]\nfiles = ["x"]\nformat = "acl"', zone=zone)
    with pytest.raises(DnsblError, match=message):
        load_config(site.config)


def test_the_lists_in_use(site):
    site.configure(f'{LISTS}[lists.idle]\nfiles = ["idle"]', zone=BOTH)
    config = load_config(site.config)
    assert lists_in_use(config) == ["spam", "friends"]
    assert [allowlists_in_use(config, one) for one in ("local", "idle")] == [["friends"], []]


def test_every_way_out(site):
    """Of each pair, one address is banned and one is in a file. Then the pairs change places."""
    friends, others = ["192.0.2.1", "198.51.100.1"], ["192.0.2.2", "198.51.100.2"]
    site.write("spam", "198.51.100.1\n198.51.100.2\n")
    site.write("friends", "192.0.2.1\n198.51.100.1\n203.0.113.0/25\n")
    log = site.write("mail.log", "")
    more = f'{LISTS}{OUR_KEY}\n[ingest]\nlogs = ["mail.log"]\n[maps]\nip = "ip.map"\n'
    web = Web(site, more, zone=BOTH)
    site.run("report", "192.0.2.1", "192.0.2.2")
    site.start("monitor").wait_for_log("ready")
    site.serve()
    ip_map = site.directory / "ip.map"

    def listed_by_each_way(addresses):
        exports = [site.run("export", "--format", x).stdout for x in ("csv", "bind")]
        zone = "\n".join(transfer(site.port))
        return [
            [
                site.lookup(address) != [],
                query_name(address) in zone,
                address in exports[0],
                query_name(address, "")[:-1] in exports[1],
                address in ip_map.read_text(),
                web.json(address)["listed"],
            ]
            for address in addresses
        ]

    wait_until(ip_map.exists)
    assert listed_by_each_way(friends + others) == [[False] * 6] * 2 + [[True] * 6] * 2
    explained = site.run("explain", "198.51.100.1").stdout
    assert "not listed" in explained and "friends" in explained
    assert "not served" not in site.run("check").stderr

    with log.open("a") as file:
        file.write(reject("203.0.113.1") + reject("203.0.113.200"))
    site.wait_for("203.0.113.200", ["127.0.0.2"])
    assert "203.0.113.1" not in site.run("list", "--json").stdout

    serial = int(transfer(site.port)[0].split()[6])
    site.write("friends", "192.0.2.2\n198.51.100.2\n203.0.113.0/25\n")
    site.wait_for("192.0.2.2", [])
    wait_until(lambda: query_name(friends[0]) in "\n".join(transfer(site.port, serial)), "an IXFR")
    wait_until(lambda: friends[0] in ip_map.read_text() and web.json(friends[0])["listed"])
    assert listed_by_each_way(friends + others) == [[True] * 6] * 2 + [[False] * 6] * 2


def test_nothing_is_listed_until_it_has_loaded_and_its_last_version_stays(site):
    class Files(SimpleHTTPRequestHandler):
        def __init__(self, *arguments):
            super().__init__(*arguments, directory=site.directory)

    with ThreadingHTTPServer(("127.0.0.1", free_port()), Files) as http:
        Thread(target=http.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{http.server_port}/friends"
        more = f'[lists.friends]\nurl = "{url}"\nrefresh = "1s"\n{OUR_KEY}'
        site.configure(more, zone='allowlists = ["friends"]')
        site.run("report", "192.0.2.1", "192.0.2.2")
        server = site.serve()
        assert site.lookup("192.0.2.1") == site.lookup("192.0.2.2") == "SERVFAIL"
        assert transfer(site.port) == "SERVFAIL"
        assert "friends" in site.run("export", "--format", "plain", status=1).stderr

        site.write("friends", "192.0.2.1\n")
        server.signal(signal.SIGHUP)
        site.wait_for("192.0.2.2", ["127.0.0.2"])
        (site.directory / "friends").unlink()
        server.wait_for_log("the last good list stays")
        server.stop()
        site.serve()
        assert (site.lookup("192.0.2.1"), site.lookup("192.0.2.2")) == ([], ["127.0.0.2"])
        http.shutdown()
