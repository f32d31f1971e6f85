"""Whole logs: those of real programs, cases that were once misread, and each line's fate."""

import re
import subprocess
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsbl_server.maillog import headers
from dnsbl_server.maillog.events import SKIP_REASONS
from dnsbl_server.maillog.programs import PROGRAMS
from dnsbl_server.native._marks import line_ends, lines_with
from tests.maillog.reading import (
    DATA,
    NOW,
    REAL,
    VICTIM,
    clients,
    exim,
    observed,
    parsed,
    parser,
    rspamd,
    sendmail,
)
from tests.support.maillines import counts, postfix, reject

LOGS = sorted(DATA.rglob("*.log"))
# For each log: how many observations of each category, and how many of them `classic` counts.
EXPECTED = {
    "cases/backend-down": ({"our-fault": 6}, 0),
    "cases/bounces-and-callouts": ({"unknown-recipient": 6}, 6),
    "cases/container-double-header": ({"relay": 1}, 1),
    "cases/container-prefixes": ({"relay": 5}, 5),
    "cases/exim-missed": ({"relay": 1, "name-check": 2, "unknown": 1, "blocklist": 1}, 5),
    "cases/exim-sasl-interface": ({"login": 2}, 2),
    "cases/exim-syslog-twice": ({"unknown-recipient": 2}, 2),
    "cases/german-month": ({"relay": 1}, 1),
    "cases/harvest-with-queue-id": ({"unknown-recipient": 6, "relay": 1}, 0),
    "cases/list-refuses-query": ({"our-fault": 3}, 0),
    "cases/one-message-four-recipients": ({"unknown-recipient": 4}, 4),
    "cases/postscreen-list-error": ({"our-fault": 6}, 0),
    "cases/provider-v6-pool": ({"unknown-recipient": 4}, 4),
    "cases/proxy-reject": ({"spam": 2}, 0),
    "cases/reply-without-keyword": ({"unknown": 1}, 0),
    "cases/resolver-down": ({"name-check": 8}, 8),
    "cases/rspamd-rescan": ({}, 0),
    "cases/spam-4.7.1": ({"spam": 4}, 4),
    "cases/too-large": ({"limit": 1}, 0),
    "real/amavis": ({"accepted": 3, "tagged": 2, "spam": 1}, 0),
    "real/amavis-proxy": ({"accepted": 2, "tagged": 1, "spam": 1}, 0),
    "real/dovecot": ({"login": 2}, 0),
    "real/opensmtpd": ({"accepted": 2, "unknown-recipient": 2, "blocklist": 1}, 0),
    "real/rspamd-json": ({"tagged": 1, "spam": 3}, 2),
    "real/spamassassin": ({"accepted": 2, "tagged": 1}, 0),
    "real/postfix": (
        {"accepted": 2, "unknown-recipient": 2, "limit": 1, "login": 1, "spam": 1}
        | {"protocol": 3, "own-list": 2},
        4,
    ),
    "real/sendmail": (
        {"accepted": 1, "unknown-recipient": 4, "limit": 2, "policy": 1}
        | {"protocol": 1, "own-list": 1},
        5,
    ),
    **dict.fromkeys(
        ("real/exim", "real/exim-syslog"),
        (
            {"accepted": 2, "unknown-recipient": 3, "limit": 1, "login": 1, "spam": 1}
            | {"name-check": 3, "relay": 1, "protocol": 3},
            8,
        ),
    ),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_each_log(name):
    found = parsed((DATA / f"{name}.log").read_text(), sasl=True, senders=True)
    categories, counted = EXPECTED[name]
    assert Counter(one.category for one in found.observations) == categories
    assert sum(bool(one.rule) for one in found.observations) == counted
    assert not found.skipped and found.understood >= 0.9 * found.lines


@pytest.mark.parametrize("path", LOGS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_log_gives_the_same_however_it_is_read(path):
    def essence(observations):
        return [(one.client, one.category, one.rule, one.digest) for one in observations]

    text, settings = path.read_bytes(), {"sasl": True, "senders": True}
    whole = parser(**settings).parse(text, NOW).observations
    fates = parser(**settings).explain(text, NOW)
    assert len(fates) == text.count(b"\n")
    assert [one for fate in fates for one in fate.observations] == whole
    assert all(bool(fate.observations) != bool(fate.reason) for fate in fates)
    # With a trap, every line is parsed: so no marker word is missing.
    unfiltered = parser(**settings, traps=["none@none.test"]).parse(text, NOW).observations
    windows = parser(**settings).parse(b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"), NOW)
    saved, restarted = "", []
    for line in text.splitlines(keepends=True):
        reader = parser(saved, **settings)
        restarted += reader.parse(line, NOW).observations
        saved = reader.sessions.save()
    for other in (unfiltered, windows.observations, restarted):
        assert essence(other) == essence(whole)


@pytest.mark.parametrize("profile", ["classic", "cautious"])
def test_what_the_last_release_counted_is_counted_alike_and_once(
    site, make_site, released, profile
):
    paths = sorted(DATA.glob("*.log"))
    # Python 3.11.2 matches this wrongly, and there the last release misses Exim's lines.
    probe = "import re; print(re.match('(?:ab?c)*+', 'aca')[0])"
    if subprocess.check_output([released.with_name("python"), "-c", probe]) != b"ac\n":
        paths.remove(DATA / "exim.log")
    log = site.write("mail.log", b"".join(path.read_bytes() for path in paths))
    fresh = make_site()
    for one in (site, fresh):
        one.configure(f'[ingest]\nprofile = "{profile}"\nsasl = true')
    subprocess.run(
        [released, "monitor", "-i", log], cwd=site.directory, check=True, capture_output=True
    )
    before = counts(site)
    for one in (site, fresh):
        one.run("monitor", "-i", log)
        assert counts(one) == before != {}


@pytest.mark.parametrize(
    ("line", "key"),
    [
        (reject("192.0.2.256"), "unreadable"),
        (reject(REAL).replace(f"[{REAL}]", ""), "unreadable"),
        (reject(REAL, to="x" * 20_000), "unreadable"),
        (reject(REAL).replace("postfix/smtpd", "mx1"), "unreadable"),
        (postfix("proxy-reject: END-OF-MESSAGE: 554 spam; proto=SMTP"), "unreadable"),
        (
            postfix(
                f"A1: reject: header x from y[{VICTIM}]; from=<a>: z from local; from=<b>: 5.7.1 No"
            ),
            "unreadable",
        ),
        (exim(f"H=(c) [{REAL}] F=<a@b> rejected in some new way"), "unreadable"),
        (
            exim(
                f'SMTP protocol synchronization error (x): rejected "a" H=[{VICTIM}]'
                f' next input="b" H=[{REAL}] next input="c"'
            ),
            "unreadable",
        ),
        (rspamd(message_id=f"x>, qid: <A>, ip: {VICTIM}, from: <y"), "unreadable"),
        (
            postfix(
                f"imap-login: Disconnected (auth failed, 1): <a, rip={VICTIM},>, rip={REAL},",
                program="dovecot",
            ),
            "unreadable",
        ),
        ("Xyz 20 03:00:00" + reject(REAL)[25:], "stamp"),
        ("Feb 31 03:00:00" + reject(REAL)[25:], "stamp"),
        ("20/12/2026 03:00" + reject(REAL)[25:], "stamp"),
    ],
    ids=lambda value: value[-60:],
)
def test_a_rejection_that_is_lost_is_counted_and_not_understood(line, key):
    found = parsed(line, line, sasl=True)
    assert (found.observations, found.understood) == ([], 0)
    assert found.skipped == {key: (2, line.rstrip()[:1000])}
    assert parser(sasl=True).explain(line.encode(), NOW)[0].reason == SKIP_REASONS[key]


def test_it_is_counted_among_many_lines_too():
    found = parsed(postfix("connect from x") * 5000, reject("192.0.2.256"))
    assert (found.understood, found.skipped["unreadable"].count) == (5000, 1)


def test_each_line_has_a_fate():
    lines = [
        reject(REAL),
        postfix("connect from x"),
        postfix(f"has seen {reject(REAL).strip()}", program="sshd"),
        "hello\n",
        sendmail("<a@b>... User unknown"),
    ]
    fates = parser().explain("".join(lines).encode(), NOW)
    assert [(fate.program, len(fate.observations), fate.reason) for fate in fates] == [
        ("Postfix", 1, ""),
        ("Postfix", 0, "not a rejection"),
        ("", 0, "not from a mail program that is known"),
        ("", 0, "no time stamp or header in a known format"),
        ("Sendmail", 0, "kept for a later line"),
    ]


def test_a_tag_cut_to_postfix_leaves_postscreens_refusal_temporary():
    line = postfix(
        f"NOQUEUE: reject: CONNECT from [{REAL}]:3: too many connections", program="postfix"
    )
    assert (clients(line), clients(line, profile="cautious")) == ([REAL], [])


def test_two_equal_rejections_that_exim_sent_twice_each_are_two():
    message = f"H=(c) [{REAL}] F=<a@b> rejected RCPT <c@d>: no"
    line = postfix(message, NOW, "exim")
    assert clients(line * 4) == [REAL] * 2
    assert (
        clients(line, postfix(f"message repeated 3 times: [ {message}]", NOW, "exim")) == [REAL] * 2
    )
    assert clients(exim(message) * 2) == [REAL] * 2


def test_what_sendmail_quotes_of_a_bad_address_names_no_client():
    assert observed(sendmail(f"x( [{VICTIM}]: probable open proxy: x... Unbalanced '('")) == []


@given(
    st.lists(st.text("ab ", min_size=6, max_size=9).map(str.encode), max_size=5),
    st.text("aaab \n", max_size=200).map(str.encode),
)
def test_the_search_for_marks_finds_what_a_plain_search_does(words, text):
    lines = [line for line in text.splitlines(keepends=True) if any(w in line for w in words)]
    assert lines_with(tuple(words), text) == (b"".join(lines), text.count(b"\n"))
    assert line_ends(text) == text.count(b"\n")


def test_a_mark_that_the_search_could_miss_is_refused():
    with pytest.raises(ValueError, match="needs 6 bytes"):
        lines_with((b"short",), b"")


def test_the_shortcuts_for_common_lines_change_nothing(monkeypatch):
    text = "".join(path.read_text() for path in LOGS)
    quick = observed(text, sasl=True, senders=True)
    monkeypatch.setattr(headers, "_COMMON", re.compile("(?!)"))
    monkeypatch.setattr("dnsbl_server.maillog.programs.postfix._PLAIN", re.compile("(?!)"))
    assert observed(text, sasl=True, senders=True) == quick


def test_every_program_has_a_sample():
    reader = parser(sasl=True, senders=True)
    read = {
        fate.program
        for path in LOGS
        for fate in reader.explain(path.read_bytes(), NOW)
        if fate.observations
    }
    assert read == {program.name for program in PROGRAMS}
