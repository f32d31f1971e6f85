"""OpenSMTPD 6.4 and later. Every line starts with the number of its session.

    ID smtp connected address=CLIENT host=name
    ID smtp failed-command command="RCPT TO:<recipient>" result="550 Invalid recipient: <recipient>"
    ID smtp envelope evpid=... from=<sender> to=<recipient>

The name is the client's reverse name, which OpenSMTPD logs without confirming it. It refuses an
attempt to relay with the same words as an unknown recipient.
"""

import re

from dnsbl_server.maillog.events import IP, REMEMBERED, Line, LogEvent, passed_over
from dnsbl_server.maillog.programs import Program
from dnsbl_server.maillog.regex import regex
from dnsbl_server.maillog.sessions import MAX_SENDER, Session, Sessions

_LINE = regex(r"([0-9a-f]{16}) smtp ([a-z-]++) (.*)")
_CONNECTED = regex(rf"address=(?:\[(?:IPv6:)?)?({IP})\]? host=")
_FAILED = regex(r'command="(.*)" result="([45][0-9]{2}.*)"\Z')
_ARGUMENT = regex(r"(MAIL FROM|RCPT TO): ?<?([^<>]*)", re.IGNORECASE)
_ENVELOPE = regex(r"evpid=([0-9a-f]{8})[0-9a-f]*+ from=<([^<>]*+)> to=<([^<>]*+)>\Z")


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    if not (match := _LINE.match(line.message)):
        return []
    number, action, text = match.groups()
    if action == "connected":
        match = _CONNECTED.match(text)
        # Mail from this machine comes through a socket, which has no address.
        sessions.open(line, number, Session(match[1] if match else "::1", line.time, number))
        return REMEMBERED
    if not (session := sessions.get(line, number)):
        return []
    if action == "failed-command":
        return _rejection(text, session)
    if action == "authentication":
        result = text.rpartition(" result=")[2]
        session.authenticated = session.authenticated or result == "ok"
        if result == "permfail":
            return [session.event("sasl")._replace(is_classic=False)]
        return REMEMBERED
    if action == "envelope" and (match := _ENVELOPE.match(text)):
        # One connection may bring several messages, and each has a line for every recipient.
        queue_id, sender, recipient = match.groups()
        message = sessions.get(line, queue_id) or sessions.open(
            line,
            queue_id,
            Session(
                session.client, line.time, queue_id, "", session.authenticated, sender[:MAX_SENDER]
            ),
        )
        event = message.event("recipient")._replace(recipients=(recipient,), queue_id=queue_id)
        return [*message.accept((recipient,)), event]
    return []


def _rejection(text: str, session: Session) -> list[LogEvent]:
    # Quotes in the client's command are logged as they are.
    if text.count('" result="') != 1 or not (match := _FAILED.match(text)):
        return []
    command, reply = match.groups()
    if reply.startswith("535 "):
        return passed_over("a failed login, which has a line of its own")
    argument = _ARGUMENT.match(command)
    address = argument[2] if argument else ""
    is_recipient = bool(argument) and command[0] in "Rr"
    event = session.event("content" if command.upper() in ("", "DATA") else "reject")._replace(
        sender=address if argument and not is_recipient else None,
        reply=reply.partition(": <")[0],
        temporary=reply[0] == "4",
        recipients=(address,) if is_recipient else (),
        echoes=(address,),
        is_classic=False,
    )
    return [event]


PROGRAM = Program(
    "OpenSMTPD",
    "(?:open)?smtpd",
    parse,
    marks=(" smtp connected ", " smtp failed-command ", " smtp authentication "),
    accepted_marks=(" smtp envelope ",),
    rejection=regex(r"\b[0-9a-f]{16} smtp failed-command "),
    opening=regex("[0-9a-f]{16} (?:smtp|mta|mda) "),
)
