"""Granting a request for removal: by an administrator, or by the sender."""

import asyncio
import time

import pytest

from dnsbl_server.admin import approval, removals
from dnsbl_server.config import load_config
from dnsbl_server.errors import UsageError
from dnsbl_server.model import ALLOW
from dnsbl_server.targets import parse_address
from dnsbl_server.times import DAY, HOUR
from tests.support import admins
from tests.support.admins import BOB, active
from tests.support.maillines import Desk, reject

A = "203.0.113.9"


def send(site, how, address=A):
    return admins.in_transaction(
        site, lambda t, _: how(t, parse_address(address), "pm@example.net", "Mended.")
    )


def grant(site, address=A, length=None):
    number = send(site, removals.file_request, address)
    return asyncio.run(approval.approve(load_config(site.config), BOB, [number], "", length))


def test_one_address_leaves_a_banned_network_for_as_long_as_the_ban_lasts(site):
    admins.report(site, A, "203.0.113.0/24", seconds=HOUR)
    admins.report(site, "203.0.0.0/16", seconds=DAY)
    site.serve()
    assert f"{A} is no longer listed" in grant(site)
    site.wait_for(A, [])
    assert site.lookup("203.0.113.10") == ["127.0.0.3"]
    assert active(site, ALLOW)[A].expires == active(site)["203.0.0.0/16"].expires


def test_an_address_that_nothing_else_lists_gets_no_immunity(site):
    admins.report(site, A)
    grant(site)
    assert grant(site)[0] == f"{A} was not listed"
    assert (active(site), active(site, ALLOW)) == ({}, {})


def test_an_exception_to_another_list_lasts_as_long_as_the_administrator_says(site):
    site.write("drop.txt", "203.0.113.0/24\n")
    site.configure('[lists.drop]\nfiles = ["drop.txt"]', zone='lists = ["local", "drop"]')
    site.run("approve", send(site, removals.file_request), "--for", "2d")
    entry = active(site, ALLOW)[A]
    assert entry.expires - entry.since == 2 * DAY
    grant(site)  # the entry that is there stays as it is
    assert active(site, ALLOW)[A] == entry


def test_a_length_is_refused_for_a_listing(site):
    site.configure('[accountability]\nsecond_approval = ["permanent"]')
    admins.report(site, A)
    with pytest.raises(UsageError, match="goes with removals"):
        asyncio.run(approval.approve(load_config(site.config), BOB, [1], "", DAY))


def test_a_lifted_ban_is_on_record_and_needs_no_administrator(site):
    site.configure('[accountability]\nadministrators = ["alice"]\nrequire_reason = true')
    Desk(site).feed([reject("2001:db8::25")])
    assert send(site, removals.lift, "2001:db8::25") == 1
    assert (active(site), site.json("pending")) == ({}, [])
    assert [
        (event["action"], event["actor"]) for event in site.json("audit", "--source", "web")
    ] == [
        ("request-removal", "pm@example.net"),
        ("approve", "self-service"),
        ("delist", "self-service"),
    ]
    Desk(site).feed([reject("2001:db8::26")])  # the same machine
    assert send(site, removals.lift, "2001:db8::26") is None
    assert list(active(site)) == ["2001:db8::/64"]


@pytest.mark.parametrize("case", ["by hand", "by hand, then banned", "in a network", "declined"])
def test_what_a_sender_cannot_lift(site, case):
    if case.startswith("by hand"):
        admins.report(site, A, seconds=60, now=int(time.time()) - 5)
    if case != "by hand":
        Desk(site).feed([reject(A)])
    if case == "in a network":
        admins.report(site, "203.0.113.0/24")
    if case == "declined":
        number = send(site, removals.file_request)
        asyncio.run(approval.reject(load_config(site.config), BOB, [number], ""))
    assert send(site, removals.lift) is None
    assert A in active(site)
