import time

import pytest

from dnsbl_server.admin import removals
from dnsbl_server.targets import parse_address
from tests.admin.test_retention import bytes_of
from tests.support.maillines import Desk, accepted, counts, postfix, reject
from tests.support.processes import wait_until

NOW = int(time.time())
A, B = "192.0.2.1", "192.0.2.10"


def ask(site, address, contact, message):
    async def work(store):
        async with store.write() as transaction:
            await removals.file_request(transaction, parse_address(address), contact, message)

    site.in_store(work)


def test_a_mail_address_leaves_the_files_and_the_answers(site):
    spellings = ["Alice@Example.NET", "alice+x@example.net", "list-alice=example.net@example.org"]
    spellings += ["list-alice+x=example.net@example.org", "SRS0=a=b=example.net=alice+x@f.test"]
    others = [
        "o'alice@example.net",
        "malice@example.net",
        "alice@example.net.example",
        "bob.alice@example.net",
    ]
    lines = [reject(A, NOW, sender=sender) for sender in spellings + others]
    Desk(site).feed(lines)
    site.run("report", B, "--reason", "complaint of alice@example.net, twice")
    ask(site, B, "alice@example.net", "my phone is 555")
    site.serve()
    preview = site.json("erase", "<alice@example.net>")
    assert (preview["log_lines"], preview["requests"], preview["mentions"]) == (5, 1, 2)
    assert b"Alice@Example" in bytes_of(site)
    done = site.json("erase", "alice@example.net", "--yes", "--reason", "alice@example.net asked")
    assert done == preview | {"erased": True}
    left = bytes_of(site)
    assert not any(text.encode() in left for text in [*spellings, " alice@example.net", "is 555"])
    assert all(text.encode() in left for text in others)
    wait_until(lambda: site.lookup(B, "TXT") == ["complaint of [erased], twice"])
    assert counts(site)[A] == 9 and Desk(site).feed(lines) == []
    (event,) = site.json("audit", "--action", "erase")
    assert event["reason"] == "[erased] asked" and "5 log lines" in event["detail"]


def test_an_ip_address_keeps_only_its_listings_and_its_count(site):
    site.configure('[ingest]\nprofile = "balanced"')
    Desk(site).feed(
        [
            accepted(A, NOW, name="mx.private.example"),
            reject(A, NOW, sender="one@example.net"),
            reject("198.51.100.1", NOW, sender="two@example.net", helo=f"[{A}]"),
            reject(B, NOW, sender="three@example.net"),
        ]
    )
    ask(site, A, "owner@example.net", "please")
    before = counts(site)
    assert "`dnsbl delist`" in site.run("erase", A, "--yes").stderr
    left = bytes_of(site)
    assert not any(
        text in left for text in (b"one@", b"two@", b"owner@", b"private", b"[192.0.2.1]")
    )
    assert b"three@" in left and counts(site) == before
    assert [event["target"] for event in site.json("audit", "--action", "erase")] == [A]


def test_a_running_ingester_does_not_write_a_waiting_line_back(site):
    site.configure('[ingest]\nlogs = ["mail.log"]')
    log = site.write("mail.log", "")
    site.start("monitor").wait_for_log("ready")
    with log.open("a", buffering=1) as file:
        file.write(postfix("Q1: <alice@example.net>... User unknown", NOW, "sendmail"))
        wait_until(lambda: b"alice@" in bytes_of(site))
        site.run("erase", "alice@example.net", "--yes")
        file.write(reject(B, NOW))
    wait_until(lambda: counts(site))
    assert b"alice@" not in bytes_of(site)


@pytest.mark.parametrize("text", ["192.0.2.0/24", "AS64500", "@example.net", "alice", "%@"])
def test_only_one_address_is_taken(site, text):
    site.run("erase", text, "--yes", status=2)


def test_only_an_administrator_may(site):
    site.run("report", A)
    site.configure('[accountability]\nadministrators = ["alice"]')
    assert "not an administrator" in site.run("erase", A, "--yes", status=1).stderr
