"""Lines inside the wrappers of containers and of the journal."""

import json
import os
from datetime import datetime

import pytest

from dnsbl_server.config.maillog import MaillogSettings
from dnsbl_server.maillog import journal
from tests.maillog.reading import NOW, REAL, VICTIM, clients, exim, observed, parsed, parser, rspamd
from tests.support.maillines import postfix, reject

STAMP = "2026-07-05T10:00:07.123456789Z"
WHEN = int(datetime.fromisoformat("2026-07-05T10:00:07Z").timestamp())
LINE, FORGED = reject(REAL, WHEN).strip(), reject(VICTIM, WHEN).strip()


def docker(text, end="\n", stream="stdout"):
    record = json.dumps({"log": text + end, "stream": stream, "time": STAMP}, separators=",:")
    return record.replace("<", "\\u003c").replace(">", "\\u003e") + "\n"


def entry(text, **fields):
    fields = {"_HOSTNAME": "host", "_UID": "0", "_PID": "9", "MESSAGE": text, **fields}
    return json.dumps({"__REALTIME_TIMESTAMP": f"{WHEN}000000", **fields}) + "\n"


WRAPPERS = {
    "json-file": docker,
    "docker logs -t": lambda text: f"{STAMP} {text}\n",
    "compose": lambda text: f"smtp-1  | {text}\n",
    "compose, colour": lambda text: f"\x1b[36msmtp-1  | \x1b[0m{text}\n",
    "compose 1, colour": lambda text: f"\x1b[33;1mmail_smtp_1 |\x1b[0m {text}\n",
    "grep, colour": lambda text: (
        text.replace("reject", "\x1b[01;31m\x1b[Kreject\x1b[m\x1b[K") + "\n"
    ),
    "compose -t": lambda text: f"smtp-1  | {STAMP} {text}\n",
    "CRI": lambda text: f"2026-07-05T12:00:07.5+02:00 stderr F {text}\n",
    "syslog driver": lambda text: postfix(text, WHEN, "0a1b2c3d4e5f"),
    "syslog driver, named": lambda text: postfix(text, WHEN, "postfix-mailcow"),
    "syslog driver, 5424": lambda text: f"<30>1 {STAMP[:19]}Z host 0a1b2c3d4e5f 9 0a1b - {text}\n",
    "journald driver": lambda text: entry(text, CONTAINER_NAME="x", SYSLOG_IDENTIFIER="0a1b2c"),
}
each_wrapper = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


@each_wrapper
def test_a_wrapped_line_is_the_same_line(wrap):
    (plain,), found = observed(LINE + "\n"), parsed(wrap(LINE))
    (wrapped,) = found.observations
    assert wrapped._replace(line="", connection=0) == plain._replace(line="", connection=0)
    assert found[1:] == (1, 1, WHEN, {})


@each_wrapper
def test_other_programs_are_read_inside_it_too(wrap):
    lines = [exim(f"H=(c) [{REAL}] F=<a@b> rejected RCPT <c@d>: no"), rspamd()]
    assert clients(*(wrap(line.strip()) for line in lines)) == [REAL] * 2


@each_wrapper
@pytest.mark.parametrize(
    "text",
    [
        # Exim's reject log shows the sender's headers, which may be folded.
        f" {FORGED}",
        f"\t{FORGED}",
        f" {FORGED.partition(' mx ')[2]}",
        f"  Subject: {FORGED}",
        f"F From: {FORGED}",
        f"F | {FORGED}",
        postfix(f"A1: warning: header Subject: {FORGED}", WHEN, "postfix/cleanup").strip(),
        postfix(FORGED, WHEN).strip(),
        postfix(f"x\r{FORGED}", WHEN).strip(),
        postfix(f"[2/2] {FORGED}", WHEN, "exim").strip(),
        postfix(docker(FORGED).strip(), WHEN).strip(),
    ],
)
def test_a_senders_text_never_becomes_a_line(wrap, text):
    assert observed(wrap(text)) == []


def test_a_line_end_inside_a_record_starts_no_line():
    for wrap in (docker, WRAPPERS["journald driver"]):
        assert observed(wrap(f"x\n{FORGED}")) == []


def cri(text, end="\n", stream="stdout"):
    return f"{STAMP} {stream} {'F' if end else 'P'} {text}\n"


@pytest.mark.parametrize("wrap", [docker, cri])
def test_a_split_line_is_joined(wrap):
    records = [
        wrap(LINE[:50], ""),
        wrap("other", stream="stderr"),
        wrap(LINE[50:90], ""),
        wrap(LINE[90:]),
    ]
    assert clients(*records) == [REAL]
    saved, found = "", []
    for record in records:  # with a restart after each
        reader = parser(saved)
        found += reader.parse(record.encode(), NOW).observations
        saved = reader.sessions.save()
    assert [str(one.client) for one in found] == [REAL]
    for start in ("Subject: ", "x" * 16384, "x" * 50_000):
        assert clients(wrap(start, ""), wrap(FORGED), wrap(LINE)) == [REAL]


def test_no_piece_of_a_line_that_docker_split_for_the_journal_is_read():
    assert observed(entry(FORGED, CONTAINER_NAME="x", CONTAINER_PARTIAL_ID="1a")) == []


def test_the_runtimes_stamp_gives_the_time_since_a_container_has_its_own_zone():
    (one,) = observed(docker("Jul  5 01:00:07" + LINE[25:]))
    assert one.time == WHEN


def test_a_line_without_a_stamp_takes_the_runtimes():
    (one,) = observed(docker(LINE.partition(" mx ")[2]))
    assert (str(one.client), one.time) == (REAL, WHEN)


def test_only_a_containers_tag_is_unwrapped():
    web, mine = postfix(LINE, program="webapp"), postfix(LINE, program="blue")
    assert observed(web, mine) == []
    assert parsed(mine).skipped["unreadable"].count == 1
    assert clients(web, mine, WRAPPERS["syslog driver"](FORGED), containers=["blue"]) == [REAL]
    assert journal.matches(MaillogSettings(containers=("blue",)))[-1] == "CONTAINER_NAME=blue"


def test_journal_entries():
    message, tag = LINE.partition("]: ")[2], {"SYSLOG_IDENTIFIER": "postfix/smtpd"}
    user = str(os.getuid() + 2000)
    lines = [entry(message, **tag), entry(list(message.encode()), **tag), entry(None, **tag)]
    found = parsed(*lines, entry(message.replace(REAL, VICTIM), **tag, _UID=user))
    assert [str(one.client) for one in found.observations] == [REAL] * 2
    assert (found.lines, found.understood, list(found.skipped)) == (4, 2, ["user"])
    assert clients(entry(message, **tag, _UID=user), journal_users=[int(user)]) == [REAL]
