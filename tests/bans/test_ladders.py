"""Every rung and its boundary, from log lines to the store."""

import itertools
import time

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dnsbl_server.escalation.wording import describe_rules
from dnsbl_server.model import ALLOW
from dnsbl_server.times import DAY, HOUR, MINUTE, WEEK
from tests.support.maillines import Desk, milter, reject

T = int(time.time()) - 1000 * DAY
A, NET = "192.0.2.1", "192.0.2.0/24"
CAUTIOUS = '[ingest]\nprofile = "cautious"\n'


@pytest.fixture
def desk(site):
    return Desk(site)


def permanent(address, when=T):
    return [reject(address, when)] * 4


def route(desk, table, more=""):
    desk.site.write("ipasn.dat", table)
    desk.site.configure(f'[routing]\ntable = "ipasn.dat"\n{more}')


def test_the_address_ladder_adds_up(desk):
    for second, expires in enumerate([T + HOUR, T + 7 * HOUR, T + 19 * HOUR, None, None]):
        desk.feed([reject(A, T + second)])
        assert desk.bans() == {A: expires}
    assert (desk.standing(A).infractions, desk.standing(NET).infractions) == (5, 1)


def test_a_ban_after_the_last_has_ended_runs_from_its_line(desk):
    desk.feed([reject(A, T), reject(A, T + 500 * DAY)])
    assert desk.bans() == {A: T + 500 * DAY + 6 * HOUR}


def test_an_ipv6_client_is_its_64(desk):
    desk.feed([reject("2001:db8::1", T), reject("2001:db8::2", T), reject("2001:db8:0:1::1", T)])
    assert desk.bans() == {"2001:db8::/64": T + 7 * HOUR, "2001:db8:0:1::/64": T + HOUR}


def test_a_future_stamp_cannot_lengthen_a_ban(desk):
    desk.feed([reject(A, T + 300 * DAY)], now=T)
    assert desk.bans() == {A: T + HOUR}


def test_an_old_line_does_not_revive_a_ban_that_has_just_ended(desk):
    desk.feed([reject(A, T)], now=T)
    desk.feed([reject(A, T - 30 * DAY)], now=T + 2 * HOUR)
    assert (desk.bans(), desk.standing(A).infractions) == ({A: T + HOUR}, 2)


def test_the_prefix_ladder(desk):
    expected = {1: "none", 2: "none", 3: T + DAY, 25: None, 26: None}
    for number in range(1, 27):
        desk.feed(permanent(f"192.0.2.{number}"))
        assert desk.bans().get(NET, "none") == expected.get(number, T + DAY + (number - 3) * WEEK)


def test_a_crowd_is_more_than_five_at_once_and_is_not_punished_again_while_its_ban_runs(desk):
    def crowd(first, count, when):
        desk.feed([reject(f"192.0.2.{n}", when) for n in range(first, first + count)])
        return desk.bans().get(NET)

    desk.feed(permanent("192.0.2.200"))
    assert crowd(1, 5, T) is None
    assert crowd(6, 1, T + HOUR) is None  # the five have just run out
    assert crowd(10, 5, T + 2 * HOUR - 1) == T + 2 * HOUR - 1 + DAY
    end = T + 2 * HOUR - 1 + DAY
    assert crowd(20, 6, end - 1) == end
    assert crowd(30, 1, end) == end + DAY


def test_a_crowd_is_seen_in_lines_out_of_order_but_not_across_distant_times(desk):
    desk.feed([reject(f"192.0.2.{n}", T - n) for n in range(1, 7)])
    desk.feed([reject(f"198.51.100.{n}", T - n * DAY) for n in range(1, 9)])
    assert (desk.bans()[NET], "198.51.100.0/24" in desk.bans()) == (T - 1 + DAY, False)


@pytest.mark.parametrize(
    ("table", "addresses", "prefix"),
    [
        ("198.18.0.0/20 1", "198.18.{}.1", "198.18.0.0/20"),
        ("198.0.0.0/8 1", "198.18.{}.1", "198.18.0.0/16"),
        ("198.0.0.0/8 1\n198.18.0.0/22 2", "198.18.{}.1", "198.18.0.0/22"),
        ("0.0.0.0/0 1\n1.0.0.0/8 1", "198.18.0.{}", "198.18.0.0/24"),
        ("2001::/16 1", "2001:db8:{}::1", "2001:db8::/32"),
        ("1.0.0.0/8 1", "2001:db8:0:{}::1", "2001:db8::/48"),
    ],
)
def test_which_prefix_is_banned(desk, table, addresses, prefix):
    route(desk, table)
    desk.feed([line for n in (1, 2, 3) for line in permanent(addresses.format(n))])
    assert {target: end for target, end in desk.bans().items() if end} == {prefix: T + DAY}


def test_addresses_of_a_more_specific_route_are_not_in_the_crowd_around_it(desk):
    route(desk, "198.18.0.0/16 1\n198.18.1.0/24 2")
    desk.feed(*([reject(f"198.18.{third}.{n}", T)] for third in (1, 2) for n in range(1, 6)))
    assert not any("/" in target for target in desk.bans())


QUICK = "[escalation]\naddress_bans = []\nprefix_first = 1\nprefix_permanent = 1\n"


@pytest.mark.parametrize("together", [False, True])
def test_the_as_ladder(desk, together):
    table = [f"198.18.{n}.0/24 64500" for n in range(8)]
    route(desk, "\n".join([*table, "2001:db8::/32 64500", "198.18.7.128/25 64501"]), QUICK)
    steps = ["none"] * 4 + [T + WEEK, T + WEEK + 30 * DAY, None]
    lines = [reject(f"198.18.{n}.1", T) for n in range(7)]
    for step in (4, 6, 7) if together else range(1, 8):
        desk.feed(lines[:step])
        assert desk.bans().get("AS64500", "none") == steps[step - 1]
    assert desk.networks("AS64500") == [
        *(f"198.18.{n}.0/24" for n in range(7)),
        "198.18.7.0/25",
        "2001:db8::/32",
    ]


def test_the_as_ladder_at_its_real_size(desk):
    route(desk, f"{NET} 64500")
    desk.feed([line for n in range(1, 25) for line in permanent(f"192.0.2.{n}")])
    assert "AS64500" not in desk.bans()
    desk.feed(permanent("192.0.2.25"))
    assert desk.bans()["AS64500"] == T + WEEK


@pytest.mark.parametrize("table", ["198.16.0.0/14 64500", "198.18.0.0\t24\t64500_64501"])
def test_one_16_of_a_wider_route_or_a_route_with_two_origins_bans_no_as(desk, table):
    route(desk, table, QUICK)
    desk.feed([reject("198.18.0.1", T)])
    assert len(desk.bans()) == 2


@pytest.mark.parametrize(
    "client",
    [
        "127.0.0.1",
        "127.0.0.2",
        "10.1.2.3",
        "172.31.0.1",
        "192.168.1.1",
        "169.254.0.1",
        "100.127.0.1",
        "::1",
        "fe80::1%eth0",
        "fd00::1",
        "::ffff:10.0.0.1",
    ],
)
def test_private_clients_never_offend(desk, client):
    assert desk.feed([reject(client, T)]) == []


def test_private_clients_can_be_made_to_count(desk):
    desk.site.configure("[escalation]\ncount_private = true")
    desk.feed([reject("10.1.2.3", T), reject("127.0.0.1", T)])
    assert list(desk.bans()) == ["10.1.2.3"]


def test_allowlisted_clients_never_offend(desk):
    route(desk, "203.0.113.0/24 64500")
    for target in ("192.0.2.0/28", "2001:db8::1", "AS64500"):
        desk.report(target, None, into=ALLOW)
    desk.feed([reject(c, T) for c in (A, "192.0.2.16", "2001:db8::1", "203.0.113.9")])
    assert list(desk.bans()) == ["192.0.2.16"]


def test_a_persons_listing_stays_while_it_runs_and_the_ladder_is_climbed(desk):
    desk.report(A, T + DAY, now=T)
    desk.report("192.0.2.2", None, now=T)
    desk.feed([reject(A, T), reject("192.0.2.2", T)], now=T)
    assert desk.bans() == {A: T + DAY, "192.0.2.2": None}
    desk.feed([reject(A, T + DAY)], now=T + DAY)
    assert desk.bans()[A] == T + DAY + 6 * HOUR


def test_delisting_restarts_the_ladder_and_one_address_is_never_three(desk):
    for round_ in range(3):
        desk.feed(permanent(A, T + round_), now=T + round_)
        desk.delist(A, now=T + round_)
    desk.feed([reject(A, T + 10)])
    assert (desk.bans(), desk.standing(NET).infractions) == ({A: T + 10 + HOUR}, 0)


def test_cautious_spaces_offences_forgets_and_has_no_permanent_ban(desk):
    desk.site.configure(CAUTIOUS)
    lines = [reject(A, T + seconds) for seconds in (0, 599, 600, 1200, 1800)]
    assert len(desk.feed(lines)) == 4
    assert desk.feed(lines) == []
    assert desk.bans() == {A: T + 19 * HOUR + 90 * DAY}
    last = T + 30 * MINUTE + 90 * DAY - 1
    desk.feed([reject(A, last)])
    assert (desk.bans(), desk.standing(A).infractions) == ({A: last + 90 * DAY}, 5)
    desk.feed([reject(A, last + 90 * DAY)])
    assert (desk.bans(), desk.standing(A).infractions) == ({A: last + 90 * DAY + HOUR}, 1)


def test_an_address_that_was_forgotten_can_count_against_its_prefix_again(desk):
    desk.site.configure('[escalation]\nforget = "1d"')
    for when in (T, T + 2 * DAY):
        desk.feed(permanent(A, when))
        assert desk.standing(NET)[:2] == (1, when)


def test_a_setting_overrides_its_profile_and_the_published_rules_follow(desk):
    desk.site.configure(
        CAUTIOUS + '[escalation]\nspacing = 0\npermanent = "forever"\naddress_bans = ["5m"]'
    )
    desk.feed([reject(A, T), reject("192.0.2.2", T), reject(A, T)])
    assert desk.bans() == {A: None, "192.0.2.2": T + 5 * MINUTE}
    assert dict(describe_rules(desk.config))["Addresses"][:2] == [
        "The 1st infraction brings a ban of 5 minutes.",
        "The 2nd infraction brings a permanent ban.",
    ]


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_one_message_in_two_logs_is_one_offence(desk, order):
    day = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(T))
    told = [
        milter(A, "5.7.1 Spam message rejected", T + 1, queue_id="AB1"),
        f"{day} #1(normal) <d8>; task; rspamd_task_write_log: id: <m>, qid: <AB1>, ip: {A},"
        " from: <a@b>, (default: T (reject): [24.60/15.00] []), len: 1\n",
    ]
    assert [len(desk.feed([told[index]])) for index in order] == [1, 0]
    assert len(desk.feed([told[index].replace("AB1", "AB2") for index in order])) == 1


def model(offences):
    """The address and prefix ladders of `classic`, as plainly as they can be put."""
    count, ends, tops, crowd_end = {}, {}, {}, {}

    def ban(target, when, length):
        if ends.get(target, 0) is not None:
            ends[target] = length and max(when, ends.get(target, 0)) + length

    for address, when in offences:
        prefix = address.rpartition(".")[0] + ".0/24"
        count[address] = count.get(address, 0) + 1
        ban(address, when, {1: HOUR, 2: 6 * HOUR, 3: 12 * HOUR}.get(count[address]))
        if count[address] == 4:
            tops[prefix] = tops.get(prefix, 0) + 1
            if tops[prefix] >= 3:
                ban(prefix, when, DAY if tops[prefix] == 3 else WEEK)
        banned = [a for a in count if a.startswith(prefix[:-4]) and (ends[a] or 0) > when]
        if address in banned and len(banned) > 5 and crowd_end.get(prefix, 0) <= when:
            ban(prefix, when, DAY)
            crowd_end[prefix] = ends[prefix]
    return ends


@settings(max_examples=25, suppress_health_check=list(HealthCheck))
@given(st.randoms(use_true_random=False), st.integers(1, 40))
def test_any_log_in_any_batches_agrees_with_the_model(make_site, random, size):
    gaps = (random.choice([0, 1, 60, 60, 600, HOUR, DAY]) for _ in range(90))
    offences = [
        (f"198.18.{random.randrange(8) // 7}.{random.randrange(14)}", T + offset)
        for offset in itertools.accumulate(gaps)
    ]
    lines, desk = [reject(*offence) for offence in offences], Desk(make_site())
    desk.feed(*(lines[start : start + size] for start in range(0, len(lines), size)))
    assert desk.bans() == model(offences)


@pytest.mark.parametrize("prefix", ["64:ff9b::", "64:ff9b:1:2::", "2001:0:4136:e378::"])
def test_clients_behind_a_translator_ban_nobody(desk, prefix):
    desk.feed([reject(f"{prefix}c000:20{n}", T) for n in range(8)] + [reject("2001:1::1", T)])
    assert desk.bans() == {"2001:1::/64": T + HOUR}


@pytest.mark.parametrize("settings", ["", CAUTIOUS])
@pytest.mark.parametrize("by_hand", [False, True])
def test_lines_from_before_a_delisting_are_not_on_the_new_ladder(desk, settings, by_hand):
    desk.site.configure(settings)
    if by_hand:
        desk.report(A, None, now=T - 5)
    else:
        desk.feed([reject(A, T - 5)], now=T - 5)
    desk.delist(A, now=T)
    assert desk.feed([reject(A, T - 1 - n * HOUR) for n in (4, 3, 2, 1, 0)]) == []
    assert (desk.bans(), desk.standing(A).infractions, desk.standing(NET)) == ({}, 0, None)
    assert len(desk.feed([reject(A, T)])) == 1
    assert (desk.bans(), desk.standing(A).length) == ({A: T + HOUR}, 24)


def test_old_lines_do_not_ban_a_delisted_prefix_again(desk):
    desk.report(NET, None, now=T)
    desk.delist(NET, now=T)
    desk.feed([reject(f"192.0.2.{n}", T - 9) for n in range(10, 20)])
    desk.feed([line for n in (1, 2, 3) for line in permanent(f"192.0.2.{n}", T - 1)])
    assert NET not in desk.bans()
    desk.feed(permanent("192.0.2.4", T + DAY))
    desk.delist(A)
    assert desk.standing(NET).infractions == 1


def test_a_delisting_by_a_clock_that_was_ahead_does_not_exempt_the_address(desk):
    desk.feed([reject(A, T)], now=T)
    desk.delist(A, now=T + 300 * DAY)
    assert len(desk.feed([reject(A, T + 9)], now=T + 9)) == 1


def test_an_as_ban_is_told_with_the_offence_that_brought_it(desk):
    route(desk, "198.18.0.0/24 64500\n198.18.1.0/24 64500\n198.18.2.0/24 64500", QUICK)
    counted = desk.feed([reject(a, T) for a in ("198.18.0.1", "198.18.1.1", "198.18.2.1", A)])
    told = [[ban.listing.expires for ban in one.bans if ban.rule == "asn"] for one in counted]
    assert told == [[], [T + WEEK], [T + WEEK + 30 * DAY], []]
