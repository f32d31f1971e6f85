import json
import random
import sqlite3
import subprocess
import time
from contextlib import closing
from datetime import datetime

import pytest

from dnsbl_server.model import ALLOW
from dnsbl_server.store import listings
from dnsbl_server.targets import Asn
from dnsbl_server.times import DAY, HOUR
from tests.support import admins
from tests.support.admins import active
from tests.support.site import DNSBL


def networks(site, name="local"):
    found = admins.in_transaction(site, lambda t, _: listings.as_networks(t, name, Asn(64500)))
    return sorted(map(str, found))


def test_report_takes_every_spelling_and_lists_for_a_day(site):
    results = site.json(
        *("report", "198.51.100.7", "*.12.168.192", "-i", "::ffff:198.51.100.8"),
        *("-n", "203.0.113.0/25", "--reason", "spam\nrun"),
    )
    listed = active(site)
    assert {target: one.code & 255 for target, one in listed.items()} == {
        "198.51.100.7": 2,
        "198.51.100.8": 2,
        "192.168.12.0/24": 3,
        "203.0.113.0/25": 3,
    }
    assert {(one.reason, one.expires - one.since) for one in listed.values()} == {("spam run", DAY)}
    expires = datetime.fromisoformat(results[0].pop("expires")).timestamp()
    assert expires == listed["198.51.100.7"].expires
    assert results[0] == {"target": "198.51.100.7", "kind": "address", "status": "listed"}


def test_a_ban_is_shortened_only_with_replace(site):
    site.run("report", "-p", "198.51.100.7")
    assert site.json("report", "198.51.100.7", "--for", "1h")[0]["status"] == "kept"
    assert active(site)["198.51.100.7"].expires is None
    site.run("report", "198.51.100.7", "--for", "1h", "--replace")
    assert active(site)["198.51.100.7"].expires <= time.time() + HOUR


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["0.0.0.0/0"], "too wide"),
        (["203.0.113.5/24"], "host bits"),
        (["127.0.0.1"], "never listed"),
        (["-i", "203.0.113.0/24"], "not an IP address"),
        (["-p", "--for", "1d"], "not both"),
        (["--for", "0"], "at least 1 second"),
        (["-d", "-p"], "-d delists"),
    ],
)
def test_one_bad_argument_lists_nothing(site, arguments, complaint):
    assert complaint in site.run("report", "198.51.100.7", *arguments, status=2).stderr
    assert active(site) == {}


def test_the_allowlist_refuses_a_report_until_the_entry_is_removed(site):
    site.run("allow", "203.0.113.0/24", "--reason", "a partner")
    refusal = site.run("report", "198.51.100.7", "203.0.113.9", status=1).stderr
    assert "dnsbl allow --remove 203.0.113.0/24" in refusal
    assert active(site) == {}
    assert [(e["target"], e["reason"]) for e in site.json("allow")] == [
        ("203.0.113.0/24", "a partner")
    ]
    assert "as part of 203.0.113.0/24" in site.run("allow", "-d", "203.0.113.9", status=1).stderr
    site.run("allow", "--remove", "203.0.113.0/24")
    site.run("report", "203.0.113.9")
    assert (list(active(site)), active(site, ALLOW)) == (["203.0.113.9"], {})


def test_delisting_inside_a_wider_listing(site):
    admins.report(site, "203.0.113.0/24", "203.0.113.9", "198.51.100.7")
    refusal = site.run("delist", "198.51.100.7", "203.0.113.10", status=1).stderr
    assert "`dnsbl delist 203.0.113.0/24`" in refusal
    assert "inside 198.51.100.0/24: 198.51.100.7" in (
        site.run("delist", "198.51.100.0/24", status=1).stderr
    )
    assert len(active(site)) == 3
    assert "still listed as part of" in site.run("report", "-d", "-i", "203.0.113.9").stderr
    assert sorted(active(site)) == ["198.51.100.7", "203.0.113.0/24"]


def test_delisting_an_ipv6_address_ends_the_ban_of_its_machine(site):
    admins.report(site, "2001:db8:0:1::/64", "2001:db8:0:2::/64")
    results = site.json("delist", "2001:db8:0:1::25", "198.51.100.7")
    assert [result["status"] for result in results] == ["delisted", "absent"]
    assert list(active(site)) == ["2001:db8:0:2::/64"]


def test_delisting_what_a_file_lists_names_the_list(site):
    site.write("drop.txt", "203.0.113.0/24\n")
    site.configure('[lists.drop]\nfiles = ["drop.txt"]', zone='lists = ["local", "drop"]')
    assert "in the list drop" in site.run("delist", "203.0.113.9", status=1).stderr
    (site.directory / "drop.txt").unlink()
    admins.report(site, "198.51.100.7")
    site.run("delist", "198.51.100.7")
    assert active(site) == {}


def test_delisting_restarts_the_ladder(site):
    def offend(count):
        line = (
            f"{datetime.now().astimezone().isoformat()} mx postfix/smtpd[1]: NOQUEUE: reject:"
            " RCPT from x[2001:db8::25]: 554 5.7.1 <a@example.org>: Relay access denied;"
            f" from=<b{count}@example.net> to=<a@example.org> proto=ESMTP helo=<x>\n"
        )
        site.run("monitor", "-i", "-", input=line * count)
        return active(site)["2001:db8::/64"].expires

    assert offend(4) is None
    site.run("delist", "2001:db8::25")
    assert offend(1) <= time.time() + HOUR


def test_an_as_is_recorded_with_or_without_its_routes(site):
    assert "DNS lists nothing for AS64500 yet" in site.run("report", "AS64500").stderr
    assert (list(active(site)), networks(site)) == (["AS64500"], [])
    site.write("ipasn.dat", "203.0.113.0/24\t64500\n198.51.100.0/24\t64501\n")
    site.configure('[routing]\ntable = "ipasn.dat"')
    assert "warning" not in site.run("report", "as64500").stderr
    assert networks(site) == ["203.0.113.0/24"]
    site.configure()
    site.run("report", "-p", "AS64500")
    assert networks(site) == ["203.0.113.0/24"]


def test_an_allowed_as_shields_its_addresses(site):
    site.write("ipasn.dat", "203.0.113.0/24\t64500\n")
    site.configure('[routing]\ntable = "ipasn.dat"')
    site.run("allow", "AS64500")
    assert "--remove AS64500" in site.run("report", "203.0.113.9", status=1).stderr


def test_kill_9_at_any_moment_loses_nothing_acknowledged_and_leaves_no_half(site):
    dice, size, acknowledged = random.Random(8), 250, set()

    def start(run):
        targets = (f"198.18.{run}.{host}" for host in range(size))
        return subprocess.Popen(
            [DNSBL, "report", "--json", *targets],
            cwd=site.directory,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )

    for run in range(16):
        with start(run) as command:
            # Start-up touches nothing, so the moments are drawn from when the store is opened.
            wal = site.directory / ("dnsbl.db-wal" if run else "dnsbl.db")
            while not wal.exists() and command.poll() is None:
                time.sleep(0.001)
            if run % 4 == 3:
                command.stdout.peek()
            else:
                time.sleep(dice.uniform(0, 0.04))
            command.kill()
            if b"is listed" in command.stdout.read():
                acknowledged.add(run)
        assert {f"198.18.{done}.0" for done in acknowledged} <= active(site).keys()

    runs = [target.split(".")[2] for target in active(site)]
    assert len(acknowledged) >= 4
    assert {runs.count(run) for run in runs} == {size}
    assert len(json.loads(site.run("audit", "--json").stdout)) == len(runs)
    with closing(sqlite3.connect(site.database)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert database.execute("SELECT count(*) FROM journal").fetchall() == [(len(runs),)]


@pytest.mark.parametrize("command", ["report", "delist", "allow", "import"])
def test_a_change_on_a_secondary_warns_and_names_the_primary(site, command):
    site.write("192.0.2.1", "192.0.2.1\n")
    assert "warning" not in site.run(command, "192.0.2.1").stderr
    site.configure(zone='primary = "127.0.0.1:25300"')
    assert "at its primary, 127.0.0.1:25300" in site.run(command, "192.0.2.1").stderr


def test_names_are_allowed_listed_removed_and_on_record(site):
    assert "give --name" in site.run("allow", "example.com", status=2).stderr
    assert "not both" in site.run("allow", "192.0.2.1", "--name", "example.com", status=2).stderr
    site.run("allow", "--name", "Example.COM", "--name", "example.net", "--reason", "partners")
    site.run("allow", "--remove", "--name", "example.net")
    (entry,) = site.json("allow")
    assert (entry["target"], entry["kind"], entry["reason"]) == ("example.com", "name", "partners")
    assert [(event["action"], event["target"]) for event in site.json("audit")] == [
        ("allow-name", "example.com"),
        ("allow-name", "example.net"),
        ("unallow-name", "example.net"),
    ]
