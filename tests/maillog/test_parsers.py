"""What `classic` and `cautious` count."""

from collections import Counter

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tests.maillog.reading import (
    DATA,
    NOW,
    REAL,
    VICTIM,
    clients,
    envelope,
    exim,
    found,
    observed,
    parser,
    rspamd,
    sendmail,
)
from tests.support.maillines import milter, postfix, reject


@pytest.mark.parametrize(
    ("name", "classic", "cautious"),
    [
        (
            "postfix",
            {".10": 4, ".20": 5, ".40": 2, "bad": 3, "600d": 2},
            {".10": 1, ".20": 4, ".40": 2, "bad": 1, "600d": 2},
        ),
        ("sendmail", {".10": 3, ".20": 5, ".40": 2, "600d": 2}, {".20": 4, ".40": 2, "600d": 2}),
        (
            "exim",
            {".10": 2, ".20": 4, ".40": 2, "bad": 1, "600d": 2},
            {".20": 4, ".40": 2, "600d": 2},
        ),
        ("rspamd", {".10": 1, "bad": 1}, {".10": 1, "bad": 1}),
    ],
)
def test_real_logs(name, classic, cautious):
    text = (DATA / f"{name}.log").read_text()
    for profile, expected in (("classic", classic), ("cautious", cautious)):
        full = {
            ("192.0.2" if end[0] == "." else "2001:db8::") + end: n for end, n in expected.items()
        }
        assert Counter(clients(text, profile=profile)) == full
    findings = parser().parse(text.encode(), NOW)
    assert findings.understood == findings.lines == text.count("\n")


@pytest.mark.parametrize(
    "reply",
    [
        "450 4.2.0 <{to}>: Recipient address rejected: Greylisted, see http://postgrey.test/",
        "450 4.7.1 <{to}>: Recipient address rejected: Service is unavailable",
        "451 4.7.1 <{to}>: Recipient address rejected: Please try again later",
        "451 4.3.5 Server configuration error",
        "451 4.3.5 <{to}>: Recipient address rejected: Server configuration problem",
        "451 4.3.0 <{to}>: Temporary lookup failure",
        "452 4.3.1 Insufficient system storage",
        "450 4.3.2 Service currently unavailable",
        "450 4.1.1 <{to}>: Recipient address rejected: unverified address: Address"
        " verification in progress",
        "450 4.1.1 <{to}>: Recipient address rejected: unverified address: connect to x:"
        " Connection refused",
        "552 5.2.2 <{to}>: Recipient address rejected: Mailbox is full",
        "554 5.7.1 Service unavailable; Client host [x] blocked using zen.test; Error:"
        " open resolver",
    ],
)
def test_greylisting_and_our_own_faults_are_no_offence(reply):
    assert found(reject(REAL, reply=reply)) == []


@pytest.mark.parametrize(
    "line",
    [
        reject(REAL).replace("reject:", "reject_warning:"),
        reject(REAL).replace("NOQUEUE", "5550A21E6D6"),
        reject(REAL).replace("postfix/smtpd", "sshd"),
        reject("unknown"),
        reject("192.0.2.256"),
        milter(REAL, "5.7.1 Virus found", sender="spam@spam.example", helo="Spam.BLOCKLIST"),
        milter(REAL, "5.7.1 DMARC policy of spam.example says no", sender="a@spam.example"),
        milter(REAL, "5.7.1 No mail from spam@x.example", sender="spam@x.example"),
        milter(REAL, "5.7.1 Bad HELO spam", helo="spam"),
        milter(REAL, "4.7.1 Greylisted as possible spam"),
        postfix(
            f"A1: warning: header Subject: {reject(VICTIM).strip()}", program="postfix/cleanup"
        ),
        postfix(f"warning: non-SMTP command from x[{REAL}]: {reject(VICTIM).strip()}"),
        postfix(f"warning: x[{REAL}]: y\r{reject(VICTIM).strip()}"),
        postfix("NOQUEUE: reject: CONNECT from [192.0.2.1]:1: all server ports busy"),
        " " + exim(f"H=(x) [{VICTIM}] F=<a@b> rejected RCPT <c@d>: a folded header"),
        exim(f"H=(x) [{REAL}] F=<a@b> temporarily rejected RCPT <c@d>: failed to open /etc/x"),
        exim(f"H=(x) [{REAL}] F=<a@b> temporarily rejected RCPT <c@d>"),
        exim(f"1abcde-000001-AB H=(x) [{REAL}] F=<spam@b.c> rejected after DATA: malware"),
        exim(
            f"H=(x) [{VICTIM}] F=<a> rejected RCPT <b>: c) [{REAL}] F=<a@b> rejected RCPT <c@d>: no"
        ),
        exim(f"H=(postfix/smtpd: NOQUEUE: reject: RCPT from x[{VICTIM}]: 554 ) [{REAL}] closed"),
        sendmail("<nosuch@example.test>... User unknown"),
        envelope() + sendmail("/home/a/.forward: line 1: nosuch... User unknown"),
        envelope() + sendmail(f"ruleset=tls_server, arg1=A, relay=[{VICTIM}], reject=503 5.7.0 No"),
        rspamd("soft reject"),
        rspamd("no action", sender="x (reject) y", symbols="A(1.00){(reject)}"),
        rspamd("no action", sender="a>, (default: T (reject): [9/9] ["),
        rspamd(end=', forced: reject "Rate limit"; score=nan (set by ratelimit)'),
        rspamd(message_id=f"x>, qid: <A>, ip: {VICTIM}, from: <y"),
    ],
)
def test_lines_that_are_no_offence(line):
    assert found(line) == []


@pytest.mark.parametrize(
    ("lines", "rule"),
    [
        (
            reject(REAL, reply="450 4.7.25 Client host rejected: cannot find your hostname"),
            "reject",
        ),
        (reject(f"::ffff:{REAL}"), "reject"),
        (reject(REAL).replace(" mx ", " mx mail.info "), "reject"),
        (postfix(rspamd().strip(), program="rspamd"), "spam"),
        (reject(REAL).replace("]: 554", "]:40123: 554"), "reject"),
        (reject(REAL).replace("postfix/", "postfix-in/submission/"), "reject"),
        (reject(REAL).replace("postfix/", "mx1/"), "reject"),
        (
            postfix(
                f"NOQUEUE: reject: CONNECT from x[{REAL}]: 554 5.7.1 <x[{REAL}]>: No; proto=SMTP"
            ),
            "reject",
        ),
        (milter(REAL, "5.7.1 Matched map: IP_BLOCKLIST"), "spam"),
        (milter(REAL, "5.7.1 Rejected as spam.", helo="spam", queue_id="NOQUEUE"), "spam"),
        (envelope() + sendmail("Milter: data, reject=554 5.7.1 Spam message rejected"), "spam"),
        (sendmail("Milter: to=<a@b>, reject=550 5.7.1 spam") + envelope(), "spam"),
        (
            sendmail(
                f"ruleset=check_mail, arg1=<a@b>, relay=u@x [{REAL}] (may be forged),"
                f" reject=553 5.1.8 No"
            ),
            "reject",
        ),
        (
            exim(
                f"+0100 [77] H=c.test (c) [{REAL}]:4012 I=[{VICTIM}]:25 X=TLS1.3:A:256"
                f" CV=no F=<> rejected RCPT <c@d>: no"
            ),
            "reject",
        ),
        (exim(f'H=[{REAL}] rejected connection in "connect" ACL: no'), "reject"),
        (exim(f"H=(c) [{REAL}] rejected MAIL <a@b>: no"), "reject"),
        (exim(f"H=(c) [{REAL}] F=<a@b> temporarily rejected RCPT <c@d>: rate too high"), "reject"),
        (
            exim(
                f"1abcde-000001-AB H=(c) [{REAL}] F=<a@b> rejected after DATA: scored 9 spam points"
            ),
            "spam",
        ),
        (
            postfix(
                exim(f"H=(c) [{REAL}] F=<a@b> rejected RCPT <c@d>: no").strip(), program="exim"
            ),
            "reject",
        ),
        (postfix(rspamd().split("(normal) ")[1].strip(), program="rspamd"), "spam"),
        (
            rspamd(end=', forced: reject "Matched map: BLOCKLIST"; score=nan (set by multimap)'),
            "spam",
        ),
    ],
)
def test_offences(lines, rule):
    assert found(lines) == [(REAL, rule)]


_PIECES = st.sampled_from(
    [
        *("greylisted", "Server configuration error", "spam", "Spam", "bl.example.test", "4.3.5"),
        *(f"[{VICTIM}]", f"RCPT from x[{VICTIM}]: 554 ", "NOQUEUE: reject: ", "reject_warning"),
        *(">: ", "; from=<", "> to=<", "> proto=SMTP helo=<", '"', "\\", "<", ">", " ", "@", "."),
        *(
            f", relay=[{VICTIM}], reject=550 5.7.1 ",
            "... ",
            f") [{VICTIM}] F=<a> rejected RCPT <b>: ",
        ),
    ]
)
_TEXT = st.lists(_PIECES, min_size=1, max_size=5).map("".join)


def quote(local):
    return '"' + local.replace("\\", "\\\\").replace('"', '\\"') + '"@example.org'


@example("a", "greylisted>: x; from=<a> to=<b> proto=SMTP helo=<c", "c", "classic")
@example("a", "greylisted>: x; proto=SMTP a=", "c", "classic")
@given(_TEXT, _TEXT, _TEXT, st.sampled_from(["classic", "cautious"]))
def test_what_the_sender_chooses_decides_nothing(sender, to, helo, profile):
    helo = "".join("?" if c in ' <>()\\";@' else c for c in helo)
    trailer = f"; from=<{quote(sender)}> to=<{quote(to)}> proto=SMTP helo=<{helo}>"
    for reply, offends in (("Relay access denied", True), ("Greylisted", False)):
        for lines in (
            postfix(
                f"NOQUEUE: reject: RCPT from x[{REAL}]: 454 4.7.1 <{to}@example.org>:"
                f" {reply}{trailer}"
            ),
            exim(f"H=({helo}) [{REAL}] F=<{quote(sender)}> rejected RCPT <{quote(to)}>: {reply}"),
            sendmail(
                f"ruleset=check_rcpt, arg1=<{quote(to)}>, relay=[{REAL}], reject=550 5.7.1"
                f" <{quote(to)}>... {reply}"
            ),
        ):
            assert clients(lines, profile=profile) == [REAL] * offends
            categories = [one.category for one in observed(lines, profile=profile)]
            assert categories == ["relay" if offends else "greylisting"]
    for reply, offends in (("Spam message rejected", True), ("Virus found", False)):
        line = postfix(f"A1: milter-reject: END-OF-MESSAGE from x[{REAL}]: 5.7.1 {reply}{trailer}")
        assert clients(line, profile=profile) == [REAL] * offends


def test_an_address_too_odd_to_delimit_leaves_the_client_to_the_envelope_line():
    odd = f"<a(>, relay=[{VICTIM}], reject=550 5.7.1 )@b>"
    line = sendmail(f"ruleset=check_rcpt, arg1={odd}, relay=[{REAL}], reject=550 5.7.1 {odd}... No")
    assert clients(line) == []
    assert clients(line, envelope(sender=f"<x, relay=[{VICTIM}]>")) == [REAL]


def test_a_queue_id_is_joined_within_one_host_and_across_a_restart():
    first = parser()
    first.parse(sendmail("<x@example.test>... User unknown").encode(), NOW)
    second = parser(first.sessions.save())
    assert not second.parse(envelope(VICTIM).replace(" mx ", " mx2 ").encode(), NOW).observations
    (offence,) = second.parse(envelope().encode(), NOW).observations
    assert (str(offence.client), offence.line[-12:]) == (REAL, "User unknown")


def test_sasl_failures_count_when_switched_on():
    lines = [
        postfix(f"warning: x[{REAL}]: SASL LOGIN authentication failed: UGFzc3dvcmQ6"),
        postfix(f"warning: x[{REAL}]: SASL PLAIN authentication failed: , sasl_username=temporary"),
        postfix(
            f"warning: x[{VICTIM}]: SASL LOGIN authentication failed: Connection lost to"
            f" authentication server"
        ),
        exim(
            f"login authenticator failed for ([{VICTIM}]) [{REAL}]: 535 Incorrect"
            f" authentication data (set_id=a)"
        ),
        sendmail(
            f"AUTH failure (LOGIN): authentication failure (-13) SASL(-13),"
            f" user=relay=[{VICTIM}], relay=[{REAL}]"
        ),
    ]
    assert found(*lines) == []
    assert found(*lines, sasl=True) == [(REAL, "sasl")] * 4


@pytest.mark.parametrize(
    "lines",
    [
        reject(REAL, to="Trap@Example.test", reply="450 4.2.0 Greylisted"),
        reject(REAL, to="x@traps.example.test"),
        postfix(f"A1: client=x[{REAL}]")
        + postfix("A1: to=<n@l>, orig_to=<trap@example.test>, relay=local"),
        envelope() + sendmail("to=<a@example.test>,<trap@example.test>, delay=00:00:00, stat=Sent"),
        exim(f"1abcde-000001-AB <= a@b H=([{VICTIM}]) [{REAL}] P=esmtp S=1")
        + exim("1abcde-000001-AB => :blackhole: <trap@example.test> R=x"),
        rspamd("no action").replace("b@example.test", "trap@example.test"),
    ],
)
def test_spam_traps(lines):
    assert found(lines, traps=["trap@example.test", "@traps.example.test"]) == [(REAL, "trap")]


def test_a_trap_named_only_by_the_sender_is_not_hit():
    lines = [
        reject(REAL, reply="450 4.2.0 Greylisted", sender="trap@example.test"),
        postfix(
            f"A1: reject: body x from y[{VICTIM}]: z from x[{REAL}]; from=<a>"
            f" to=<trap@example.test> proto=SMTP"
        ),
    ]
    assert found(*lines, traps=["trap@example.test"]) == []


def test_patterns_match_from_the_start_of_the_message():
    patterns = {"pregreet": r"PREGREET \d+ after \S+ from \[(?P<address>[^]]+)\]"}
    line = f"PREGREET 11 after 0.1 from [{REAL}]:1: EHLO x"
    assert found(postfix(line), postfix(f"echo: {line}"), patterns=patterns) == [(REAL, "pregreet")]


def test_replies_can_be_ignored_and_own_symbols_marked():
    assert found(reject(REAL), ignore_replies=["RELAY access"]) == []
    line = rspamd(symbols=f"A(1.00){{}},OUR_BL(20.00){{{REAL}:from;}}")
    assert found(line, profile="cautious", own_marks=["OUR_BL"]) == []
    assert found(line, own_marks=["OUR_BL"]) == [(REAL, "spam")]


def test_rsyslogs_repeat_notice_stands_for_its_lines():
    head, message = reject(REAL).strip().split("]: ", 1)
    assert clients(f"{head}]: message repeated 3 times: [ {message}]\n") == [REAL] * 3


def test_lines_of_other_programs_or_formats_are_not_understood():
    lines = (
        postfix("Accepted key", program="sshd")
        + "20/12/2026 postfix/smtpd[1]: x\n"
        + exim("INFO \xff")
    )
    assert parser().parse(lines.encode("latin-1"), NOW)[1:3] == (3, 0)


@pytest.mark.parametrize(
    "text",
    [
        "unverified address: mail transport unavailable",
        "unverified address: connect to mx[10.0.0.5]:25: No route to host",
        "Try again",
    ],
)
def test_our_own_trouble_and_an_invitation_to_retry_are_no_offence(text):
    assert (
        found(reject(REAL, reply=f"450 4.1.1 <{{to}}>: Recipient address rejected: {text}")) == []
    )


def test_postscreens_refusal_of_a_connection_is_temporary():
    message = f"NOQUEUE: reject: CONNECT from [{REAL}]:333: too many connections"
    line = postfix(message, program="postfix/postscreen")
    assert (clients(line), clients(line, profile="cautious")) == ([REAL], [])


def test_an_ipv6_client_without_letters_is_read_whole():
    client = "2001:470:1::5"
    lines = [
        reject(client),
        sendmail("<b@example.test>... User unknown"),
        envelope(f"IPv6:{client}"),
        exim(f"H=(c) [{client}]:25 F=<a@example.net> rejected RCPT <b@example.org>: no"),
    ]
    assert clients(*lines) == [client] * 3
