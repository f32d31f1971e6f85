import asyncio
import time

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dnsbl_server.admin.purge import purge
from dnsbl_server.admin.rules import RefusedError
from dnsbl_server.model import ALLOW, Author
from dnsbl_server.store.purging import Selection
from dnsbl_server.times import DAY, HOUR, LAST_INSTANT, WEEK
from tests.support.maillines import ALICE, Desk, milter, reject

NOW = int(time.time())
T = NOW - 600
A, NET = "192.0.2.1", "192.0.2.0/24"
MALLORY = Author("mallory", "cli")


@pytest.fixture
def desk(site):
    return Desk(site)


def undo(desk, rule=None, source=None, actor=None, since=0, until=LAST_INSTANT):
    selection = Selection(rule, source, actor, since, until)
    return asyncio.run(purge(desk.config, ALICE, selection, "a mistake", preview=False))


def test_the_command_previews_and_then_does_it(desk):
    desk.feed([reject(A, T), milter(A, "5.7.1 spam", T), milter("192.0.2.2", "5.7.1 spam", T)])
    before = desk.bans()
    preview = desk.site.json("purge", "--rule", "spam", "--since", "1h")
    assert [(row["target"], row["after"] == "not listed") for row in preview] == [
        (A, False),
        ("192.0.2.2", True),
    ]
    assert desk.bans() == before
    assert desk.site.json("purge", "--rule", "spam", "--yes") == preview
    assert (desk.bans(), desk.standing(A).infractions) == ({A: T + HOUR}, 1)
    desk.site.run("purge", "--yes", status=2)


def test_a_ban_that_a_purge_shortened_is_still_automatic(desk):
    desk.feed([reject(A, T), milter(A, "5.7.1 spam", T)])
    undo(desk, rule="spam")
    desk.feed([reject(A, T + 1)])
    assert desk.bans() == {A: T + 7 * HOUR}
    assert [event["actor"] for event in desk.site.json("audit", "--action", "purge")] == ["alice"]


def test_a_category_can_be_purged(desk):
    desk.feed([reject(A, T), reject("192.0.2.2", T, reply="550 5.1.1 <{to}>: User unknown")])
    undo(desk, rule="relay")
    assert list(desk.bans()) == ["192.0.2.2"]


def test_purged_lines_do_not_count_when_read_again(desk):
    desk.feed([reject(A, T)])
    undo(desk, actor="monitor")
    assert (desk.feed([reject(A, T)]), desk.bans()) == ([], {})


def test_only_the_time_range_and_the_source_are_undone(desk):
    for n, (source, now) in enumerate(
        [("syslog:192.0.2.9", T), ("syslog:192.0.2.9", T + 10), ("syslog2", T + 10)]
    ):
        desk.feed([reject(f"192.0.2.{n}", T)], now=now, source=source)
    undo(desk, source="syslog", since=T + 1)
    assert list(desk.bans()) == ["192.0.2.0", "192.0.2.2"]


def test_the_prefix_and_the_as_are_let_off_with_their_addresses(desk):
    desk.site.write("t.dat", "".join(f"198.18.{n}.0/24 64500\n" for n in range(3)))
    desk.site.configure(
        '[routing]\ntable = "t.dat"\n'
        "[escalation]\naddress_bans = []\nprefix_first = 1\nprefix_permanent = 1"
    )
    for n in range(3):
        desk.feed([reject(f"198.18.{n}.1", T)], source=f"log{n}")
    assert desk.bans()["AS64500"] == T + WEEK + 30 * DAY
    undo(desk, source="log0")
    assert desk.bans()["AS64500"] == T + WEEK
    undo(desk, source="log2")
    assert desk.bans() == {"198.18.1.1": None, "198.18.1.0/24": None}


def test_a_crowd_is_let_off_with_a_member_or_by_its_rule(desk):
    for net in ("192.0.2", "198.51.100"):
        desk.feed([reject(f"{net}.{n}", T) for n in range(1, 6)])
        desk.feed([reject(f"{net}.6", T)], source=net)
    undo(desk, source="192.0.2")
    assert [target for target in desk.bans() if "/" in target] == ["198.51.100.0/24"]
    undo(desk, rule="crowd")
    assert len(desk.bans()) == 11


def test_manual_listings_survive_a_purge_of_the_ingester(desk):
    desk.report(A, T + DAY, now=T)
    desk.feed([reject(A, T)] * 4, now=T)
    undo(desk, actor="monitor")
    assert desk.bans() == {A: T + DAY}


def test_an_actors_listings_delistings_and_allowances_are_undone(desk):
    desk.feed([reject(A, T)] * 2 + [reject("192.0.2.2", T)])
    desk.delist(A, author=MALLORY)
    desk.report("192.0.2.2", None, author=MALLORY)
    desk.report("203.0.113.0/24", None, author=MALLORY)
    desk.report("198.51.100.1", None, into=ALLOW, author=MALLORY)
    desk.report("198.51.100.2", None)
    assert len(undo(desk, actor="mallory").effects) == 4
    assert desk.bans() == {A: T + 7 * HOUR, "192.0.2.2": T + HOUR, "198.51.100.2": None}
    assert desk.standing(A).infractions == 2
    assert len(desk.feed([reject("198.51.100.1", T)])) == 1
    assert undo(desk, actor="mallory") == (0, 0, [], None)


def test_a_purge_does_not_get_round_a_second_administrator(desk):
    desk.feed([reject(A, T)] * 4)
    desk.delist(A, author=MALLORY)
    desk.site.configure(
        '[accountability]\nadministrators = ["alice", "bob"]\nsecond_approval = ["permanent"]'
    )
    with pytest.raises(RefusedError, match="second administrator"):
        undo(desk, actor="mallory")
    assert desk.bans() == {}


@settings(max_examples=10, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(st.integers(1, 5), st.booleans()), min_size=10, max_size=40))
def test_a_purged_rule_might_as_well_never_have_fired(make_site, offences):
    both, one = Desk(make_site()), Desk(make_site())
    lines = [
        milter(f"192.0.2.{n}", "5.7.1 spam", T) if is_spam else reject(f"192.0.2.{n}", T)
        for n, is_spam in offences
    ]
    both.feed(lines)
    undo(both, rule="spam")
    one.feed([line for line in lines if "spam" not in line])
    assert both.bans() == one.bans()


def test_lines_from_before_a_delisting_count_only_once_it_is_purged(desk):
    desk.feed([reject(A, T - 9)], now=T - 9)
    desk.delist(A, now=T, author=MALLORY)
    desk.feed([reject(A, T - 5)] * 3 + [reject(A, T), milter(A, "5.7.1 spam", T + 1)])
    undo(desk, rule="spam")
    assert (desk.bans(), desk.standing(A).infractions) == ({A: T + HOUR}, 1)
    assert desk.feed([reject(A, T - 4)]) == []
    undo(desk, actor="mallory")
    assert (desk.bans(), desk.standing(A).infractions) == ({A: None}, 6)


def test_an_unknown_rule_is_answered_with_the_known_ones(site):
    site.configure("[ingest.patterns]\nmine = '(?P<address>x)'")
    message = site.run("purge", "--rule", "rejekt").stderr
    assert "the rules are reject, spam" in message
    assert "mine" in message
    assert site.run("purge", "--rule", "mine").stderr == "nothing matches\n"
