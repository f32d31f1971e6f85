"""Accepted mail, and the verdicts of filters on it."""

import json

import pytest

from dnsbl_server.maillog.parser import LONG_RUN
from dnsbl_server.times import DAY
from tests.maillog.reading import (
    NOW,
    REAL,
    VICTIM,
    envelope,
    exim,
    observed,
    parser,
    rspamd,
    sendmail,
    summary,
)
from tests.support.maillines import milter, postfix

ID = "AF4EB21E951"


def arrival(client=REAL, queue_id=ID, more="", when=None):
    return postfix(f"{queue_id}: client=mx.example.net[{client}]{more}", when)


def named(queue_id=ID):
    return postfix(f"{queue_id}: message-id=<m@x>", program="postfix/cleanup")


def queued(queue_id=ID):
    text = f"{queue_id}: from=<a@example.net>, size=1, nrcpt=2 (queue active)"
    return postfix(text, program="postfix/qmgr")


def spamd(verdict="Y", rules="A,B"):
    text = f"spamd: result: {verdict} 9 - {rules} scantime=0.1,rport=1,mid=<m@x>,autolearn=no"
    return postfix(text, program="spamd")


def amavis(text):
    return postfix(f"(00040-04) {text} <a@b> -> <c@d>, Message-ID: <m@x>, 1 ms", program="amavis")


def read(*lines):
    return [text.removeprefix(f"{REAL} ") for text in summary(observed(*lines, senders=True))]


def test_a_message_is_accepted_once_when_it_is_queued():
    (one,) = observed(arrival(), queued(), queued(), senders=True)
    assert (str(one.client), one.category, one.rule) == (REAL, "accepted", "")
    assert (one.name, one.sender) == ("mx.example.net", "a@example.net")
    assert observed(arrival(), queued()) == []


@pytest.mark.parametrize(
    "lines",
    [
        [arrival()],
        [queued()],
        [arrival("127.0.0.1"), queued()],
        [arrival("::1"), queued()],
        [arrival(more=f", orig_queue_id=A1, orig_client=x[{VICTIM}]"), queued()],
        [arrival(), queued().replace(" mx ", " mx2 ")],
        [envelope()],
        [exim("1abcde-000001-AB <= a@b U=root P=local S=1")],
    ],
)
def test_what_is_not_a_clients_accepted_mail(lines):
    assert read(*lines) == []


def test_a_refused_message_is_not_accepted():
    assert read(arrival(), milter(REAL, "5.7.1 Spam")) == ["spam"]
    refusal = sendmail("Milter: data, reject=451 4.7.1 Deferred, as spam")
    assert read(envelope(), refusal, sendmail("to=<b@c>, pri=1, stat=Deferred, as spam")) == [
        "spam"
    ]


@pytest.mark.parametrize(
    "lines",
    [
        [arrival(), rspamd("add header"), queued()],
        [arrival(), queued(), rspamd("rewrite subject")],
        [arrival(), named(), spamd(), queued()],
        [arrival(), named(), queued(), spamd(), spamd()],
        [arrival(), named(), queued(), amavis(f"Passed SPAM {{RelayedTaggedInbound}}, [{REAL}]")],
        [
            spamd(),
            postfix(f"1abcde-000001-AB <= a@b H=(c) [{REAL}] P=esmtp S=1 id=m@x", program="exim"),
        ],
        [
            envelope(),
            sendmail("Milter add: header: X-Spam-Flag: YES"),
            sendmail("to=<b@c>, delay=00:00:00, mailer=local, pri=1, dsn=2.0.0, stat=Sent"),
        ],
    ],
)
def test_a_spam_verdict_follows_the_accepted_message(lines):
    accepted, tagged = observed(*lines, senders=True)
    assert summary([accepted, tagged]) == [f"{REAL} accepted", f"{REAL} tagged"]
    assert accepted.connection == tagged.connection and accepted.digest != tagged.digest


def test_rspamds_own_log_gives_its_verdict_alone():
    assert read(rspamd("add header"), rspamd("no action")) == ["tagged"]


@pytest.mark.parametrize(
    "verdict",
    [
        rspamd("add header", symbols="BLOCKLIST_2(7.00){}"),
        spamd(rules="A,RCVD_IN_BLOCKLIST"),
        spamd("."),
        # These addresses are from headers.
        amavis(f"Passed SPAM {{RelayedTaggedInbound}}, [{VICTIM}]"),
        amavis(f"Blocked SPAM {{DiscardedInbound}}, [{VICTIM}] [{VICTIM}]"),
        amavis(f"Blocked BANNED (x) {{a}}, [{VICTIM}]:1 ) {{DiscardedInbound}}, [{REAL}]:1"),
    ],
)
def test_verdicts_that_take_nothing_back(verdict):
    assert read(arrival(), named(), queued(), verdict) == ["accepted"]


def test_a_message_id_that_two_clients_use_ties_a_verdict_to_neither():
    both = [arrival(), named(), queued(), arrival(VICTIM, "B2"), named("B2"), queued("B2")]
    assert read(*both, spamd()) == ["accepted", f"{VICTIM} accepted"]
    in_turn = [*both[:3], spamd("."), *both[3:], spamd()]
    assert read(*in_turn) == ["accepted", f"{VICTIM} accepted", f"{VICTIM} tagged"]


def test_a_verdict_is_tied_in_a_long_log_too():
    filler = postfix("connect from x") * (LONG_RUN // 50)
    assert read(arrival(), named(), queued(), filler, spamd()) == ["accepted", "tagged"]


def test_a_message_is_followed_across_a_restart():
    first = parser(senders=True)
    first.parse(arrival().encode(), NOW)
    found = parser(first.sessions.save(), senders=True).parse(queued().encode(), NOW)
    assert summary(found.observations) == [f"{REAL} accepted"]


def test_what_is_saved_is_bounded_in_number_and_age():
    reader = parser(senders=True)
    reader.parse("".join(arrival(queue_id=f"A{n}", when=NOW) for n in range(9000)).encode(), NOW)
    assert 0 < len(reader.sessions.save()) < 40_000
    reader.parse(postfix("connect from x", NOW + DAY + 1).encode(), NOW + DAY + 1)
    assert reader.sessions.save() == ""


def test_sessions_that_the_last_release_saved_are_taken_up():
    held = sendmail("<x@y>... User unknown").strip().replace("6BK1cVmZ010015", "Q2")
    saved = [{"mx 6BK1cVmZ010015": f"{REAL} a@b"}, {"mx Q2": [[held, "<x@y>... User unknown"]]}]
    lines = sendmail("Milter: data, reject=554 5.7.1 Spam") + envelope().replace(
        "6BK1cVmZ010015", "Q2"
    )
    found = parser(json.dumps(saved)).parse(lines.encode(), NOW).observations
    assert summary(found) == [f"{REAL} spam", f"{REAL} unknown-recipient"]
