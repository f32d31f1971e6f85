"""`explain` of an address or a network."""

import time

from dnsbl_server import categories
from dnsbl_server.admin import removals
from dnsbl_server.config import load_config
from dnsbl_server.explain.target_report import report_on
from dnsbl_server.targets import parse_target
from dnsbl_server.times import DAY, HOUR, format_instant
from tests.support import admins
from tests.support.maillines import Desk, milter, reject

NOW = int(time.time())
A = "192.0.2.1"
BALANCED = '[ingest]\nprofile = "balanced"\n'


def report(site, text):
    return admins.in_transaction(
        site, lambda reader, _: report_on(reader, load_config(site.config), parse_target(text), NOW)
    )


def text_of(site, target):
    return "\n".join(report(site, target).lines())


def test_the_verdict_comes_first_then_what_to_do_then_the_log_lines(site):
    Desk(site).feed([reject(A, NOW)])
    admins.in_transaction(
        site, lambda t, _: removals.file_request(t, parse_target(A), "pm@example.net", "")
    )
    text = site.run("explain", f"unknown[{A}]:").stdout
    order = [
        f"{A} is listed",
        "`dnsbl approve 1`",
        f"`dnsbl delist {A}`",
        categories.WORDING[categories.RELAY].advice,
        "The next offence",
        "relay (mail.log), counted",
        "NOQUEUE",
    ]
    assert text.startswith(order[0]) and sorted(order, key=text.index) == order


def test_a_ban_that_has_just_ended_may_still_be_cached(site):
    admins.report(site, A, seconds=60, now=NOW - 120)
    admins.report(site, "192.0.2.2", seconds=60, now=NOW - DAY)
    assert "may remember it for 5 minutes" in text_of(site, A)
    assert report(site, "192.0.2.2").steps == ["Nothing here: this list does not refuse its mail."]


def test_it_says_why_a_client_was_spared(site):
    site.configure(BALANCED)
    Desk(site).feed([reject(A, NOW).replace("unknown[", "out.mail.example.com[")], now=NOW)
    assert "is no longer listed" in site.run("allow", "--name", "example.com").stderr
    Desk(site).feed([reject(A, NOW + 5).replace("unknown[", "out.mail.example.com[")], now=NOW + 5)
    found = report(site, A).as_json()
    assert "a server of example.com" in found["spared"]
    (spared,) = found["chain"][0]["not_counted"]
    assert (spared["category"], spared["counted"]) == ("relay", False)
    assert f"relay (mail.log), not counted: {spared['spared']}" in text_of(site, A)
    assert "allowed host name" in spared["spared"]


def test_the_outlook_is_what_then_happens(site):
    site.configure(BALANCED)
    outlook = report(site, A).history.next_offence
    desk = Desk(site)
    desk.feed([reject(A, NOW), milter("198.51.100.1", "5.7.1 Spam message rejected", NOW)], now=NOW)
    ends = desk.bans()
    assert ends == {A: NOW + DAY, "198.51.100.1": NOW + HOUR}
    usual, strong = outlook.split(". For relay")
    assert format_instant(NOW + HOUR) in usual and format_instant(NOW + DAY) in strong
    # Nothing counts during a ban.
    assert report(site, A).history.next_offence.startswith(f"from {format_instant(ends[A])} on")


def test_stats_and_explain_agree_on_a_prefix_and_an_as(site):
    site.write("routes.txt", "192.0.2.0/24 64500\n192.0.2.128/25 64501\n")
    site.configure('[routing]\ntable = "routes.txt"')
    Desk(site).feed([reject(f"192.0.2.{n}", NOW) for n in (1, 1, 1, 1, 2, 200)])
    stats = site.json("stats")
    ranks = [*stats["top_prefixes"], *stats["top_ases"]]
    assert [rank["infractions"] for rank in ranks] == [5, 1, 5, 1]
    for rank in ranks:
        ladder = report(site, rank["target"]).as_json()["chain"][0]
        assert ladder["offenders"] == {name: rank[name] for name in ("addresses", "infractions")}
    assert "2 addresses with 5 infractions, 1 step up its own ladder" in text_of(
        site, "192.0.2.0/24"
    )


def test_a_prefix_leads_with_the_ban_around_it(site):
    admins.report(site, "192.0.0.0/16")
    text = text_of(site, "192.0.2.0/24")
    assert text.startswith("192.0.2.0/24 is banned") and "`dnsbl delist 192.0.0.0/16`" in text


def test_a_zones_allowlist_counts_in_explain_and_in_the_commands(site):
    site.write("partners.txt", f"{A}\n")
    site.configure('[lists.partners]\nfiles = ["partners.txt"]', zone='allowlists = ["partners"]')
    assert "in the allowlist partners" in site.run("report", A, "192.0.2.0/24").stderr
    found = report(site, A).as_json()
    assert (found["listed"], found["zones"][0]["allowlists"]) == (False, ["partners"])
    assert found["zones"][0]["overruled"] and "allowlisted" in found["next_offence"]
    assert {ban["target"]: ban["allowed"] for ban in site.json("list")} == {
        A: True,
        "192.0.2.0/24": False,
    }
    said = site.run("delist", A).stderr
    assert "in the allowlist partners" in said and "still listed" not in said
    assert "still listed" in site.run("delist", "192.0.2.2", status=1).stderr
