"""Why did their mail bounce?"""

import time

import pytest

from dnsbl_server.config import load_config
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.explain import complaints
from dnsbl_server.explain.complaint_report import report_on_party
from dnsbl_server.explain.complaints import parse_party
from dnsbl_server.store.rejections import Rejection
from dnsbl_server.times import DAY
from tests.support import admins
from tests.support.maillines import Desk, reject
from tests.support.site import ZONE, Site

NOW = int(time.time())
BALANCED = '[ingest]\nprofile = "balanced"\n'
LISTED = f"554 5.7.1 Service unavailable; Client host [192.0.2.1] blocked using {ZONE}"
NO_USER = "550 5.1.1 <{to}>: Recipient address rejected: User unknown in local recipient table"


def named(name, line):
    return line.replace("from unknown[", f"from {name}[")


def report(site, text, everything=False):
    def work(reader, _):
        config = load_config(site.config)
        return report_on_party(reader, config, parse_party(text), NOW, everything=everything)

    return admins.in_transaction(site, work)


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("complaints"))
    site.configure(BALANCED)
    admins.report(site, "192.0.2.0/24", now=NOW - 500)
    Desk(site).feed(
        [
            named(
                "mx.example.net",
                reject("192.0.2.1", NOW - 90, reply=LISTED, sender="Alice@Example.NET"),
            ),
            reject(
                "2001:db8::25",
                NOW - 80,
                reply=NO_USER,
                sender="bob@example.net",
                to="typo@example.test",
            ),
            reject(
                "198.51.100.1",
                NOW - 70,
                sender="malice@example.net.example",
                to="alice@example.net",
            ),
            reject("198.51.100.2", NOW - 60, sender="x@notexample.net", helo="\x1b[2J"),
        ]
    )
    return site


def test_the_verdict_and_the_remedy_come_before_the_log_lines(busy):
    text = busy.run("explain", "alice@example.net").stdout
    assert text.startswith("Mail from alice@example.net was refused because of this list, at ")
    order = [
        "mx.example.net [192.0.2.1]",
        "is listed",
        "`dnsbl allow 192.0.2.1`",
        "forge",
        "NOQUEUE",
    ]
    assert sorted(order, key=text.index) == order


@pytest.mark.parametrize(
    ("asked", "clients"),
    [
        (
            "Alice <ALICE@example.net>",
            ["192.0.2.1 sender own-list", "198.51.100.1 recipient relay"],
        ),
        ("mx.example.net.", ["192.0.2.1 host own-list"]),
        ("typo@example.test", ["2001:db8::25 recipient unknown-recipient"]),
        (
            "example.net",
            [
                "192.0.2.1 sender own-list",
                "2001:db8::25 sender unknown-recipient",
                "198.51.100.1 recipient relay",
            ],
        ),
        ("ample.net", []),
        ("_@example.test", []),
        (ZONE, []),
    ],
)
def test_only_whole_names_match(busy, asked, clients):
    found = report(busy, asked).as_json()["clients"]
    assert [f"{one['address']} {one['role']} {one['category']}" for one in found] == clients


def test_a_rejection_that_was_not_our_doing_does_not_suggest_delisting(busy):
    text = "\n".join(report(busy, "bob@example.net").lines())
    assert "the recipient does not exist" in text and "2001:db8::25 is not listed" in text
    assert "dnsbl delist" not in text


def test_an_unknown_mailbox_falls_back_on_its_domain_and_says_so(busy):
    first, *_ = report(busy, "carol@example.net").lines()
    assert first == "No rejection on record names carol@example.net, but some name example.net."
    assert "bounce message" in "\n".join(report(busy, "carol@example.com").lines())


def test_it_says_what_it_did_not_search(busy, monkeypatch):
    assert report(busy, "mx.example.net").notes == []
    monkeypatch.setattr(complaints, "SEARCHED", 2)
    bounded = report(busy, "mx.example.net")
    assert not bounded.cases and "only the newest 2 rejections" in bounded.notes[0]
    assert report(busy, "mx.example.net", everything=True).cases


def test_one_mailbox_is_found_behind_a_flood_from_its_domain(site, monkeypatch):
    monkeypatch.setattr(complaints, "MAX_FOUND", 5)
    site.configure(BALANCED)
    senders = ["alice", *map(str, range(210))]
    Desk(site).feed(
        [reject(f"192.0.2.{n}", sender=f"{s}@example.net") for n, s in enumerate(senders)]
    )
    assert [str(case.client.address) for case in report(site, "alice@example.net").cases] == [
        "192.0.2.0"
    ]
    assert "only the newest were looked at" in report(site, "example.net").notes[-1]


@pytest.mark.parametrize(
    ("line", "roles"),
    [
        (
            "H=mx.example.net (c.example.com) [192.0.2.1] F=<a@example.org>"
            " rejected RCPT <b@example.test>: no",
            "host helo sender recipient",
        ),
        (
            "ruleset=check_relay, arg1=mx.example.net, relay=mx.example.net [192.0.2.1],",
            "host - - -",
        ),
        (
            "6BK: ruleset=check_rcpt, arg1=<b@example.test>, relay=[192.0.2.1], reject=550",
            "- - - recipient",
        ),
        (
            "id: <1@example.com>, ip: 192.0.2.1, from: <a@example.org>, rcpts: <b@example.test>",
            "- - sender recipient",
        ),
        (
            "Blocked SPAM {Rejected}, [192.0.2.1]:25 <a@example.org> -> <b@example.test>,",
            "- - sender recipient",
        ),
    ],
)
def test_each_programs_way_of_naming_the_parties(line, roles):
    rejection = Rejection(None, None, 0, "", "", line, 0, "", "", "")
    parties = map(parse_party, ["example.net", "example.com", "a@example.org", "b@example.test"])
    assert [party.role_in(rejection) or "-" for party in parties] == roles.split()


@pytest.mark.parametrize(
    "text",
    ["192.0.2.300", "192.0.2", "::1", "AS64500", "*.2.0.192", "mx.example.net[192.0.2.1]", "x"],
)
def test_what_is_meant_as_a_target_is_not_searched_for(text):
    assert parse_party(text) is None


@pytest.mark.parametrize(
    "text", ["alice@", "a@b..c", "a" * 400 + "@example.net", "\udcff@example.net"]
)
def test_a_malformed_name_is_refused(text):
    with pytest.raises(InvalidValueError):
        parse_party(text)


def test_an_international_domain_is_searched_in_both_spellings():
    assert parse_party("a@Bücher.example").spellings == [
        "a@bücher.example",
        "a@xn--bcher-kva.example",
    ]


def test_an_access_key_in_a_log_line_is_not_shown(site):
    key = "0123456789abcdef0123"
    site.configure(f'[access_keys.mx]\nkey = "{key}"')
    Desk(site).feed([reject("192.0.2.1", reply=LISTED.replace(ZONE, f"{key}.{ZONE}"))])
    for arguments in (["a@example.net"], ["192.0.2.1", "--json"]):
        text = site.run("explain", *arguments).stdout
        assert f"KEY.{ZONE}" in text and key not in text


def test_it_says_when_log_lines_have_been_pruned(site):
    site.configure(BALANCED + '[retention]\nlog_lines = "30d"')
    Desk(site).feed([reject("192.0.2.1", NOW - 40 * DAY, sender="alice@example.net")])
    site.run("prune")
    found = report(site, "alice@example.net")
    assert not found.cases and "have been pruned" in found.notes[0]
    assert "no longer kept" in site.run("explain", "192.0.2.1").stdout
