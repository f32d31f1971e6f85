"""The profile `balanced`, and each of its safeguards, from log lines to the store."""

import json
import random
import subprocess
import time
from pathlib import Path
from urllib.request import urlopen

import pytest

from dnsbl_server import categories
from dnsbl_server.bans import safeguards
from dnsbl_server.doctor import bans as doctor
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.escalation.providers import PROVIDERS, domain_among
from dnsbl_server.escalation.wording import describe_rules
from dnsbl_server.store import pauses, senders, tallies
from dnsbl_server.targets import parse_address
from dnsbl_server.times import DAY, HOUR, MINUTE, WEEK
from tests.support.maillines import (
    LISTED_BY,
    UNKNOWN_USER,
    Desk,
    accepted,
    milter,
    postfix,
    reject,
    spam,
)
from tests.support.processes import free_port, wait_until
from tests.support.site import ZONE

NOW = int(time.time())
T = NOW - 1000 * DAY
A, NET = "192.0.2.1", "192.0.2.0/24"
BALANCED = '[ingest]\nprofile = "balanced"\n'
GOOGLE = "mail-wr1-f41.google.com"
DATA = Path(__file__).with_name("data")


@pytest.fixture
def desk(site):
    site.configure(BALANCED)
    return Desk(site)


def own(client, when, **options):
    return reject(client, when, reply=LISTED_BY + ZONE, **options)


def listed(client, when, zone="zen.example.com", **options):
    return reject(client, when, reply=LISTED_BY + zone, **options)


def good_mail(client, count=5, when=T - HOUR):
    return [accepted(client, when + second) for second in range(count)]


def read(desk, work):
    async def run(store):
        async with store.read() as reader:
            return await work(reader)

    return desk.site.in_store(run)


@pytest.mark.parametrize(
    ("case", "banned"),
    [
        ("resolver-down", {}),
        ("provider-v6-pool", {}),
        ("bounces-and-callouts", {}),
        ("one-message-four-recipients", {}),
        ("harvest-with-queue-id", {"203.0.113.20": "harvesting"}),
        ("spam-4.7.1", {"203.0.113.30": "spam"}),
        ("proxy-reject", {"203.0.113.32": "spam", "203.0.113.33": "spam"}),
    ],
)
def test_real_cases(desk, case, banned):
    counted = desk.feed([(DATA / f"{case}.log").read_text()], now=1_800_000_000)
    assert [(str(one.target), one.offence.category) for one in counted] == list(banned.items())
    assert list(desk.bans()) == list(banned)


@pytest.mark.parametrize(
    ("reply", "why"),
    [
        (UNKNOWN_USER, safeguards.NO_OFFENCE),
        ("450 4.7.1 <c>: Helo command rejected: Host not found", safeguards.NO_OFFENCE),
        ("554 5.7.1 <{to}>: Recipient address rejected: Access denied", safeguards.NO_OFFENCE),
        ("554 5.7.1 Not on a Tuesday", safeguards.UNKNOWN_REPLY),
        (LISTED_BY + ZONE, safeguards.OWN_LIST),
    ],
)
def test_what_is_no_abuse_never_bans(desk, reply, why):
    desk.feed([reject(A, T + n * HOUR, reply=reply) for n in range(30)])
    assert (desk.bans(), desk.spared) == ({}, {why: 30})


def test_strong_evidence_has_longer_bans_and_nothing_is_for_ever(desk):
    when = T
    for number, length in enumerate([DAY, WEEK, 30 * DAY, 90 * DAY]):
        desk.feed([reject(A, when, to=f"{number}@example.org")])
        assert desk.bans() == {A: when + length}
        when += length
    desk.feed([reject(A, when)])  # after 90 days without an offence it starts afresh
    assert desk.bans() == {A: when + DAY}


def test_a_running_ban_is_not_added_to(desk):
    desk.feed([reject(A, T + n * HOUR, to=f"{n}@example.org") for n in range(24)])
    assert (desk.bans(), desk.spared) == ({A: T + DAY}, {safeguards.BANNED: 23})


def test_a_ban_for_spam_is_in_proportion_to_the_time_without_good_mail(desk):
    lengths, when = [], T
    for free in (0, MINUTE, MINUTE, 2 * DAY, 50 * DAY):
        desk.feed([spam(A, when + free)])
        lengths.append(desk.bans()[A] - when - free)
        when = desk.bans()[A]
    assert lengths == [HOUR, 2 * HOUR, 4 * HOUR, 4 * DAY + 4 * MINUTE, 90 * DAY]


def test_the_retries_of_a_message_count_once(desk):
    deferred = "454 4.7.1 <{to}>: Relay access denied"
    desk.feed(*([reject(A, T + n * 8 * HOUR, reply=deferred)] for n in range(15)))
    assert desk.bans() == {A: T + DAY}


def test_harvesting_is_six_mailboxes_in_a_day(desk):
    def tries(client, mailboxes, gap, sender="a@example.net"):
        return [
            reject(client, T + n * gap, reply=UNKNOWN_USER, to=f"{box}@example.org", sender=sender)
            for n, box in enumerate(mailboxes)
        ]

    desk.feed(
        tries("192.0.2.1", "abcde", 1),
        tries("192.0.2.2", "aaaabbbb", 1),
        tries("192.0.2.3", "abcdefghij", 6 * HOUR),
        tries("192.0.2.4", "abcdefghij", 1, sender=""),
        tries("192.0.2.5", "abcdefghij", 1, sender="double-bounce@example.net"),
        *([line] for line in tries("198.51.100.6", "abcdef", HOUR)),
    )
    assert desk.bans() == {"198.51.100.6": T + 6 * HOUR}


@pytest.mark.parametrize(("good", "banned_at"), [(0, 1), (1, 5), (2, 14), (3, 23)])
def test_good_mail_excuses_spam_up_to_a_point(desk, good, banned_at):
    counted = desk.feed(good_mail(A, good), [spam(A, T + n) for n in range(30)])
    assert [one.offence.time - T + 1 for one in counted] == [banned_at]


@pytest.mark.parametrize(("good", "banned_at"), [(1, 1), (2, 2), (5, 5)])
def test_other_abuse_is_excused_only_while_the_mail_is_mostly_good(desk, good, banned_at):
    counted = desk.feed(good_mail(A, good), [listed(A, T + n * HOUR) for n in range(9)])
    assert [(one.offence.time - T) // HOUR + 1 for one in counted] == [banned_at]


def test_a_long_good_past_does_not_cover_a_hijacked_server(desk):
    desk.feed(good_mail(A, 3000, T - DAY), [listed(A, T + n * HOUR) for n in range(200)])
    assert A in desk.bans()


def test_a_log_that_is_read_again_adds_no_good_mail_and_an_older_one_does(desk):
    newer, older = good_mail(A, 2, T), good_mail(A, 3, T - DAY)
    for lines in (newer, newer, older, older + newer):
        desk.feed(lines)
    (sender,) = read(desk, lambda reader: senders.get(reader, [parse_address(A)])).values()
    assert sender.good == 5


def sender_of(desk, client=A):
    return read(desk, lambda reader: senders.get(reader, [parse_address(client)])).popitem()[1]


def test_logs_in_any_order_and_of_two_servers_all_count(desk):
    logs = [good_mail(A, 1, T), good_mail(A, 2, T - 2 * DAY), good_mail(A, 4, T - DAY)]
    logs.append([accepted(A, T - DAY + second) for second in (-5, 2, 9)])
    for lines in (*logs, *logs):
        desk.feed(lines)
    assert sender_of(desk).good == 10


def test_mail_of_long_ago_pardons_nobody(desk):
    desk.feed(neighbours(), now=T + 5)
    desk.feed(good_mail("192.0.2.10", 9, T - 400 * DAY) + good_mail(A, 9, T - 400 * DAY), now=T + 9)
    assert (len(desk.bans()), sender_of(desk, "192.0.2.10").good) == (4, 0)


@pytest.mark.parametrize(
    "reply", ["454 4.7.1 <{to}>: Relay access denied", "450 4" + UNKNOWN_USER[5:]]
)
@pytest.mark.parametrize("recipients", [7, 60])
def test_a_deferred_message_to_many_counts_once(desk, reply, recipients):
    attempts = [
        [
            reject(A, T + n * 5 * HOUR, reply=reply, to=f"{box}@example.org")
            for box in range(recipients)
        ]
        for n in range(12)
    ]
    assert len(desk.feed(*attempts)) == 1


def test_one_message_retried_from_a_pool_is_no_neighbourhood(desk):
    deferred = "4.7.1 Spam message rejected"
    desk.feed(
        *([milter(f"192.0.2.{n}", deferred, T + n * HOUR, queue_id=f"AB{n}")] for n in range(4))
    )
    assert list(desk.bans()) == ["192.0.2.0"]


@pytest.mark.parametrize("settings", ["", BALANCED])
def test_the_delisting_of_a_network_holds(desk, settings):
    desk.site.configure(settings)
    desk.feed([reject(f"192.0.2.{n}", T) for n in range(10, 17)], now=T)
    desk.delist(NET, now=T + 5)
    desk.feed([own("192.0.2.10", T + 6), reject(A, T + 7)])
    assert A in desk.bans() and NET not in desk.bans()


def test_a_good_sender_is_forgotten_after_90_days(desk):
    desk.feed(good_mail(A), [reject(A, T + 91 * DAY)])
    assert list(desk.bans()) == [A]


def test_the_senders_are_bounded_and_strangers_go_first(desk, monkeypatch):
    monkeypatch.setattr(senders, "MAX_SENDERS", 10)
    desk.feed(good_mail(A))
    desk.feed([reject(f"198.18.{n}.1", T + n) for n in range(50)])
    assert read(desk, lambda reader: reader.value("SELECT count(*) FROM senders")) == 10
    assert desk.feed([reject(A, T + HOUR)]) == []


def test_a_logged_in_user_is_not_banned(desk):
    lines = [
        postfix(f"AB1: client=unknown[{A}], sasl_method=PLAIN, sasl_username=ann", T),
        milter(A, "5.7.1 Spam message rejected", T, queue_id="AB1"),
    ]
    desk.feed(lines)
    assert (desk.bans(), desk.spared) == ({}, {safeguards.LOGGED_IN: 1})


def test_a_provider_is_known_by_its_confirmed_name_alone(desk):
    desk.feed(
        [
            reject(A, T, name=GOOGLE),
            reject("198.18.1.1", T, helo=GOOGLE, sender="a@google.com"),
            reject("198.18.2.1", T, name="1.2.18.198.bc.googleusercontent.com"),
            reject("198.18.3.1", T, name="mail.notgoogle.com"),
            reject("198.18.4.1", T, name="google.com.example.net"),
        ],
        [listed(A, T + DAY)],  # no name is logged now, as with postscreen
    )
    assert list(desk.bans()) == [f"198.18.{n}.1" for n in (1, 2, 3, 4)]


@pytest.mark.parametrize(
    "name",
    [
        "ec2-192-0-2-1.compute-1.amazonaws.com",
        "vm.westeurope.cloudapp.azure.com",
        "c-192-0-2-1.hsd1.ca.comcast.net",
    ],
)
def test_rented_machines_are_no_providers(name):
    assert not domain_among(name, PROVIDERS)


def neighbours(when=T, first=10):
    return [reject(f"192.0.2.{first + n}", when + n) for n in range(3)]


def test_three_offenders_get_their_24_banned_for_ever_longer(desk):
    desk.feed(neighbours()[:2])
    assert NET not in desk.bans()
    desk.feed(neighbours())
    assert desk.bans()[NET] == T + 2 + DAY
    desk.feed([reject("192.0.2.99", T + 2 * DAY)])
    assert desk.bans()[NET] == T + 2 * DAY + 2 * WEEK


def test_two_offenders_are_enough_once_one_of_them_is_back_and_one_never_is(desk):
    desk.feed([spam(A, T + n * DAY) for n in range(3)])
    assert NET not in desk.bans()
    desk.feed([spam("192.0.2.2", T + 3 * DAY)])
    assert desk.bans()[NET] == T + 4 * DAY


def test_offenders_far_apart_in_time_or_in_one_wide_route_are_no_neighbours(desk):
    desk.site.write("ipasn.dat", "198.18.0.0/16 64500")
    desk.site.configure(BALANCED + '[routing]\ntable = "ipasn.dat"')
    desk.feed([reject(f"192.0.2.{n}", T + n * 20 * DAY) for n in range(1, 5)])
    desk.feed([reject(f"198.18.{n}.1", T) for n in range(10)])
    desk.feed([reject(f"198.18.20.{n}", T) for n in range(3)])
    assert [target for target in desk.bans() if "/" in target] == ["198.18.20.0/24"]


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("shield", [accepted(A, T - DAY), own(A, T - DAY, name=GOOGLE)])
def test_a_good_sender_prevents_every_ban_on_its_network(desk, shield, together):
    desk.site.write("ipasn.dat", f"{NET} 64500")
    desk.site.configure(
        BALANCED + '[routing]\ntable = "ipasn.dat"\n'
        "[escalation]\nstrong_bans = []\nprefix_first = 1\nprefix_permanent = 1"
    )
    offences = [reject(f"192.0.2.{n}", T) for n in range(10, 50)]
    for lines in [[shield, *offences]] if together else [[shield], offences]:
        desk.feed(lines)
    assert len(desk.bans()) == 40


def test_a_good_sender_prevents_the_ban_of_its_as(desk):
    desk.site.write("ipasn.dat", "".join(f"198.18.{n}.0/24 64500\n" for n in range(3)))
    desk.site.configure(
        BALANCED + '[routing]\ntable = "ipasn.dat"\n'
        "[escalation]\nstrong_bans = []\nprefix_first = 1\nprefix_permanent = 1"
    )
    desk.feed(good_mail("198.18.2.1"), [reject(f"198.18.{n}.1", T) for n in range(2)])
    assert [one for one in desk.bans() if one[-2:] != ".1"] == ["198.18.0.0/24", "198.18.1.0/24"]


def test_a_spammers_one_accepted_message_does_not_shield_its_network(desk):
    desk.feed([accepted("192.0.2.10", T - 1), *neighbours()])
    assert NET in desk.bans()


@pytest.mark.parametrize(
    "proof", [[own(A, T + 9, name=GOOGLE)], good_mail(A, 3, T + 9), good_mail(A, 3, T - WEEK)]
)
def test_a_network_ban_is_lifted_when_a_good_sender_turns_up_in_it(desk, proof):
    desk.feed(neighbours(), now=T + 5)
    desk.feed(proof, now=T + 20)
    assert list(desk.bans()) == ["192.0.2.10", "192.0.2.11", "192.0.2.12"]
    (lift,) = [one for one in desk.site.json("audit") if one["action"] == "lift"]
    assert (lift["target"], lift["actor"], A in lift["reason"]) == (NET, "monitor", True)


def test_a_persons_listing_is_never_lifted_nor_a_ban_by_mail_that_came_through_it(desk):
    desk.report("198.51.100.0/24", None, now=T)
    desk.feed([own("198.51.100.1", T + 1, name=GOOGLE), reject(A, T)], good_mail(A, 9, T + 1))
    assert list(desk.bans()) == [A, "198.51.100.0/24"]


@pytest.mark.parametrize(("is_enforced", "offences"), [(True, 2), (False, 1)])
def test_mail_to_postmaster_during_a_ban_earns_nothing(desk, is_enforced, offences):
    refusal = [own(A, T + 1)] * is_enforced
    counted = desk.feed([reject(A, T), *refusal], good_mail(A, 9, T + 2), [listed(A, T + 2 * DAY)])
    assert len(counted) == offences


def regulars(count, when):
    return [line for n in range(count) for line in good_mail(f"198.18.{n}.1", 4, when)]


def test_banning_pauses_when_good_senders_are_rejected_and_goes_on_afterwards(desk):
    start = NOW - 10 * MINUTE
    desk.feed(
        regulars(6, start - HOUR // 2),
        [listed(A, start), reject("192.0.2.2", start)],
        [listed(f"198.18.{n}.1", start + 1 + n) for n in range(3)],
        [listed("203.0.113.1", start + 9), listed("203.0.113.2", start + 9, "other.example.com")],
    )
    assert list(desk.bans()) == ["192.0.2.2", "203.0.113.2"]
    (pause,) = read(desk, lambda reader: pauses.active(reader, NOW))
    assert (pause.cause, pause.detail[:31]) == (
        "blocklist zen.example.com",
        "3 of the last 6 good senders we",
    )


def test_a_pause_lasts_until_mail_is_accepted_an_hour_after_the_last_sign(desk):
    counted = desk.feed(
        regulars(3, T - MINUTE),
        [listed(f"198.18.{n}.1", T) for n in range(3)],
        [accepted("198.18.0.1", T + HOUR - 1), listed("203.0.113.1", T + 5 * HOUR)],
        [accepted("198.18.0.1", T + 6 * HOUR), listed(A, T + 6 * HOUR)],
    )
    assert [str(one.target) for one in counted] == [A]


@pytest.mark.parametrize("usual", [5, 30])
def test_banning_pauses_when_nearly_every_client_is_suddenly_rejected(desk, usual):
    """Our own users and one exempted partner get through all the same."""
    lines = [accepted(f"198.18.{n}.1", T - HOUR + n) for n in range(usual)]
    for n in range(100):
        lines.append(listed(f"198.19.{n}.1", T + n))
        if n % 4 == 0:
            lines += [accepted(f"203.0.113.{n}", T + n, login="ann"), accepted(A, T + n)]
    desk.feed(lines)
    assert desk.bans() == {}


def test_a_quiet_server_pauses_too(desk):
    outage = [listed(f"198.18.{n % 10}.1", T + n * 33 * MINUTE) for n in range(60)]
    desk.feed(regulars(10, T - HOUR), outage)
    assert desk.bans() == {}


def test_a_log_without_accepted_mail_starts_no_pause_and_doctor_warns_of_one(desk):
    desk.feed(regulars(3, T - MINUTE))
    desk.feed([spam(f"198.18.{n}.1", T) for n in range(3)] + [spam(A, T + 1)])
    assert list(desk.bans()) == [A]
    desk.feed([spam(f"198.19.{n}.1", NOW) for n in range(20)])
    (result,) = read(desk, lambda reader: doctor.check(reader, NOW, desk.config))
    assert (result.status, "no accepted mail" in result.detail) == ("warning", True)


@pytest.mark.parametrize("usual", [0, 40])
def test_a_wave_of_bots_is_no_outage(desk, usual):
    """Either good mail goes on coming in, or the log never had any."""
    lines = regulars(usual, T - HOUR)
    for n in range(100):
        lines.append(listed(f"198.19.{n}.1", T + n))
        lines += [accepted(f"198.18.{n % 40}.1", T + n)] * (usual and n % 5 == 0)
    desk.feed(lines)
    assert len(desk.bans()) == 100


def test_a_pause_is_in_the_log_doctor_and_the_metrics(site):
    port, now = free_port(), int(time.time())
    site.configure(BALANCED + 'logs = ["mail.log"]', server=f'metrics = "127.0.0.1:{port}"')
    outage = [listed(f"198.18.{n}.1", now) for n in range(3)]
    site.write("mail.log", "".join(regulars(3, now - MINUTE) + outage))
    site.serve()
    site.start("monitor", "-s").wait_for_log("banning for blocklist zen.example.com is paused")

    def metrics():
        with urlopen(f"http://127.0.0.1:{port}/metrics") as reply:
            return reply.read().decode()

    wait_until(lambda: 'dnsbl_banning_paused{cause="blocklist zen.example.com"} 1' in metrics())
    assert 'dnsbl_rejections_total{category="blocklist"} 3' in metrics()
    report = site.run("doctor", "--resolver", f"127.0.0.1:{site.port}", status=1).stdout
    assert "may be listing everyone" in " ".join(report.split())


@pytest.mark.parametrize(
    ("setting", "lines"),
    [
        ("good_senders = true", [*good_mail(A), reject(A, T)]),
        ("providers = true", [reject(A, T, name=GOOGLE)]),
        ('offences = ["spam"]', [reject(A, T)]),
    ],
)
def test_classic_can_switch_a_safeguard_on(make_site, setting, lines):
    plain, guarded = Desk(make_site()), Desk(make_site())
    guarded.site.configure(f"[escalation]\n{setting}")
    assert (len(plain.feed(lines)), guarded.feed(lines)) == (1, [])


@pytest.mark.parametrize("target", [A, NET])
def test_cached_answers_do_not_undo_a_delisting_under_classic(site, target):
    desk = Desk(site)
    desk.report(target, None, now=T)
    desk.delist(target, now=T + DAY)
    desk.feed([own(A, T + DAY + n * MINUTE) for n in range(9)], now=T + 2 * DAY)
    assert (desk.bans(), desk.spared) == ({}, {safeguards.GRACE: 9})
    assert len(desk.feed([own(A, T + DAY + 3 * HOUR)])) == 1


def test_under_classic_own_rejections_count_during_a_ban_and_not_just_after_it(site):
    desk = Desk(site)
    desk.feed([reject(A, T), own(A, T + 1), own(A, T + 7 * HOUR), own(A, T + 9 * HOUR)])
    assert (desk.bans(), desk.spared) == ({A: T + 7 * HOUR}, {safeguards.GRACE: 2})


def test_purging_an_actor_finds_a_listing_that_the_ingester_has_met(site):
    desk = Desk(site)
    desk.report(A, NOW + WEEK)
    desk.feed([reject(A, NOW - 2 * HOUR)])
    (ban,) = site.json("list")
    assert (ban["actor"], ban["reason"]) == ("alice", "by hand")
    site.run("purge", "--actor", "alice", "--yes")
    assert site.json("list") == []


def test_a_ban_that_a_purge_shortened_is_still_the_ingesters(site):
    desk = Desk(site)
    desk.feed([reject(A, NOW - 9)], source="one")
    desk.feed([reject(A, NOW - 8)], source="two")
    site.run("purge", "--source", "two", "--yes")
    desk.feed([reject(A, NOW - 7)], source="one")
    assert desk.bans() == {A: NOW - 9 + 7 * HOUR}


def test_purging_one_neighbour_lets_the_network_off(desk):
    desk.feed(neighbours(NOW - 9)[:2], source="one")
    desk.feed(neighbours(NOW - 9)[2:], source="two")
    assert NET in desk.bans()
    desk.site.run("purge", "--source", "two", "--yes")
    assert list(desk.bans()) == ["192.0.2.10", "192.0.2.11"]


def test_the_public_reason_gives_the_category_and_has_advice(desk):
    desk.feed([reject(A, NOW), spam("198.51.100.1", NOW)])
    reasons = sorted(ban["reason"] for ban in desk.site.json("list"))
    assert reasons == [
        "This address sent spam (infraction 1)",
        "This address tried to relay mail through our servers (infraction 1)",
    ]
    assert "relay host" in categories.advice_for(reasons[1])


def test_protection_says_why_an_address_would_be_spared(desk):
    desk.feed([*good_mail(A), accepted("192.0.2.2", T), accepted("192.0.2.3", T, name=GOOGLE)])

    def protection(last):
        address, policy = parse_address(f"192.0.2.{last}"), policy_of(desk.config)
        return read(desk, lambda reader: safeguards.protection(reader, policy, address, T))

    assert protection(1) == "its mail is mostly good (5 messages accepted, 0 offences)"
    assert "excuses spam but no other abuse" in protection(2)
    assert "a server of google.com" in protection(3)
    assert protection(4) == ""


@pytest.mark.parametrize("settings", ["", BALANCED])
def test_an_allowed_name_lifts_its_servers_bans_and_spares_them(desk, settings):
    desk.site.configure(settings)
    desk.feed(
        [reject(A, NOW, name="out.example.com"), reject("198.18.0.1", NOW, name="xexample.com")]
    )
    desk.site.run("allow", "--name", "*.Example.COM.")
    assert desk.feed([reject("198.18.1.1", NOW, name="example.com")]) == []
    assert list(desk.bans()) == ["198.18.0.1"]
    for status in ("removed", "absent"):
        assert desk.site.json("allow", "--remove", "--name", "example.com")[0]["status"] == status
    assert len(desk.feed([reject("198.18.2.1", NOW, name="example.com")])) == 1
    for wide in ("com", "co.uk", "192.0.2.1"):
        assert desk.site.run("allow", "--name", wide, status=2).stderr


@pytest.mark.parametrize("settings", ["", BALANCED])
def test_an_allowed_name_frees_and_shields_its_network(desk, settings):
    desk.site.configure(settings)
    desk.feed([reject(f"192.0.2.{n}", NOW - 9, name="out.example.com") for n in range(6)])
    desk.site.run("allow", "--name", "example.com")
    assert desk.bans() == {}
    crowd = [reject(f"198.18.0.{n}", NOW) for n in range(2, 9)]
    desk.feed([reject("198.18.0.1", NOW, name="example.com")], crowd)
    desk.feed([reject("2001:db8::1", NOW, name="example.com")])
    desk.feed([reject("2001:db8::2", NOW, name="other.example.net")])
    assert list(desk.bans()) == [f"198.18.0.{n}" for n in range(2, 9)]


def test_the_tallies_count_each_line_once(desk):
    lines = [*good_mail("198.18.0.1", 2, T), *neighbours(), own(A, T + 9)]
    desk.feed(lines)
    desk.feed(lines)
    assert read(desk, tallies.totals) == [
        ("ban", "neighbours", 1),
        ("ban", "relay", 3),
        ("seen", "accepted", 2),
        ("seen", "own-list", 1),
        ("seen", "relay", 3),
    ]


def test_the_published_rules_follow_the_profile(desk):
    text = json.dumps(describe_rules(desk.config))
    assert "tries 6 mailboxes" in text and "No network or AS is banned while" in text
    assert "permanent" not in text and "spam trap" not in text


@pytest.mark.parametrize("seed", range(6))
def test_the_bans_do_not_depend_on_how_the_log_is_cut_into_batches(make_site, seed):
    rng, when, lines = random.Random(seed), T, []
    kinds = [accepted, accepted, spam, spam, reject, listed, own]
    for _ in range(300):
        when += rng.choice([1, 60, 600, HOUR, DAY])
        client = f"198.18.{rng.randrange(8)}.{rng.randrange(6)}"
        write = rng.choice(kinds if client[7] < "4" else kinds[2:])
        lines.append(write(client, when, name=GOOGLE if rng.random() < 0.005 else "unknown"))
    results = []
    for size in (300, rng.randint(1, 9)):
        desk = Desk(make_site())
        desk.site.configure(BALANCED)
        desk.feed(*(lines[start : start + size] for start in range(0, 300, size)))
        results.append((desk.bans(), desk.spared))
    assert results[0] == results[1]
    assert any("/" in target for target in results[0][0])


def test_an_allowlist_from_a_file_spares_its_clients(desk):
    desk.site.write("good.txt", "192.0.2.0/28\n")
    desk.site.configure(
        BALANCED + '[lists.good]\nfiles = ["good.txt"]', zone='allowlists = ["good"]'
    )
    desk.feed([reject(A, T), reject("192.0.2.16", T)])
    assert (list(desk.bans()), desk.spared) == (["192.0.2.16"], {safeguards.ALLOWLISTED: 1})


def test_a_database_of_the_last_release_keeps_its_bans_and_can_be_purged(site, released):
    lines = [reject(A, NOW - 9 + n) for n in range(4)] + [spam("198.51.100.1", NOW)]
    site.write("mail.log", "".join(lines))
    for command in ("monitor -i mail.log", "report 203.0.113.1 -p"):
        subprocess.run([released, *command.split()], cwd=site.directory, check=True)
    before = subprocess.check_output([released, "list", "--json"], cwd=site.directory)
    site.configure(BALANCED)
    site.run("monitor", "-i", "mail.log")  # its lines do not count twice
    after = site.json("list")
    assert [
        {key: new[key] for key in old} for old, new in zip(json.loads(before), after, strict=True)
    ] == json.loads(before)
    assert len(after) == 3
    site.run("purge", "--rule", "reject", "--yes")
    assert sorted(ban["target"] for ban in site.json("list")) == ["198.51.100.1", "203.0.113.1"]
