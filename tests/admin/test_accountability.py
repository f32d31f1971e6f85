import asyncio
import csv
import io
import sqlite3
import time
from contextlib import closing

import pytest

from dnsbl_server.admin import approval, manual, removals, rules
from dnsbl_server.cli.common import current_author
from dnsbl_server.config import load_config
from dnsbl_server.config.accountability import AccountabilitySettings
from dnsbl_server.errors import DnsblError, InvalidValueError
from dnsbl_server.explain import criteria
from dnsbl_server.model import ALLOW, Author
from dnsbl_server.targets import Network, parse_target
from dnsbl_server.times import DAY
from tests.support import admins
from tests.support.admins import ALICE, BOB, active

ME = current_author().actor
KEY = Author("updater", "update")
STRICT = f"""[accountability]
administrators = ["alice", "bob", "{ME}"]
require_reason = true
second_approval = ["permanent", "wide"]
"""


@pytest.fixture
def strict(site):
    site.configure(STRICT)
    return site


def approve(site, number, author=BOB):
    return asyncio.run(approval.approve(load_config(site.config), author, [number], ""))


def ask_removal(site, address, contact="postmaster@example.net", message="fixed"):
    return admins.in_transaction(
        site, lambda t, _: removals.file_request(t, parse_target(address), contact, message)
    )


@pytest.mark.parametrize(
    ("target", "expires", "why"),
    [
        ("203.0.113.0/24", 30 * DAY, ""),
        ("2001:db8::/48", DAY, ""),
        ("203.0.113.9", None, "it is permanent"),
        ("203.0.113.9", 30 * DAY + 1, "it lasts more than 30 days"),
        ("198.18.0.0/23", DAY, "it is wider than a /24"),
        ("2001:db8::/47", DAY, "it is wider than a /48"),
        ("AS64500", DAY, "it is a whole AS"),
    ],
)
def test_what_needs_a_second_administrator(target, expires, why):
    settings = AccountabilitySettings(second_approval=("permanent", "wide"))
    assert rules.approval_needed(settings, parse_target(target), expires, 0) == why
    assert rules.approval_needed(AccountabilitySettings(), parse_target(target), expires, 0) == ""


def test_strangers_and_missing_reasons_are_refused(strict):
    eve = Author("eve", "cli")
    for change in (admins.report, admins.delist):
        with pytest.raises(rules.RefusedError, match="eve is not an administrator"):
            change(strict, "203.0.113.9", author=eve)
        with pytest.raises(rules.RefusedError, match="requires a reason"):
            change(strict, "203.0.113.9", reason=" ")
    admins.report(strict, "203.0.113.9")
    with pytest.raises(rules.RefusedError, match="eve is not an administrator"):
        approve(strict, 1, eve)
    assert "--reason" in strict.run("allow", "203.0.113.9", status=1).stderr
    assert active(strict) == active(strict, ALLOW) == {}


def test_a_key_needs_a_reason_to_add_and_approval_like_anyone(strict):
    with pytest.raises(rules.RefusedError, match="TXT"):
        admins.report(strict, "203.0.113.9", author=KEY, reason="", seconds=DAY)
    assert admins.report(strict, "203.0.113.8", author=KEY)[0].status == "pending"
    assert admins.report(strict, "203.0.113.9", author=KEY, seconds=DAY)[0].status == "listed"
    assert len(admins.delist(strict, "203.0.113.9", author=KEY, reason="")) == 1


def test_a_wide_listing_waits_for_somebody_else(strict):
    wide, narrow = strict.json("report", "198.18.0.0/16", "203.0.113.9", "--reason", "botnet")
    assert (wide["status"], wide["request"], narrow["status"]) == ("pending", 1, "listed")
    assert "198.18.0.0/16  1 day  botnet" in strict.run("pending").stdout
    assert "another administrator" in strict.run("approve", 1, status=1).stderr
    assert list(active(strict)) == ["203.0.113.9"]
    approve(strict, 1)
    assert active(strict)["198.18.0.0/16"].actor == ME
    assert "approved already, by bob" in strict.run("reject", 1, "--reason", "x", status=1).stderr
    assert [
        (event["action"], event["actor"], event["detail"])
        for event in strict.json("audit", "198.18.5.5")
    ] == [
        ("request", ME, "request 1"),
        ("approve", "bob", "request 1"),
        ("report", ME, "request 1, approved by bob"),
    ]


def test_a_report_runs_from_its_approval_but_an_imported_date_stands(strict):
    then = int(time.time()) - 3 * DAY
    admins.report(strict, "198.18.0.0/16", seconds=DAY, now=then)
    admins.report(strict, "198.19.0.0/16", seconds=DAY, now=then, action="import")
    assert "1 expired" in strict.run("approve", 1, 2).stderr
    (listing,) = active(strict).values()
    assert (str(listing.target), listing.expires - listing.since) == ("198.18.0.0/16", DAY)


def test_an_import_in_batches_is_one_request_weighed_again_at_approval(strict):
    requests = [manual.Request(Network.host(4, 0xC6120000 + n), "spam", None) for n in range(4500)]

    async def load(transaction, config):
        for start in range(0, 4500, 1500):
            batch = requests[start : start + 1500]
            await manual.report(transaction, config, ALICE, batch, action="import")

    admins.in_transaction(strict, load)
    (waiting,) = strict.json("pending")
    assert (waiting["count"], len(waiting["targets"])) == (4500, approval.SHOWN)
    assert len(strict.json("pending", 1)[0]["targets"]) == 4500
    admins.report(strict, "198.18.1.0/24", into=ALLOW)
    assert approve(strict, 1) == ["request 1 is approved: 4,244 listed, 256 allowed"]
    assert len(active(strict)) == 4244


def test_an_import_from_the_command_waits_too(strict):
    strict.write("list.txt", "198.18.0.0/16\n")
    strict.run("import", "list.txt", "--reason", "from a partner")
    assert active(strict) == {}
    strict.run("approve", 1, status=1)
    approve(strict, 1)
    assert list(active(strict)) == ["198.18.0.0/16"]


def test_a_rejected_request_lists_nothing(strict):
    admins.report(strict, "203.0.113.9")
    assert "dnsbl reject 1" in strict.run("delist", "203.0.113.9", "--reason", "oops").stderr
    assert "no request 2" in strict.run("approve", 1, 2, status=1).stderr
    strict.run("reject", 1, "--reason", "a customer")
    with pytest.raises(DnsblError, match="rejected already"):
        approve(strict, 1)
    assert (active(strict), strict.json("pending")) == ({}, [])


def test_approving_a_removal_delists_the_machine_but_never_its_network(site):
    admins.report(site, "2001:db8:0:1::/64", "203.0.113.0/24")
    assert ask_removal(site, "2001:db8:0:1::25") == ask_removal(site, "2001:db8:0:1::25") == 1
    ask_removal(site, "203.0.113.9", message="\x1b[2Jplease\nhelp")
    assert "?[2Jplease help" in site.run("pending").stdout
    assert "postmaster@example.net" in site.run("approve", 1).stderr
    assert "203.0.113.9 is allowed permanently" in site.run("approve", 2).stderr
    assert (list(active(site)), list(active(site, ALLOW))) == (["203.0.113.0/24"], ["203.0.113.9"])
    assert site.json("pending") == []


def test_removal_requests_are_bounded(site, monkeypatch):
    for contact, message in (("nobody", ""), ("a@b.c" + "c" * 250, ""), ("a@b.c", "x" * 2001)):
        with pytest.raises(InvalidValueError):
            ask_removal(site, "203.0.113.9", contact, message)
    for host in range(3):
        ask_removal(site, f"2001:db8::{host}")
    with pytest.raises(removals.QueueFullError, match="waiting already"):
        ask_removal(site, "2001:db8::9")
    monkeypatch.setattr(removals, "MAX_OPEN", 3)
    with pytest.raises(removals.QueueFullError, match="too many"):
        ask_removal(site, "203.0.113.9")
    approve(site, 1)
    assert ask_removal(site, "203.0.113.9") == 4


def test_audit_filters_and_exports(site):
    admins.report(site, "203.0.113.0/24", "198.51.100.7", reason='=1+1,"x"', now=1_700_000_000)
    admins.report(site, "203.0.113.9", "AS64500", author=BOB)
    admins.delist(site, "198.51.100.7", author=BOB)

    def targets(*arguments):
        return [event["target"] for event in site.json("audit", *arguments)]

    assert targets("203.0.113.0/25") == ["203.0.113.0/24", "203.0.113.9"]
    assert targets("--actor", "bob", "--action", "report") == ["203.0.113.9", "AS64500"]
    assert targets("--since", "1h", "-l", 2) == ["AS64500", "198.51.100.7"]
    assert targets("--list", "allow") == []
    exported = site.run("audit", "--csv", "--until", "2024-01-01").stdout
    assert [(row["time"], row["reason"]) for row in csv.DictReader(io.StringIO(exported))] == [
        ("2023-11-14T22:13:20Z", '\'=1+1,"x"')
    ] * 2
    table = site.run("audit", "-l", 1)
    assert "delist" in table.stdout and "the last 1" in table.stderr


@pytest.mark.parametrize("table", ["history", "requests", "request_items", "decisions"])
def test_the_record_is_append_only(strict, table):
    admins.report(strict, "203.0.113.9")
    approve(strict, 1)
    column = "key" if table == "request_items" else "actor"
    with closing(sqlite3.connect(strict.database)) as database:
        for statement in (f"DELETE FROM {table}", f"UPDATE {table} SET {column} = 'x'"):
            with pytest.raises(sqlite3.IntegrityError, match="append-only"):
                database.execute(statement)


def test_the_policy_follows_the_configuration(site):
    def text():
        return " ".join(
            p for s in criteria.describe(load_config(site.config)) for p in s.paragraphs
        )

    assert "No second administrator" in text() and "Infractions are kept for good" in text()
    site.configure(
        STRICT + 'widest_ipv4 = 22\n[ingest]\nprofile = "cautious"\n'
        '[federation]\nurl = "ldaps://ldap.example.org"\nbase = "ou=sites,o=dnsbl"',
        zone='sites = ["north", "south"]\nquorum = 2\ncontact = "abuse@example.org"',
    )
    for fact in (
        "more than a /22",
        "at least 2 of",
        "north, south",
        "abuse@example.org",
        "90 days",
    ):
        assert fact in text()
    assert "alice" not in text() and "ldap" not in text()
    assert "\n## Removal\n\n- A temporary listing" in site.run("policy").stdout


@pytest.mark.parametrize(
    ("zone", "web", "way"),
    [
        ("", "", "the postmaster of the domain that refused"),
        ('contact = "abuse@example.org"', "", "write to abuse@example.org"),
        ('lookup_url = "https://example.org/l"', "", "ask for removal: https://example.org/l"),
        ('lookup_url = "https://example.org/l"', "removals_per_hour = 0", "the postmaster of"),
    ],
)
def test_the_policy_names_one_way_to_appeal_and_it_exists(site, zone, web, way):
    site.configure(f"[web]\n{web}", zone=zone)
    sections = dict(criteria.describe(load_config(site.config)))
    (offered,) = [text for text in sections["Removal"] if "ask for removal" in text]
    assert way in offered
