"""Sendmail.

    ID: ruleset=check_rcpt, arg1=<address>, relay=name [CLIENT], reject=550 5.7.1 <address>... reply
    ID: <address>... User unknown
    ID: Milter: data, reject=554 5.7.1 reply
    ID: from=<address>, size=0, class=0, nrcpts=0, proto=SMTP, daemon=MTA, relay=name [CLIENT]

A line that names no client, or whose address is too odd to tell where it ends, takes the client
from the `from=` line of its queue id. That line may come before or after it. It is logged before
the milters have spoken, so a message counts as accepted only at its first `to=` line.
"""

import re

from dnsbl_server import categories
from dnsbl_server.maillog.events import IP, QUOTED, REMEMBERED, Line, LogEvent, passed_over, verdict
from dnsbl_server.maillog.programs import Program
from dnsbl_server.maillog.regex import regex
from dnsbl_server.maillog.sessions import MAX_SENDER, Session, Sessions

# Sendmail cuts the relay here, which could cut off its "(may be forged)".
_RELAY_CHARACTERS = 100

_PEER = (
    rf"(?P<peer>(?:(?P<name>[^\s\[\]]++) ?)?\[(?:IPv6:)?(?P<client>{IP})\]"
    r"(?P<forged> \([a-z ]*+\)?)?)"
)
_ARGUMENT = rf'<(?>(?:[^"<>()\\]++|{QUOTED})*)>|[^\s"<>()\\,]*+'
_INBOUND = "check_(?:relay|mail|rcpt|data)"
# These judge the servers that we send to, or mail that is on its way out.
_OUTBOUND = regex(r"ruleset=(?:tls_|try_tls|authinfo|check_compat|clt_features)")
_QUEUE_ID = regex(r"(?:([0-9A-Za-z]++): )?(.*)", re.DOTALL)
_RULESET = regex(
    rf"ruleset=(?P<rule>{_INBOUND}), arg1=(?P<argument>{_ARGUMENT}), (?:arg2=(?P<second>\S*), )?"
    rf"relay={_PEER}, reject=(?P<reply>[45].*)",
    re.DOTALL,
)
_ANY_REJECT = regex(rf"ruleset=(?:({_INBOUND})|\w++), .*, reject=([45][0-9]{{2}} .*)", re.DOTALL)
_MILTER = regex(
    r"Milter: (?:(to|from|helo)=(.*)|.*), reject=([45][0-9]{2}.*|Command rejected)", re.DOTALL
)
_ENVELOPE = regex(rf"from=(?P<sender>.*?), size=[0-9]++, class=(?P<rest>.*), relay={_PEER}\Z")
_MESSAGE_ID = regex(r", msgid=<([^<>]*+)>")
_LOGGED_IN = regex(r", proto=\w*SMTPS?A, daemon=[^,]*+\Z")
_LOGIN = regex(rf"AUTH=server, relay={_PEER}, authid=")
_SASL = regex(rf"AUTH failure \([\w-]+\): (?P<reply>[^(]*+).*, relay={_PEER}\Z")
_DELIVERED = regex(r'to=((?>(?:<[^<>"\s]*+>,?)+)) ')
_TAKEN = regex(r", (?:mailer=\w++, |stat=(?:queued|Sent|Deferred))")
_SPAM_HEADER = regex(
    r"Milter (?:\(\S+\) )?(?:add|insert \([0-9]+\)): header: X-Spam(?:-Flag|-Status)?: yes\b",
    re.IGNORECASE,
)
_UNKNOWN = "... User unknown"
_TOO_BIG = regex(r"message size \([0-9]++\) exceeds maximum")
# Lines that need no reply to say what the client did.
_VIOLATIONS = [
    (regex(pattern), category)
    for pattern, category in (
        # Here the name has not been confirmed.
        (rf"rejecting \w++ from \S++ \[(?:IPv6:)?(?P<client>{IP})\] due to ", categories.PROTOCOL),
        (rf"{_PEER}: probable open proxy: ", categories.PROTOCOL),
        (rf"{_PEER}: [Pp]ossible SMTP (?:attack|RCPT flood)", categories.LIMIT),
        (
            rf"Milter: connect: host=\S++, addr=(?:IPv6:)?(?P<client>{IP}), rejecting commands",
            categories.POLICY,
        ),
    )
]


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    queue_id, text = _split(line.message)
    if match := _RULESET.match(text):
        return [_rejection(line, queue_id, match, sessions)]
    if queue_id and (match := _ENVELOPE.match(text)):
        return _envelope(line, queue_id, match, sessions)
    if _OUTBOUND.match(text):
        return passed_over("not about a client's mail")
    if events := _naming_the_client(line, text, sessions):
        return events
    if not queue_id:
        return []
    if not (session := sessions.get(line, queue_id)):
        if not _joined(text, Session("", 0)):
            return []
        sessions.hold(line, queue_id, text)
        return REMEMBERED
    if text.startswith("to="):
        return _delivery(text, session)
    if _SPAM_HEADER.match(text):
        return session.tag()
    if text.endswith(_UNKNOWN) and not text.startswith("<"):
        return passed_over("an alias or a .forward file of ours leads nowhere")
    return _joined(text, session)


def _connection(line: Line, client: str, sessions: Sessions) -> str:
    """Sendmail has one process for each connection."""
    return sessions.connection(line, f"{line.host} {line.pid} {client}")


def _is_logged_in(line: Line, client: str, sessions: Sessions) -> bool:
    return bool(sessions.recall(line, f"login {line.host} {line.pid} {client}"))


def _name(match: re.Match[str]) -> str:
    if match["forged"] or len(match["peer"]) >= _RELAY_CHARACTERS - 1:
        return ""
    return (match["name"] or "").rpartition("@")[2]  # what ident says comes first


def _rejection(line: Line, queue_id: str, match: re.Match[str], sessions: Sessions) -> LogEvent:
    rule, argument, client, reply = match.group("rule", "argument", "client", "reply")
    address, answer = _bare(argument), match["second"] or ""
    reply = reply.replace(f"{argument}... ", "", 1) if argument else reply
    # For a blocklist, the second argument is the list's answer.
    is_listed = rule == "check_relay" and answer.startswith("127.")
    return LogEvent(
        "reject",
        client,
        _name(match),
        address if rule == "check_mail" else None,
        _connection(line, client, sessions),
        _is_logged_in(line, client, sessions),
        reply,
        reply[0] == "4",
        (address,) if rule == "check_rcpt" else (),
        (address, match["name"] or ""),
        category=categories.OUR_FAULT if is_listed and answer.startswith("127.255.255.") else "",
        by_list=is_listed and " listed at " not in reply,
    )


def _envelope(
    line: Line, queue_id: str, match: re.Match[str], sessions: Sessions
) -> list[LogEvent]:
    client, sender = match["client"], _bare(match["sender"])[:MAX_SENDER]
    authenticated = _is_logged_in(line, client, sessions) or bool(_LOGGED_IN.search(match["rest"]))
    held = sessions.release(line, queue_id)
    key = f"{line.host} {line.pid} {client}"
    connection = sessions.connection(line, key) if held else sessions.recall(line, key)
    session = Session(client, line.time, queue_id, _name(match), authenticated, sender, connection)
    sessions.open(line, queue_id, session)
    if message_id := _MESSAGE_ID.search(match["rest"]):
        sessions.name_message(line, message_id[1], session)
    events = [LogEvent("amend", client, "", sender, connection, authenticated), *REMEMBERED]
    for earlier, text in held:
        events += [event._replace(line=earlier) for event in _joined(text, session)]
    return events


def _naming_the_client(line: Line, text: str, sessions: Sessions) -> list[LogEvent]:
    # An address that cannot be parsed is logged as `whatever the client wrote... error`.
    if "... " in text and not text.startswith("AUTH failure"):
        return []
    if match := _SASL.match(text):
        connection = _connection(line, match["client"], sessions)
        return [
            LogEvent("sasl", match["client"], _name(match), None, connection, False, match["reply"])
        ]
    if match := _LOGIN.match(text):
        sessions.note(line, f"login {line.host} {line.pid} {match['client']}", "yes")
        return REMEMBERED
    for pattern, category in _VIOLATIONS:
        if match := pattern.match(text) or pattern.match(line.message):
            client, name = match["client"], _name(match) if "peer" in pattern.groupindex else ""
            return [verdict(category, client, _connection(line, client, sessions), name)]
    return []


def _delivery(text: str, session: Session) -> list[LogEvent]:
    match = _DELIVERED.match(text)
    addresses = tuple(map(_bare, match[1].rstrip(",").split(","))) if match else ()
    event = session.event("recipient")._replace(recipients=addresses, queue_id=session.queue_id)
    return [*session.accept(addresses), event] if _TAKEN.search(text) else [event]


def _joined(text: str, session: Session) -> list[LogEvent]:
    """The rejection on a line that does not say who the client is."""
    sender = session.sender or ""
    event = session.event("reject")._replace(
        connection=session.connection or session.queue_id, echoes=(sender, session.name)
    )
    if text.endswith(_UNKNOWN):
        recipient = _bare(text.removesuffix(_UNKNOWN))
        return [event._replace(reply="550 5.1.1 User unknown", recipients=(recipient,), echoes=())]
    if match := _MILTER.match(text):
        field, value, reply = match[1], _bare(match[2] or ""), match[3]
        session.is_closed = session.is_closed or not field
        event = event._replace(
            kind="content",
            reply=reply,
            temporary=reply[0] == "4",
            recipients=(value,) if field == "to" else (),
            echoes=(*event.echoes, value),
            # A milter that refuses before the message is sent does so once for each recipient.
            queue_id="" if field else session.queue_id,
        )
        return [event]
    if match := _ANY_REJECT.match(text):
        reply = f"{match[2][:10]} {match[2].rpartition('... ')[2].removeprefix(match[2][:10])}"
        event = event._replace(reply=reply, temporary=reply[0] == "4")
        if match[1]:
            return [event]
        session.is_closed = True  # by a rule set for headers
        return [event._replace(is_classic=False, fallback=categories.POLICY)]
    if _TOO_BIG.match(text):
        session.is_closed = True
        return [event._replace(is_classic=False, category=categories.LIMIT)]
    return []


def _split(message: str) -> tuple[str, str]:
    match = _QUEUE_ID.match(message)
    if not match or match[1] == "Milter":
        return "", message
    return match[1] or "", match[2]


def _bare(address: str) -> str:
    return address.removeprefix("<").removesuffix(">")


PROGRAM = Program(
    "Sendmail",
    "sendmail.*|sm-.*",
    parse,
    marks=(
        *(", reject=", ", nrcpts=", _UNKNOWN, "AUTH=server", "rejecting "),
        *("probable open proxy", "ossible SMTP ", ") exceeds maximum"),
    ),
    login_marks=("AUTH failure",),
    accepted_marks=(", stat=", "header: X-Spam"),
    rejection=regex(r"\b(?:\w++: )?(?:ruleset=\w++, arg1=|Milter: ).*, reject="),
)
