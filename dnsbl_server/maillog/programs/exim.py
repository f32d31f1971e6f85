"""Exim's main log or reject log, in its own files or through syslog.

    [ID] H=name (helo) [CLIENT]:port ... F=<sender> [temporarily] rejected RCPT <recipient>: reply

The HELO name comes before the client, and may itself look like `[198.51.100.7]`. A name outside
the parentheses is one that Exim has confirmed.

Through syslog, Exim sends each rejection twice, once for each log. It also splits a message, and
numbers the pieces: `[1/3]` goes on in the next, and `[1\\3]` ends a line.
"""

import re
from typing import NamedTuple

from dnsbl_server.categories import LIMIT, NAME_CHECK, OUR_FAULT, POLICY, PROTOCOL
from dnsbl_server.maillog.events import IP, QUOTED, UNREADABLE, Line, LogEvent, passed_over, verdict
from dnsbl_server.maillog.programs import Program
from dnsbl_server.maillog.regex import regex
from dnsbl_server.maillog.sessions import MAX_SENDER, Session, Sessions
from dnsbl_server.maillog.stamps import STAMP

MAX_JOINED_CHARACTERS = 16 * 1024
_COPY_SECONDS = 2

_ID = r"[0-9A-Za-z]{6}-[0-9A-Za-z]{6,11}-[0-9A-Za-z]{2,4}"
# The HELO name cannot run on into the fields that follow the real client.
_HELO = r"\((?P<helo>(?:(?! [A-Z]+=| rejected | dropped |\]: ).){0,512}?)\) "
_HOST = rf"(?:(?P<name>[^\s\[\]()]++) )?(?:{_HELO})?\[(?P<client>{IP})\](?P<port>:[0-9]++)?"
_MAILBOX = rf'(?>(?:[^"<>\\]++|\\.|{QUOTED})*)'
_FIELDS = rf"(?>(?: (?!F=)(?:[A-Za-z]++=(?:{QUOTED}|\S*+)|TFO\*?))*)"
# The same, where a colon may follow the last one.
_LAST_FIELDS = r"(?: (?!H=)[A-Za-z]++=\S*?| TFO\*?){0,8}?"
_REJECT = regex(
    rf"(?:(?P<id>{_ID}) )?H={_HOST}{_FIELDS}(?: F=<(?P<sender>{_MAILBOX})>)?(?P<fields>{_FIELDS})"
    r" (?:(?P<temporary>temporarily )?rejected"
    rf' (?:(?P<stage>RCPT|MAIL) (?:<(?P<address>{_MAILBOX})>|(?P<bare>[^\s<>":]++))'
    r"|(?P<body>after DATA|during MIME ACL checks)"
    r'|connection in "?connect"? ACL|EHLO or HELO \S*?|DATA'
    r"|(?P<rare>(?P<rare_body>after DATA PRDR|during DKIM ACL checks|by local_scan\(\))"
    r"|(?:AUTH|VRFY|EXPN|ETRN|STARTTLS|BDAT)\b[^:]*+))"
    r"|dropped by '[a-z]++' ACL)(?:: (?P<reply>.*))?\Z"
)
_ANOTHER_CLIENT = regex(rf"\) \[{IP}\]\S*+(?: [A-Z]+=| (?:temporarily )?rejected | dropped )")
_ANY_CLIENT = regex(rf"\[{IP}\]")
_CLIENTS_TEXT = regex(r'["<]|\) \[')
_QUOTED = regex(QUOTED)
_SASL = regex(rf"[\w-]+ authenticator failed for (?:H=)?{_HOST}{_LAST_FIELDS}: (535 .*)")
_ARRIVED = regex(
    rf'(?P<id>{_ID}) <= (?P<sender>(?>(?:[^\s"]++|{QUOTED})+)) (?:R=\S+ )?H={_HOST}(?= [A-Z])'
)
_ARRIVAL_FIELDS = regex(rf'(?>(?: (?!id=|T=|from |for )(?>(?:[^\s"]++|{QUOTED})+))*)(?: id=(\S+))?')
_DELIVERED = regex(rf'({_ID}) (?:=>|->|\*\*) ([^\s"]++)(?: \(\S+\))?(?: <({_MAILBOX})>)?')
_PIECE = regex(rf"\[([0-9]{{1,4}})([/\\])([0-9]{{1,4}})\] (?:{STAMP} (?:\[[0-9]+\] )?)?")


class _Refusal(NamedTuple):
    """A refusal that Exim words itself: what comes before the host, and what follows it."""

    category: str
    before: str
    after: str
    is_classic: bool = False


_OUT_OF_STEP = r"SMTP protocol synchronization error \([^()]*+\): rejected"
_REFUSALS = (
    _Refusal(NAME_CHECK, "rejected (?:EHLO|HELO) from", ": syntactically invalid", True),
    _Refusal(NAME_CHECK, "rejected MAIL from", ": no HELO/EHLO given", True),
    _Refusal(NAME_CHECK, r'(?:temporarily )?rejected "[A-Za-z]{4} [^\s"]*+" from', r"\Z"),
    _Refusal(NAME_CHECK, rf"unqualified \w++ rejected: <{_MAILBOX}>", r"(?: \([a-z_ ]*\))?\Z"),
    _Refusal(POLICY, "refused connection from", r" \(host_reject_connection"),
    _Refusal(PROTOCOL, f"{_OUT_OF_STEP} connection from", " input="),
    _Refusal(PROTOCOL, f'{_OUT_OF_STEP} "[^"]*+"', " next input="),
    _Refusal(PROTOCOL, "SMTP call from", " dropped: too many unrecognized"),
    _Refusal(LIMIT, "SMTP call from", " dropped: too many (?:syntax|nonmail)"),
    _Refusal(LIMIT, f"rejected MAIL FROM:<{_MAILBOX}>", ": message too big"),
    _Refusal(LIMIT, f"{_ID} rejected from <{_MAILBOX}>", ": (?:message too big|Too many)"),
    _Refusal(LIMIT, "rejected MAIL command", ": too many messages"),
    _Refusal(LIMIT, f"too many recipients: [a-z ]++: sender=<{_MAILBOX}>", r"\Z"),
    _Refusal(LIMIT, "Connection from", " refused: too many connections from"),
    _Refusal(OUR_FAULT, "Connection from", " refused: "),
    _Refusal(OUR_FAULT, "temporarily refused connection from", ": not in reserve"),
)
_REFUSAL_START = (
    r'(?:temporarily )?re(?:jected (?:["A-Z]{4}|from <)|fused connection from)'
    r"|unqualified \w+ rejected|SMTP (?:protocol synchronization|call from)"
    r"|too many recipients: |Connection from \S+ refused"
)
_REFUSAL = regex(rf"(?:{_ID} )?(?:{_REFUSAL_START})")
_LOOKS_REJECTED = regex(
    rf"\b(?:{_ID} )?"
    rf"(?:H=[^<]{{0,700}}?(?: F=<.{{0,300}}?)? (?:rejected|dropped by) |{_REFUSAL_START})"
)
_PART = passed_over("part of a line that was split")
_COPY = passed_over("Exim's second copy of a line")


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    message = _whole_message(line, sessions) if line.tag else line.message
    if message is None:
        return _PART
    events = _events(line, message, sessions)
    if line.tag and events and events[0].kind in ("reject", "content", "sasl"):
        key = f"exim {line.host} {line.pid}"
        if sessions.recall(line, key, _COPY_SECONDS) == message:
            sessions.forget(key)
            return _COPY
        sessions.note(line, key, message)
    if not events and message is not line.message and _LOOKS_REJECTED.match(message):
        return UNREADABLE
    return events


def _whole_message(line: Line, sessions: Sessions) -> str | None:
    """The first line of a message that was split, once it is whole. The rest is the sender's."""
    if not line.message.startswith("[") or not (piece := _PIECE.match(line.message)):
        return line.message
    key, number = f"piece {line.host} {line.pid}", int(piece[1])
    if number == 1:
        text = line.message[piece.end() :]
    else:
        expected, _, text = sessions.recall(line, key, _COPY_SECONDS).partition(" ")
        if expected != str(number):
            return None
        text += line.message.partition("] ")[2]
    sessions.forget(key)
    if piece[2] == "\\" or number >= int(piece[3]):
        return text
    sessions.note(line, key, f"{number + 1} {text[:MAX_JOINED_CHARACTERS]}")
    return None


def _events(line: Line, message: str, sessions: Sessions) -> list[LogEvent]:
    if match := _REJECT.match(message):
        return _rejection(line, match, sessions)
    if match := _ARRIVED.match(message):
        return _arrival(line, match, sessions)
    if match := _DELIVERED.match(message):
        if not (session := sessions.get(line, match[1])):
            return []
        recipients = (match[3] or match[2],)
        return [session.event("recipient")._replace(recipients=recipients, queue_id=match[1])]
    if match := _SASL.match(message):
        if ") [" in match[5].partition("(set_id=")[0]:
            return []
        connection = _connection(line, match, sessions)
        return [LogEvent("sasl", match["client"], match["name"] or "", None, connection)]
    return _refusal(line, message, sessions) if _REFUSAL.match(message) else []


def _refusal(line: Line, message: str, sessions: Sessions) -> list[LogEvent]:
    for category, before, after, is_classic in _REFUSALS:
        match = re.match(f"{before} (?:H=)?{_HOST}{_LAST_FIELDS}(?P<after>{after})", message)
        if not match:
            continue
        # If the client's text comes first, it may mimic the host, and the real one follows.
        is_after_text = _CLIENTS_TEXT.search(message, 0, match.start("client"))
        if not (is_after_text and _ANY_CLIENT.search(message, match.end())):
            connection = _connection(line, match, sessions)
            event = verdict(category, match["client"], connection, match["name"] or "")
            return [event._replace(reply=match["after"].strip(": "), is_classic=is_classic)]
    return []


def _connection(line: Line, match: re.Match[str], sessions: Sessions, sender: str = "") -> str:
    """By default Exim logs neither process nor port; the sender then tells messages apart."""
    which = line.pid or match["port"] or sender[:MAX_SENDER]
    return sessions.connection(line, f"{line.host} {match['client']} {which}")


def _rejection(line: Line, match: re.Match[str], sessions: Sessions) -> list[LogEvent]:
    reply, name = match["reply"] or "", match["name"] or ""
    if _ANOTHER_CLIENT.search(reply) and _ANOTHER_CLIENT.search(_QUOTED.sub("", reply)):
        return []  # a server that takes any HELO name has logged one that mimics a whole line
    address, stage = match["address"] or match["bare"] or "", match["stage"]
    sender = address if stage == "MAIL" else match["sender"]
    by_filter, temporary = bool(match["body"] or match["rare_body"]), bool(match["temporary"])
    queue_id = (by_filter and match["id"]) or ""
    return [
        LogEvent(
            "content" if by_filter else "reject",
            match["client"],
            name,
            sender,
            queue_id or _connection(line, match, sessions, sender or ""),
            " A=" in match["fields"],
            reply,
            temporary,
            (address,) if stage == "RCPT" else (),
            (sender or "", address, match["helo"] or "", name),
            not match["rare"],
            queue_id,
            # This is what Exim logs when something of its own could not be done.
            OUR_FAULT if temporary and not reply else "",
            "" if reply else POLICY,
        )
    ]


def _arrival(line: Line, match: re.Match[str], sessions: Sessions) -> list[LogEvent]:
    fields = _ARRIVAL_FIELDS.match(match.string, match.end())
    sender = "" if match["sender"] == "<>" else match["sender"][:MAX_SENDER]
    authenticated = bool(fields and " A=" in _QUOTED.sub("", fields[0]))
    session = Session(
        match["client"], line.time, match["id"], match["name"] or "", authenticated, sender
    )
    sessions.open(line, match["id"], session)
    if fields and fields[1]:
        sessions.name_message(line, fields[1], session)
    return session.accept()


PROGRAM = Program(
    "Exim",
    "exim.*",
    parse,
    marks=(
        *("rejected", "dropped by '", " dropped: too many", "refused connection", " refused: "),
        # Only the tag shows the later pieces of a split line.
        *(" exim[", " exim:", " exim ", " exim4"),
    ),
    login_marks=("authenticator failed",),
    accepted_marks=(" P=esmtp", " P=smtp", " P=utf8"),
    rejection=_LOOKS_REJECTED,
    # Exim's own files do not name it, so it is known by how its lines begin.
    opening=regex(
        rf"{_ID} |H=|SMTP |TLS |exim |(?:Start|End) queue run|no (?:host name|IP address|MAIL) "
        rf"|unexpected disconnection |rejected |[\w-]+ authenticator failed|{_REFUSAL_START}"
    ),
)
