"""The category of each rejection, and what else an observation says about it."""

import pytest

from dnsbl_server.config.reader import SettingError
from tests.maillog.reading import (
    REAL,
    VICTIM,
    envelope,
    exim,
    found,
    observed,
    parser,
    rspamd,
    sendmail,
    summary,
)
from tests.support.maillines import milter, postfix, reject

RECIPIENT = "<{to}>: Recipient address rejected:"
SENDER = "<a@example.net>: Sender address rejected:"
BLOCKED = f"554 5.7.1 Service unavailable; Client host [{REAL}] blocked using"
KEY = "k3y0123456789abcdefghijklm"


def only(*lines, **settings):
    (observation,) = observed(*lines, **settings)
    return observation


def acl(reply, stage="rejected RCPT <b@example.org>", host="(c)"):
    return exim(f"H={host} [{REAL}] F=<a@example.net> {stage}: {reply}")


def ruleset(reply, relay=f"[{REAL}]", rule="check_rcpt, arg1=<b@example.org>"):
    return sendmail(f"ruleset={rule}, relay={relay}, reject={reply}")


POSTFIX = {
    "relay": ["554 5.7.1 <{to}>: Relay access denied", "454 4.7.1 <{to}>: Relay access denied"],
    "blocklist": [
        f"{BLOCKED} zen.example.com",
        f"{BLOCKED} zen.example.com; Sent too many messages to traps, try again later",
        f"450 4.7.1 Service unavailable; Client host [{REAL}] blocked using zen.example.com",
    ],
    "own-list": [f"{BLOCKED} bl.example.test", f"{BLOCKED} {KEY}.bl.example.test; Sent spam"],
    "unknown-recipient": [
        f"550 5.1.1 {RECIPIENT} User unknown in virtual mailbox table",
        f"450 4.1.1 {RECIPIENT} User unknown in local recipient table",
        f"550 5.1.1 {RECIPIENT} undeliverable address: host s.test said: 550 No such user",
    ],
    "name-check": [
        "450 4.7.1 <c>: Helo command rejected: Host not found",
        "504 5.5.2 <c>: Helo command rejected: need fully-qualified hostname",
        f"450 4.7.25 Client host rejected: cannot find your hostname, [{REAL}]",
        f"550 5.1.8 {SENDER} Domain not found",
        f"550 5.1.7 {SENDER} undeliverable address: host x said: 554 Relay access denied",
    ],
    "policy": [
        f"554 5.7.1 {RECIPIENT} Access denied",
        f"554 5.7.1 {SENDER} Access denied",
        f"554 5.7.1 <x[{REAL}]>: Client host rejected: Access denied",
        f"554 5.7.1 <x[{REAL}]>: Client host rejected: We do not want your spam",
        f"550 5.1.0 {SENDER} User unknown in local recipient table",
        f"550 5.7.23 {RECIPIENT} Message rejected due to: SPF fail - not authorized",
        "554 5.7.1 Service unavailable; Sender address [a@b.c] blocked using dbl.example.com",
    ],
    "limit": [
        "552 5.3.4 Message size exceeds fixed limit",
        f"552 5.2.2 {RECIPIENT} Mailbox is full",
        f"450 4.7.1 {RECIPIENT} Rate limit exceeded",
    ],
    "greylisting": [f"450 4.2.0 {RECIPIENT} Greylisted", "450 4.3.2 Service currently unavailable"],
    "our-fault": [
        "452 4.3.1 Insufficient system storage",
        "451 4.3.0 <{to}>: Temporary lookup failure",
        f"{BLOCKED} zen.example.com; Error: open resolver",
        f"{BLOCKED} zen.example.com; Your query was blocked",
        f"450 4.1.1 {RECIPIENT} unverified address: delivery temporarily suspended",
        f"550 5.1.1 {RECIPIENT} undeliverable address: host s.test said: 554 Relay access denied",
    ],
    "protocol": [
        "503 5.5.0 <DATA>: Data command rejected: Improper use of SMTP command pipelining"
    ],
    "unknown": [f"554 5.7.1 {RECIPIENT} Not on Sundays"],
}
FILTERS = {
    "spam": ["5.7.1 Spam message rejected", "4.7.1 Spam message rejected", "5.7.1 Virus found"],
    "policy": [
        "5.7.1 rejected by DMARC policy for spam.example",
        "5.7.0 Reject, id=1 - BANNED: spam report",
        "5.7.1 Attachment virus.exe is not allowed",
        "5.7.1 Attachment name virus scan report.zip may not end with .zip",
        "5.7.1 Encrypted archive cannot be checked for viruses",
    ],
    "own-list": ["5.7.1 Matched map: BLOCKLIST_MAP_IP"],
    "greylisting": ["4.7.1 Try again later", "4.7.1 Possible spam, greylisted"],
    "our-fault": [
        "4.7.1 Service unavailable - try again later",
        "5.7.1 Virus scanner failed",
        "4.7.1 Spam filter unavailable",
        "5.7.1 Spam filter is not running",
        "5.7.1 Virus scanner is down",
        "4.7.1 Spam check temporarily unavailable",
        "4.7.1 Spam checking service not responding",
        "4.7.1 Virus scanner offline",
    ],
    "unknown": ["5.7.1 Command rejected", "5.7.1 No mail from spam.example please"],
}
OTHERS = [
    (
        postfix(
            f'A1: reject: header Content-Type: a/b; name="spam log.zip" from c[{REAL}];'
            " from=<a@b> to=<c@d> proto=ESMTP helo=<c>: 5.7.1 We take no spam log.zip"
        ),
        "policy",
    ),
    (acl("relay not permitted"), "relay"),
    (acl("Unrouteable address"), "unknown-recipient"),
    (acl("Sender verify failed"), "name-check"),
    (acl("found in zen.example.com"), "blocklist"),
    (acl("Recipient not found in ldap.example.com"), "unknown-recipient"),
    (acl(f"{REAL} is not listed in spf.example.com"), "unknown"),
    (acl("A link in it is listed at uri.example.com", "rejected after DATA"), "policy"),
    (acl("You are in an RBL"), "unknown"),
    (acl("Down for maintenance"), "our-fault"),
    (acl(f"{REAL} is in a black list at zen.example.com"), "blocklist"),
    (acl(f"{REAL} is listed at zen.example.com (127.255.255.254: )"), "our-fault"),
    (acl(f"{REAL} is listed at bl.example.test: Sent spam"), "own-list"),
    (acl("This message scored 9.1 spam points", "rejected after DATA"), "spam"),
    (acl('failing address in "To:" header is: spam', "rejected after DATA"), "policy"),
    (exim(f"H=(c) [{REAL}] F=<a@b> temporarily rejected RCPT <c@d>"), "our-fault"),
    (exim(f"refused connection from [{REAL}] (host_reject_connection)"), "policy"),
    (exim(f"Connection from [{REAL}] refused: too many connections from that IP address"), "limit"),
    (
        exim(f"1abcde-000001-AB rejected from <a@b> H=(c) [{REAL}]: message too big: read=9"),
        "limit",
    ),
    (
        ruleset(f"550 5.7.1 <b@example.org>... Relaying denied. IP name lookup failed [{REAL}]"),
        "relay",
    ),
    (
        ruleset("450 4.4.0 <b@example.org>... Relaying temporarily denied. Cannot resolve PTR"),
        "name-check",
    ),
    (ruleset("553 5.3.0 <b@example.org>... No such user here"), "unknown-recipient"),
    (ruleset("553 5.1.8 Domain of sender address a@b does not exist"), "name-check"),
    (ruleset("550 5.7.1 Access denied"), "policy"),
    (ruleset("554 5.7.1 Go away", rule="check_relay, arg1=c, arg2=127.0.0.2"), "own-list"),
    (
        ruleset("550 5.7.1 listed at zen.example.com", rule="check_relay, arg1=c, arg2=127.0.0.2"),
        "blocklist",
    ),
    (
        ruleset(
            "550 5.7.1 listed at zen.example.com", rule="check_relay, arg1=c, arg2=127.255.255.254"
        ),
        "our-fault",
    ),
    (ruleset("451 4.4.3 Temporary lookup failure of x at bl.example.test"), "our-fault"),
    (
        postfix(
            f"rejecting commands from c [{REAL}] due to pre-greeting traffic after 0 seconds",
            program="sm-mta",
        ),
        "protocol",
    ),
    (
        postfix(f"NON-SMTP COMMAND from [{REAL}]:1 after CONNECT: GET /", program="postfix"),
        "protocol",
    ),
    (postfix(f"COMMAND TIME LIMIT from [{REAL}]:1 after HELO", program="postfix"), "limit"),
    (
        postfix(f"warning: Connection rate limit exceeded: 9 from x[{REAL}] for service smtp"),
        "limit",
    ),
    (rspamd(), "spam"),
    (rspamd("soft reject"), "greylisting"),
    (rspamd(symbols="BLOCKLIST_2(7.00){}"), "own-list"),
]


@pytest.mark.parametrize(
    ("line", "category"),
    [
        *((reject(REAL, reply=one), name) for name, some in POSTFIX.items() for one in some),
        *((milter(REAL, one), name) for name, some in FILTERS.items() for one in some),
        *OTHERS,
    ],
    ids=lambda value: value[-70:],
)
def test_categories(line, category):
    assert summary(observed(line)) == [f"{REAL} {category}"]
    if category in ("our-fault", "greylisting"):
        assert not found(line)


@pytest.mark.parametrize("chosen", ["spam.example", "relay-denied.example", "bl.example.test"])
def test_a_name_that_the_client_chose_decides_no_category(chosen):
    lines = [
        milter(REAL, f"5.7.1 Nothing from {chosen}", sender=f"a@{chosen}"),
        milter(REAL, f"5.7.1 Nothing from {chosen}", helo=chosen),
        milter(REAL, f"5.7.1 Nothing from {chosen}").replace("unknown[", f"{chosen}["),
        milter(REAL, f"5.7.1 Nothing from host [{chosen}]"),
    ]
    assert {(one.category, one.cause[:12]) for one in observed(*lines)} == {
        ("unknown", "Nothing from")
    }


@pytest.mark.timeout(10)
@pytest.mark.parametrize("unit", ["a-", "a.", "(", "<", '"', "sender ", "listed at a"])
def test_a_long_reply_does_not_make_the_rules_backtrack(unit):
    assert only(acl(unit * (15_000 // len(unit)))).category == "unknown"


def test_the_cause_is_the_lists_zone_without_its_key():
    assert (
        only(reject(REAL, reply=f"{BLOCKED} {KEY}.Zen.example.com; x")).cause == "zen.example.com"
    )


@pytest.mark.parametrize("profile", ["classic", "cautious"])
def test_an_operator_gives_an_unknown_reply_a_category(profile):
    line = milter(REAL, f"5.7.1 Mail from <a@example.net>  at {REAL} fails our Requirements")
    before = only(line, profile=profile)
    assert (before.category, before.rule) == ("unknown", "")
    assert before.cause == "Mail from at fails our Requirements"
    after = only(line, profile=profile, replies={"spam": [before.cause]})
    assert (after.category, after.rule) == ("spam", "spam")


def test_an_operators_phrase_wins_over_every_rule_but_this_lists_own():
    replies = {"our-fault": ["relay access"], "blocklist": ["blocked using"]}
    lines = [reject(REAL), reject(REAL, reply=f"{BLOCKED} bl.example.test")]
    found = observed(*lines, replies=replies, profile="cautious")
    assert [(one.category, one.rule) for one in found] == [("our-fault", ""), ("own-list", "")]
    assert only(reject(REAL), ignore_replies=["relay"]).category == "ignored"


@pytest.mark.parametrize(
    ("replies", "problem"), [({"spma": ["x"]}, "not a category"), ({"spam": [" "]}, "empty text")]
)
def test_a_wrong_table_of_replies_is_refused(replies, problem):
    with pytest.raises(SettingError, match=f"ingest.replies.sp.*{problem}"):
        parser(replies=replies)


@pytest.mark.parametrize(("profile", "rule"), [("classic", "reject"), ("cautious", "")])
def test_this_lists_own_rejection_has_the_name_and_sender(profile, rule):
    line = reject(REAL, reply=f"{BLOCKED} bl.example.test").replace("unknown[", "MX.Example.net[")
    one = only(line, profile=profile)
    assert (one.category, one.rule) == ("own-list", rule)
    assert (one.name, one.sender) == ("mx.example.net", "a@example.net")


def test_rspamd_shows_this_lists_part_in_the_mail_servers_rejection():
    lines = [rspamd(symbols="BLOCKLIST_2(7.00){}"), milter(REAL, "5.7.1 Spam message rejected")]
    lines[0] = postfix(lines[0].partition("(normal) ")[2].strip(), program="rspamd")
    assert summary(observed(*lines)) == [f"{REAL} own-list"] * 2


@pytest.mark.parametrize(
    ("answers", "category"),
    [
        ({"zen.example.com": "127.0.0.4"}, "blocklist"),
        ({"zen.example.com": "127.0.0.4", "b.example.com": "127.255.255.254"}, "blocklist"),
        ({"zen.example.com": "127.255.255.254", "b.example.com": "127.0.0.2"}, "our-fault"),
        ({f"{KEY}.zen.example.com": "127.255.255.250"}, "our-fault"),
        ({"zen.example.com": "203.0.113.1"}, "our-fault"),
        ({"zen.example.com": "127.0.0.4", "bl.example.test": "127.0.0.2"}, "own-list"),
    ],
)
@pytest.mark.parametrize("tag", ["postfix/postscreen", "postfix"])
def test_postscreen_is_judged_by_every_lists_answer(answers, category, tag):
    lines = [f"addr {REAL} listed by domain {zone} as {code}" for zone, code in answers.items()]
    lines += [
        f"DNSBL rank 3 for [{REAL}]:4100",
        f"NOQUEUE: reject: RCPT from [{REAL}]:4100: 550 5.7.1 Service unavailable; client [{REAL}]"
        " blocked using zen.example.com; from=<>, to=<b@example.org>, proto=ESMTP, helo=<c.test>",
    ]
    one = only(*(postfix(line, program=tag) for line in lines))
    assert (one.category, one.name, one.sender) == (category, "", "")
    lines.append(f"DISCONNECT [{REAL}]:4100")
    assert only(*(postfix(line, program=tag) for line in lines)).category == category


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        ("zen.example.com as 127.0.0.4", [("blocklist", "zen.example.com", "")]),
        ("bl.example.test as 127.0.0.2", [("own-list", "", "")]),
        ("zen.example.com as 127.255.255.254", [("our-fault", "", "")]),
        ("list.dnswl.example as 127.0.5.1", []),
    ],
)
def test_postscreen_drops_a_listed_client_without_a_reply(answer, expected):
    listed, gone = (
        postfix(f"addr {REAL} listed by domain {answer}"),
        postfix(f"DISCONNECT [{REAL}]:41"),
    )
    ranked = postfix(f"DNSBL rank 3 for [{REAL}]:41")
    assert [(o.category, o.cause, o.rule) for o in observed(listed, ranked, gone)] == expected
    assert observed(listed, ranked) == observed(listed, gone) == []


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (reject(REAL, helo="mx.example.net"), ""),
        (acl("no", host="mx.example.net (c)"), "mx.example.net"),
        (acl("no", host="(mx.example.net)"), ""),
        (ruleset("550 no", f"mx.example.net [{REAL}]"), "mx.example.net"),
        (ruleset("550 no", f"root@mx.example.net [{REAL}]"), "mx.example.net"),
        (ruleset("550 no", f"mx.example.net@[{REAL}]"), ""),
        (ruleset("550 no", f"mx.example.net [{REAL}] (may be forged)"), ""),
        (ruleset("550 no", f"{'x' * 75}.example.net [{REAL}] (may be forged)"[:100]), ""),
    ],
)
def test_only_a_confirmed_name_is_reported(line, name):
    assert only(line).name == name


def test_a_login_is_seen_wherever_the_log_shows_it():
    typo = reject(REAL, reply=f"550 5.1.1 {RECIPIENT} User unknown")
    login = postfix(f"A1: client=x[{REAL}], sasl_method=PLAIN, sasl_username=ann")
    for lines in (
        [typo.replace("\n", " sasl_method=PLAIN sasl_username=ann\n")],
        [typo, postfix(f"disconnect from x[{REAL}] ehlo=1 auth=1/2 mail=1 rcpt=0/1")],
        [typo, login],
        [login, typo],
        [login, milter(REAL, "5.7.1 Spam message rejected", queue_id="A1")],
        [typo.replace("postfix/", "postfix/submission/")],
        [exim(f"H=(c) [{REAL}] F=<a@b> A=plain:ann rejected RCPT <c@d>: no")],
        [postfix(f"AUTH=server, relay=[{REAL}], authid=ann", program="sm-mta"), ruleset("550 no")],
        [rspamd().replace(", from: ", ", user: ann, from: ")],
    ):
        assert only(*lines).authenticated, lines
    for lines in (
        [typo, postfix(f"disconnect from x[{REAL}] ehlo=1 auth=0/1 mail=1 rcpt=0/1")],
        [login.replace(REAL, VICTIM), typo],
        [reject(REAL, helo="x sasl_username=ann")],
        [reject(REAL).replace("postfix/", "postfix/submission/")],
        [acl("no", host="(c A=plain)").replace(" A=", "_A=")],
        [rspamd(message_id=f"x>, qid: <A>, ip: {REAL}, user: ann, <y")],
    ):
        assert not only(*lines, senders=True).authenticated, lines


def test_one_connection_has_one_number():
    def numbers(*lines):
        found = [one.connection for one in observed(*lines, senders=True)]
        return [found.index(number) for number in found]

    first, later = reject(REAL, 1000), reject(REAL, 2000)
    queued = first.replace("NOQUEUE", "A1")
    arrival = postfix(f"A1: client=x[{REAL}]", 1000)
    end = postfix(f"disconnect from x[{REAL}] rcpt=0/1", 1000)
    spam = milter(REAL, "5.7.1 Spam", 1000, queue_id="A1")
    assert numbers(first, first, arrival, queued, spam) == [0] * 4
    assert numbers(first, end, first, later) == [0, 1, 2]
    assert numbers(first, first.replace("[100]", "[101]"), reject(VICTIM, 1000)) == [0, 1, 2]
    assert numbers(ruleset("550 no"), sendmail("<x@y>... User unknown"), envelope()) == [0, 0]
    assert numbers(acl("no"), acl("no"), acl("no").replace("F=<a", "F=<b")) == [0, 0, 2]


def test_sendmail_gives_the_sender_on_a_later_line():
    assert only(ruleset("550 no")).sender is None
    assert only(ruleset("550 no"), envelope(sender="<>")).sender == ""


def test_a_pattern_gives_its_category_to_a_line_that_is_read_too():
    line = postfix(f"PREGREET 11 after 0.1 from [{REAL}]:1: EHLO x")
    one = only(line, patterns={"early": r"PREGREET .{1,20} from \[(?P<address>[^]]+)\]"})
    assert (one.category, one.rule) == ("pattern", "early")
