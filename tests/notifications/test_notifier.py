"""What is said, and when. Each round is a new notifier, as after a restart."""

import asyncio
import json
import time

import pytest

from dnsbl_server.admin import removals
from dnsbl_server.config import load_config
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.outages import Pause
from dnsbl_server.notifications import checks, destinations, digest, progress
from dnsbl_server.notifications.notifier import Notifier
from dnsbl_server.store import pauses, pending, tallies
from dnsbl_server.targets import parse_address
from dnsbl_server.times import DAY, HOUR
from tests.support import admins

SCRIPT = """
if [ -e down ]; then echo "$0 is down" >&2; exit 1; fi
{ echo "$DNSBL_SUBJECT"; echo "$DNSBL_EVENTS"; echo "$# arguments"; cat; } >> told
"""


class Operator:
    def __init__(self, site):
        self.site, self.results = site, []
        self.configure()
        admins.report(site, "198.18.0.0/24")
        assert self.told() == ""

    def configure(self, more="", name="pager"):
        command = json.dumps(["sh", "-c", SCRIPT, name])
        self.site.configure(f"[notifications]\ncommand = {command}\n{more}")

    def notifier(self):
        async def examine():
            return self.results

        return Notifier(load_config(self.site.config), examine)

    def told(self, now=None):
        (only,) = destinations.destinations_of(load_config(self.site.config))
        notifier = self.notifier()
        asyncio.run(notifier.deliver(only, now) if now else notifier.once())
        path = self.site.directory / "told"
        text = path.read_text() if path.exists() else ""
        path.unlink(missing_ok=True)
        return text

    def write(self, work):
        return admins.in_transaction(self.site, lambda transaction, _: work(transaction))

    def request(self, address="192.0.2.1", message="Cleaned up"):
        target = parse_address(address)
        return self.write(lambda t: removals.file_request(t, target, "bob@example.net", message))


@pytest.fixture
def operator(site):
    return Operator(site)


def test_events_come_in_one_message_and_only_once(operator):
    now = int(time.time())
    operator.request()
    admins.report(operator.site, "198.51.100.0/24", "2001:db8::/48", "192.0.2.7", "2001:db8:1::/64")
    operator.write(lambda t: pauses.put(t, 1, [Pause("name-check", now, now, "9 of 10 senders")]))
    operator.configure('[accountability]\nsecond_approval = ["wide"]')
    admins.report(operator.site, "203.0.112.0/20", reason="A whole range")

    subject, events, arguments, body = operator.told().split("\n", 3)
    assert subject.endswith(
        ": 1 pause in banning, 2 networks or ASes banned, 1 removal request, 1 request for approval"
    )
    assert (events, arguments) == ("pause network removal approval", "0 arguments")
    for words in (
        "Cause: name-check",
        "198.51.100.0/24 is banned for good",
        "Request 1 asks to remove 192.0.2.1.",
        "Says: Cleaned up",
        "Request 2, to list 203.0.112.0/20,",
        "dnsbl approve 2",
    ):
        assert words in body
    assert "192.0.2.7" not in body
    assert operator.told() == ""


def test_what_has_been_settled_or_was_not_asked_for_is_left_out(operator):
    number = operator.request()
    operator.write(
        lambda t: pending.decide(t, number, pending.Decision("reject", admins.ALICE, ""))
    )
    admins.report(operator.site, "198.51.100.0/24")
    admins.delist(operator.site, "198.51.100.0/24")
    admins.report(operator.site, "203.0.113.0/24", seconds=HOUR, now=int(time.time()) - DAY)
    operator.write(lambda t: pauses.put(t, -1, [Pause("spam", 1000, 1000, "in an old log")]))
    assert operator.told() == ""
    operator.configure('events = ["network"]')
    operator.request("192.0.2.2")
    assert operator.told() == ""


def test_a_flood_is_counted_and_the_widest_come_first(operator):
    admins.report(operator.site, *(f"198.19.{n}.0/24" for n in range(200)), "203.0.0.0/16")
    text = operator.told()
    assert "201 networks or ASes banned" in text
    assert text.split("\n")[3].startswith("203.0.0.0/16")
    assert text.count("is banned") == 20
    assert "And 181 more: dnsbl list" in text


def test_what_failed_is_sent_later_even_if_the_destination_is_corrected(operator):
    down = operator.site.write("down", "")
    operator.request()
    assert operator.told() == ""
    (state,) = progress.load(load_config(operator.site.config)).values()
    assert state.problem == "pager is down"
    operator.request("192.0.2.2")
    down.unlink()
    operator.configure(name="another")
    assert "2 removal requests" in operator.told()
    (state,) = progress.load(load_config(operator.site.config)).values()
    assert not state.problem


def test_ids_that_are_used_again_after_a_restore_are_news(operator):
    site = operator.site
    site.run("backup", "saved")
    admins.report(site, "198.51.100.0/24", "198.51.101.0/24", now=int(time.time()))
    assert "2 networks" in operator.told()
    site.run("restore", "saved")
    admins.report(site, "203.0.113.0/24", now=int(time.time()) + 1)
    assert "1 network or AS banned" in operator.told()


def test_a_failing_check_is_told_once_and_even_without_a_database(operator, monkeypatch):
    monkeypatch.setattr("dnsbl_server.notifications.notifier.MINUTE", 0)
    operator.site.database.write_bytes(b"not a database" * 100)
    operator.results = [
        ("failed", "log", "mail.log: 5 lines lost", "look"),
        ("ok", "zone", "", None),
    ]
    assert "The check 'log' fails.\n  Found: mail.log: 5 lines lost" in operator.told()
    operator.results[0] = ("failed", "log", "mail.log: 70 lines lost", "look")
    assert operator.told() == ""
    operator.results = []  # it did not run, which is not to pass
    assert operator.told() == ""
    operator.results = [("warning", "log", "mail.log: no line so far", "wait")]
    assert "The check 'log' passes again." in operator.told()
    assert operator.told() == ""


def test_a_failure_that_passes_is_no_failure():
    runs = [[("failed", "server", "no answer", "start it")], [("failed", "list", "a: old", "x")]]

    async def examine():
        return runs.pop(0)

    assert asyncio.run(checks.confirmed(examine, (), 0)).failures == {}
    assert runs == []


def test_the_digest_comes_once_a_day(operator):
    due = digest.last_due((8, 0), int(time.time()) + DAY)
    day = due - due % DAY - DAY
    counts = {("seen", "relay"): 5, ("seen", "own-list"): 30, ("seen", "accepted"): 900}
    counts["ban", "relay"] = 4
    operator.write(lambda t: tallies.add(t, {(day, *key): n for key, n in counts.items()}))
    operator.request()
    assert "digest" not in operator.told(due - 1)
    text = operator.told(due)
    assert "Listed now: 0 addresses, 1 network and 0 ASes." in text
    assert "35 rejections, 30 of them caused by this list, and 4 bans.\n  Bans: 4 relay" in text
    assert "Waiting: 1 request" in text
    assert operator.told(due + 20 * HOUR) == ""
    assert operator.told(due + 5 * DAY).count("Listed now") == 1


def test_the_digest_keeps_its_hour_when_the_clocks_change(monkeypatch):
    spring = 1_774_746_000  # 2026-03-29T01:00:00Z, when 02:00 became 03:00
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        found = [digest.last_due((8, 0), spring + hours * HOUR) for hours in (4, 5)]
    time.tzset()
    assert found == [spring - 18 * HOUR, spring + 5 * HOUR]


@pytest.mark.parametrize("content", ["", "[]", '{"a": {"positions": {"history": "x"}}}', "\0\xff"])
def test_a_damaged_progress_file_costs_no_waiting_request(operator, content):
    operator.request()
    progress.path_of(load_config(operator.site.config)).write_text(content)
    assert "1 removal request" in operator.told()


def test_nothing_is_repeated_while_the_progress_cannot_be_saved(operator, monkeypatch):
    def full(*_):
        raise DnsblError("the disk is full")

    monkeypatch.setattr(progress, "save", full)
    operator.request()
    notifier = operator.notifier()
    for _ in range(2):
        asyncio.run(notifier.once())
    assert (operator.site.directory / "told").read_text().count("Request 1") == 1


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ('urls = ["alice:secret@example.org"]', "expected an Apprise URL"),
        ('command = "mail -s hello root"', "not given to a shell"),
        ('command = "/usr/bin/mail -s hello root"', "not given to a shell"),
        ('events = ["bans"]', "expected one of removal"),
        ('digest_at = "8am"', "not a time of day"),
        ("batch = 0", "from 1s to 1d"),
    ],
)
def test_wrong_settings_are_named(site, line, complaint):
    site.configure(f"[notifications]\n{line}")
    with pytest.raises(DnsblError, match=complaint) as caught:
        load_config(site.config)
    assert "secret" not in str(caught.value)
