import json
import time

import pytest

from dnsbl_server.model import ALLOW, Change, Listing
from dnsbl_server.store import bans, listings
from dnsbl_server.targets import Asn, from_key, parse_network, parse_target
from dnsbl_server.times import DAY, HOUR, format_instant
from tests.support import admins
from tests.support.maillines import Desk, milter, reject
from tests.support.site import Site

NOW = int(time.time())
AWKWARD = 'a "quote", a \\ and }, {"target": 100% Müll'


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("list"))
    site.write("routes.txt", "192.0.2.0/24 64500\n")
    site.configure('[routing]\ntable = "routes.txt"')
    Desk(site).feed(
        [reject("192.0.2.1", NOW), milter("192.0.2.2", "5.7.1 Spam message rejected", NOW)]
    )
    admins.report(site, "192.0.0.0/16", "AS64501", now=NOW - 2 * DAY, author=admins.BOB)
    admins.report(site, "198.51.100.7", "2001:db8::/64", reason=AWKWARD, seconds=DAY, now=NOW - 60)
    admins.report(site, "198.51.100.8", seconds=1, now=NOW - HOUR)
    admins.report(site, "198.48.0.0/13", into=ALLOW)
    announced = [parse_network("203.0.113.0/24")]
    admins.in_transaction(
        site, lambda t, _: listings.set_as_networks(t, "local", Asn(64501), announced)
    )
    return site


@pytest.mark.parametrize(
    ("wanted", "targets"),
    [
        ({"target": parse_target("192.0.2.0/24")}, "192.0.2.1 192.0.2.2 192.0.0.0/16"),
        ({"target": parse_target("192.0.2.2")}, "192.0.2.2 192.0.0.0/16"),
        ({"target": parse_target("203.0.113.5")}, "AS64501"),
        ({"target": parse_target("203.0.0.0/8")}, "AS64501"),
        ({"target": parse_target("2001:db8::1")}, "2001:db8::/64"),
        ({"target": Asn(64500)}, "192.0.2.1 192.0.2.2"),
        ({"permanent": True}, "AS64501 192.0.0.0/16"),
        ({"since": NOW - 30}, "192.0.2.1 192.0.2.2"),
        ({"kind": "prefix"}, "192.0.0.0/16"),
        ({"kind": "address", "text": "100% mü"}, "198.51.100.7 2001:db8::/64"),
        ({"rule": "spam"}, "192.0.2.2"),
        ({"rule": "relay"}, "192.0.2.1"),
        ({"text": "BOB", "kind": "asn"}, "AS64501"),
        ({"text": "_"}, ""),
    ],
)
def test_filters(busy, wanted, targets):
    async def read(reader, _):
        batches = bans.rows(reader, bans.Filter(**wanted), active_at=NOW, limit=None)
        return [str(from_key(key)) async for batch in batches for key, *_ in batch]

    assert admins.in_transaction(busy, read) == targets.split()


def test_the_options_combine_and_the_limit_comes_last(busy):
    options = ("--permanent", "--since", "3d", "--kind", "prefix", "-s", "spam", "-l", 1)
    assert [ban["target"] for ban in busy.json("list", "[192.0.2.1]", *options)] == ["192.0.0.0/16"]
    nothing = busy.run("list", "--rule", "trap")
    assert (nothing.stdout, nothing.stderr) == ("", "no bans match\n")


def test_json_has_one_whole_ban_on_each_line(busy):
    text = busy.run("list", "--all", "--json").stdout
    found = {ban["target"]: ban for ban in json.loads(text)}
    assert len(text.splitlines()) == len(found) + 2
    assert found["198.51.100.7"] == {
        "target": "198.51.100.7",
        "kind": "address",
        "expires": format_instant(NOW - 60 + DAY),
        "infractions": 0,
        "since": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(NOW - 60)),
        "active": True,
        "allowed": True,
        "asn": None,
        "reason": AWKWARD,
        "actor": "alice",
        "source": "cli",
    }
    assert [found["192.0.2.1"][name] for name in ("allowed", "asn", "infractions")] == [
        False,
        64500,
        1,
    ]
    assert (found["198.51.100.8"]["active"], found["AS64501"]["expires"]) == (False, None)


def test_a_site_that_answers_shared_bans_says_so(site):
    assert site.run("list").stderr == "no bans\n"
    site.configure(
        '[federation]\nurl = "ldap://127.0.0.1:1"\nbase = "ou=sites,o=dnsbl"',
        zone='sites = ["north"]',
    )
    shared = Listing("site:north", parse_target("192.0.2.1"), 2, "spam", "north", "ldap", NOW, None)
    admins.in_transaction(site, lambda t, _: listings.apply(t, [Change("follow", shared)]))
    said = site.run("list").stderr
    assert "no bans\n" not in said and "`dnsbl list --list site:north`" in said
    assert [ban["target"] for ban in site.json("list", "--list", "site:north")] == ["192.0.2.1"]
    assert "local, site:north" in site.run("list", "--list", "north", status=2).stderr
