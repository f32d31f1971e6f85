"""Postfix, under any instance or service name.

    NOQUEUE: reject: RCPT from name[CLIENT]: 554 5.7.1 <subject>: reply; from=<> to=<> ... helo=<>

The subject is the client's text, unquoted. In the trailer the same text is quoted, so the
rightmost trailer that parses is the real one.

A message is accepted when the queue manager takes it up; its client is on smtpd's `client=` line
of the same queue id. A syslog template may cut the tag to `postfix`, so lines are told apart by
their shape: postscreen's name no client, only `[CLIENT]:port`.
"""

import re

from dnsbl_server import categories
from dnsbl_server.maillog.events import IP, QUOTED, REMEMBERED, Line, LogEvent, passed_over, verdict
from dnsbl_server.maillog.programs import Program
from dnsbl_server.maillog.regex import regex
from dnsbl_server.maillog.sessions import MAX_SENDER, Session, Sessions
from dnsbl_server.times import MINUTE

_CLIENT = rf"([^\s\[\]]*+)\[({IP})\](:[0-9]++)?"
_ADDRESS = rf'<((?>(?:[^"<> \\]++|{QUOTED})*))>'
_REJECT = regex(rf"(reject|milter-reject|discard): [A-Z][A-Z-]++ from {_CLIENT}: (.*)", re.DOTALL)
# A quote is taken only inside an address, so no match can begin within a quoted string.
_FIELDS = (
    rf"; (?:from={_ADDRESS},? )?(?:to={_ADDRESS},? )?proto=\w++"
    r'(?:,? helo=<([^"<>]*+|[^"]*)>)?((?: \w+=[^\s"]*)*)'
)
_TRAILER = regex(rf"{_FIELDS}\Z")
# Most rejections have nothing in them that could be read in two ways. This is for speed.
_PLAIN = regex(
    r'([45][0-9]{2} [45]\.[0-9.]++ )(?:<[^<>"]*+>: )?([^<>"]*); from=<([^<>" \\]*+)>'
    r' to=<([^<>" \\]*+)> proto=[A-Z]++ helo=<([^<>"]*+)>\Z'
)
_CODES = regex(r"(?:[45][0-9]{2}[ -])?(?:[45]\.[0-9.]++ )?")
_CHECK = regex(
    rf"reject: (?:header|body|mime-error) (.*) from (?:local|{_CLIENT})"
    rf"; from={_ADDRESS}(?: to={_ADDRESS})?(?: proto=\w++)?(?: helo=<([^<>\s]*+)>)?: (.*)\Z"
)
_FILE_NAME = regex(r'(?i:name)\*?="?([^";]++)')
_ARRIVED = regex(rf"client={_CLIENT}")
_DELIVERED = regex(rf"to={_ADDRESS}(?:, orig_to={_ADDRESS})?, ")
_SASL = regex(rf"{_CLIENT}: SASL [\w-]+ authentication failed(?:: (.*?))?(?:, sasl_.*)?\Z")
_DISCONNECT = regex(rf"disconnect from {_CLIENT}")
_LOGGED_IN = regex(r" auth=[1-9]")
_LISTED = regex(rf"addr ({IP}) listed by domain (\S++) as ([0-9.]++)\Z")
_RANKED = regex(rf"(?:(DNSBL rank [0-9]++ for)|DISCONNECT) \[({IP})\](:[0-9]++)\Z")
_NAMED_LIST = regex(r" blocked using (\S+)")
# Lines that need no reply to say what the client did.
_VIOLATION = regex(
    r"(?:PREGREET [0-9]++ after \S++|COMMAND PIPELINING|NON-SMTP COMMAND|BARE NEWLINE"
    r"|warning: non-SMTP command|improper command pipelining after CONNECT"
    r"|(COMMAND (?:TIME|COUNT|LENGTH) LIMIT|warning: [A-Za-z ]+? limit exceeded: [0-9]++))"
    rf" from {_CLIENT}(.*)"
)
_SUBMISSION = regex(r"/(?:submissions?|smtps)/")
_TLS_HELLO = r": \026\003"


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    head, _, text = line.message.partition(": ")
    if " " in head or head == "warning":
        return _without_queue_id(line, text, sessions)
    if text.startswith("client="):
        return _arrival(line, head, text, sessions)
    if text.startswith("from=<"):
        if text.endswith(" (queue active)") and (session := sessions.get(line, head)):
            session.sender = text[6 : text.rfind(">, size=")][:MAX_SENDER]
            return session.accept()
    elif match := _REJECT.match(text):
        return _rejection(line, head, match, sessions)
    elif head in ("proxy-reject", "proxy-accept"):
        return _proxy_reply(line, head, text, sessions)
    elif text.startswith("reject: "):
        return _content_check(line, head, text, sessions)
    elif session := sessions.get(line, head):
        if match := _DELIVERED.match(text):
            recipients = (match[2] or match[1],)
            return [session.event("recipient")._replace(recipients=recipients, queue_id=head)]
        if text.startswith("message-id="):
            sessions.name_message(line, text.removeprefix("message-id=").strip("<>"), session)
    return []


def _process(line: Line, client: str, port: str | None = "") -> str:
    """An smtpd process serves one client at a time; postscreen tells its clients by port."""
    return f"{line.host} {line.pid} {client}{port or ''}"


def _arrival(line: Line, queue_id: str, text: str, sessions: Sessions) -> list[LogEvent]:
    if not (match := _ARRIVED.match(text)):
        return []
    name, client, port = match.groups()
    session = Session(client, line.time, queue_id, "" if name == "unknown" else name)
    process = _process(line, client, port)
    session.connection = sessions.recall(line, process)
    if len(text) > match.end():
        session.authenticated = ", sasl_username=" in text
        session.is_closed = ", orig_client=" in text  # a content filter hands the message back
    if queue_id == "NOQUEUE":  # a filter gets it first, and smtpd then logs the filter's reply
        session.queue_id = f"{process} {line.time}"
        sessions.note(line, f"proxy {line.host} {line.pid}", session.queue_id)
        sessions.note(line, f"proxy {client}", session.queue_id)  # for the filter's own line
    sessions.open(line, session.queue_id, session)
    if not session.authenticated:
        return REMEMBERED
    sessions.note(line, f"login {process}", "yes")
    return [LogEvent("amend", client, "", None, session.connection, True), *REMEMBERED]


def _rejection(
    line: Line, queue_id: str, match: re.Match[str], sessions: Sessions
) -> list[LogEvent]:
    action, name, client, port, rest = match.groups()
    reply, sender, recipient, helo, more = _split(rest)
    process = _process(line, client, port)
    authenticated = "sasl_username=" in more or bool(sessions.recall(line, f"login {process}"))
    # A submission service turns away those who have not logged in before it checks anything else.
    if not authenticated and "ccess denied" not in reply and line.tag.count("/") > 1:
        authenticated = bool(_SUBMISSION.search(line.tag)) and "CONNECT from" not in match[0][:30]
    if queue_id == "NOQUEUE":
        queue_id, connection = "", sessions.connection(line, process)
    elif (session := sessions.get(line, queue_id)) and session.client == client:
        connection = session.connection or queue_id
        authenticated = authenticated or session.authenticated
    else:
        connection = sessions.recall(line, process) or queue_id
    is_filter = action == "milter-reject"
    event = LogEvent(
        "content" if is_filter else "reject" if action == "reject" else "recipient",
        client,
        "" if name == "unknown" else name,
        sender,
        connection,
        authenticated,
        reply,
        reply[:1] == "4",
        (recipient,) if recipient else (),
        (sender or "", recipient, helo, name),
        is_filter or not queue_id,
        queue_id if is_filter else "",
    )
    is_screened = not name and (port or line.tag.endswith("postscreen"))
    return [_screened(line, event, process, sessions) if is_screened else event]


def _screened(line: Line, event: LogEvent, process: str, sessions: Sessions) -> LogEvent:
    """postscreen names one list at most; dnsblog's lines give every list's answer."""
    if not event.reply[:1].isdigit():  # it turns a connection away with a 421, and logs no code
        return event._replace(temporary=True)
    sessions.forget(f"rank {process}")
    if not (named := _NAMED_LIST.search(event.reply)):
        return event
    listings, errors = _list_answers(line, event.client, sessions)
    if named[1] in errors or (errors and named[1] not in listings):
        return event._replace(category=categories.OUR_FAULT)
    return event._replace(notes=" ".join(listings))


def _dropped(line: Line, client: str, port: str, sessions: Sessions) -> list[LogEvent]:
    """postscreen logs no rejection for a listed client that it drops, or that hangs up first."""
    process = _process(line, client, port)
    if not sessions.forget(f"rank {process}"):
        return []
    listings, errors = _list_answers(line, client, sessions)
    # Allowlists answer too, and they count against the rank.
    if not (zone := next((one for one in listings if "wl." not in one), "")) and not errors:
        return []
    event = verdict(
        categories.OUR_FAULT if errors else "", client, sessions.connection(line, process)
    )
    return [event._replace(reply=f"blocked using {zone}", notes=" ".join(listings))]


def _list_answers(line: Line, client: str, sessions: Sessions) -> tuple[list[str], set[str]]:
    """The zones that list the client, and those that answered with an error."""
    answers = [answer.split("=") for answer in sessions.recall(line, f"lists {client}").split()]
    listings = {zone for zone, code in answers if not _is_list_error(code)}
    return sorted(listings), {zone for zone, _ in answers} - listings


def _is_list_error(code: str) -> bool:
    """Lists refuse a resolver with 127.255.255.x or 127.0.0.1. A lapsed domain gives anything."""
    return code.startswith("127.255.255.") or code == "127.0.0.1" or not code.startswith("127.")


def _content_check(line: Line, queue_id: str, text: str, sessions: Sessions) -> list[LogEvent]:
    """header_checks and body_checks. The sender's text comes first, and could mimic the rest."""
    if text.count("; from=<") != 1 or not (match := _CHECK.match(text)):
        return []
    content, name, client, _, sender, recipient, helo, reply = match.groups("")
    if not client:
        return passed_over("mail from this machine")
    for quoted in (content.partition(": ")[2] or content, *_FILE_NAME.findall(content)):
        reply = reply.replace(quoted, "") if len(quoted) > 3 else reply
    session = sessions.get(line, queue_id)
    return [
        LogEvent(
            "content",
            client,
            "" if name == "unknown" else name,
            sender,
            (session and session.connection) or queue_id,
            bool(session and session.authenticated),
            reply,
            reply[:1] == "4",
            (recipient,) if recipient else (),
            (sender, recipient, helo, name),
            is_classic=False,
            queue_id=queue_id,
            fallback=categories.POLICY,
        )
    ]


def _proxy_reply(line: Line, action: str, text: str, sessions: Sessions) -> list[LogEvent]:
    if not (session := sessions.get(line, sessions.forget(f"proxy {line.host} {line.pid}"))):
        return []
    reply, session.sender, recipient, helo, _ = _split(text.partition(": ")[2])
    # amavis says 250 to a message that it throws away.
    if action == "proxy-accept" and ", discarded" not in reply:
        return session.accept()
    event = session.event("content")._replace(
        connection=session.connection or session.queue_id,
        reply=reply,
        temporary=reply[:1] == "4",
        recipients=(recipient,) if recipient else (),
        echoes=(session.sender or "", recipient, helo, session.name),
        is_classic=False,
    )
    return [event]


def _without_queue_id(line: Line, text: str, sessions: Sessions) -> list[LogEvent]:
    message = line.message
    if match := _DISCONNECT.match(message):
        process = _process(line, match[2], match[3])
        sessions.forget(f"login {process}")
        connection = sessions.forget(process)
        if connection and _LOGGED_IN.search(message, match.end()):
            return [LogEvent("amend", match[2], "", None, connection, True)]
    elif match := _LISTED.match(message):
        key, answer = f"lists {match[1]}", f"{match[2].replace('=', '')}={match[3]}"
        answers = dict.fromkeys([*sessions.recall(line, key, MINUTE // 6).split(), answer])
        sessions.note(line, key, " ".join(list(answers)[-32:]))
        return REMEMBERED
    elif match := _RANKED.match(message):
        if not match[1]:
            return _dropped(line, match[2], match[3], sessions)
        sessions.note(line, f"rank {_process(line, match[2], match[3])}", "yes")
        return REMEMBERED
    elif message.startswith("warning: ") and (match := _SASL.match(text)):
        name, client, port, reply = match.groups("")
        connection = sessions.connection(line, _process(line, client, port))
        name = "" if name == "unknown" else name
        return [LogEvent("sasl", client, name, None, connection, reply=reply)]
    elif match := _VIOLATION.match(message):
        limit, name, client, port, said = match.groups("")
        if name and (said.startswith(_TLS_HELLO) or _SUBMISSION.search(line.tag)) and not limit:
            return passed_over("a mail program with the wrong port or encryption")
        connection = sessions.connection(line, _process(line, client, port))
        category = categories.LIMIT if limit else categories.PROTOCOL
        return [verdict(category, client, connection, "" if name == "unknown" else name)]
    return []


def _split(rest: str) -> tuple[str, str | None, str, str, str]:
    """The reply without its subject, the sender, the recipient, the HELO name, and later fields."""
    if plain := _PLAIN.match(rest):
        codes, reply, sender, recipient, helo = plain.groups()
        return codes + reply, sender, recipient, helo, ""
    end, trailer = len(rest), None
    while trailer is None and (end := rest.rfind("; ", 0, end)) >= 0:
        trailer = _TRAILER.match(rest, end)
    if trailer:
        reply, sender, (_, recipient, helo, more) = rest[:end], trailer[1], trailer.groups("")
    else:  # cut short, or from a Postfix that does not quote
        reply, sender, recipient, helo, more = rest.partition("; from=<")[0], None, "", "", ""
    codes = _CODES.match(reply)
    if codes and reply.startswith("<", start := codes.end()):
        # The subject may hold ">: " as often as the addresses do, and no more.
        parts, inside = reply[start:].split(">: "), 0
        if len(parts) > 2:
            inside = max(field.count(">: ") for field in (sender or "", recipient, helo))
        text = ">: ".join(parts[min(inside + 1, len(parts) - 1) :]) if len(parts) > 1 else ""
        reply = reply[:start] + text
    return reply, sender, recipient, helo, more


PROGRAM = Program(
    "Postfix",
    "postfix.*|.*/(?:smtpd|postscreen|dnsblog|cleanup|qmgr)",
    parse,
    marks=(
        *("reject: ", "NOQUEUE: client=", "proxy-accept: ", "sasl_username=", " auth=1"),
        *("listed by domain", "limit exceeded: ", "non-SMTP command", "pipelining after CONNECT"),
        *("DNSBL rank ", "DISCONNECT ["),
        *("PREGREET ", "PIPELINING from", "NON-SMTP COMMAND", "BARE NEWLINE", "LIMIT from ["),
    ),
    login_marks=("authentication failed",),
    accepted_marks=(
        *(": client=", "(queue active)"),
        # The end of a connection that had a command refused.
        *("rcpt=0/", "rcpt=1/", "mail=0/", "auth=0/", "unknown=0/"),
    ),
    rejection=regex(
        r"\b(?:\w++: (?:milter-)?reject: (?:[A-Z-]++ from |header |body )|proxy-reject: )"
    ),
)
