"""Postfix: smtpd, postscreen and cleanup, under any instance or service name.

    NOQUEUE: reject: RCPT from name[CLIENT]: 554 5.7.1 <subject>: reply; from=<> to=<> ... helo=<>

The subject is the client's text, unquoted. In the trailer the same text is quoted, so the
rightmost trailer that parses is the real one.
"""

import re

from dnsbl_server.maillog.events import IP, QUOTED, Line, LogEvent, Program, Sessions

_CLIENT = rf"[^\s\[\]]*+\[({IP})\](?::[0-9]++)?"
_ADDRESS = rf'<((?:[^"<> \\]++|{QUOTED})*+)>'
_REJECT = re.compile(
    rf"(\w++): (reject|milter-reject|discard): [A-Z][A-Z-]++ from {_CLIENT}: (.*)", re.DOTALL
)
# A quote is taken only inside an address, so no match can begin within a quoted string.
_TRAILER = re.compile(
    rf"; (?:from={_ADDRESS},? )?(?:to={_ADDRESS},? )?proto=\w++"
    r'(?:,? helo=<([^"]*)>)?(?: \w+=[^\s"]*)*\Z'
)
_CODES = re.compile(r"(?:[45][0-9]{2}[ -])?(?:[45]\.[0-9.]++ )?")
_SASL = re.compile(
    rf"warning: {_CLIENT}: SASL [\w-]+ authentication failed(?:: (.*?))?(?:, sasl_.*)?\Z"
)
_ACCEPTED = re.compile(rf"(\w++): client={_CLIENT}")
_DELIVERED = re.compile(rf"(\w++): to={_ADDRESS}(?:, orig_to={_ADDRESS})?, ")


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    message = line.message
    if match := _REJECT.match(message):
        queue_id, action, client, rest = match.groups()
        reply, sender, recipient, helo = _split(rest)
        recipients = (recipient,) if recipient else ()
        # postscreen logs no code when it turns a connection away, which it does with a 421.
        is_turned_away = line.program.endswith("postscreen") and not reply[:1].isdigit()
        temporary, echoes = reply[:1] == "4" or is_turned_away, (sender, recipient, helo)
        if action == "milter-reject":
            queue_id = "" if queue_id == "NOQUEUE" else queue_id
            return [LogEvent("content", client, temporary, reply, recipients, echoes, queue_id)]
        if action == "reject" and queue_id == "NOQUEUE":
            return [LogEvent("reject", client, temporary, reply, recipients, echoes)]
        return [LogEvent("recipient", client, recipients=recipients)]
    if match := _SASL.match(message):
        return [LogEvent("sasl", match[1], reply=match[2] or "")]
    if match := _ACCEPTED.match(message):
        sessions.remember(f"{line.host} {match[1]}", match[2])
    elif match := _DELIVERED.match(message):
        key = f"{line.host} {match[1]}"
        if client := sessions.clients.get(key):
            return [
                LogEvent("recipient", client, recipients=(match[3] or match[2],), queue_id=match[1])
            ]
    elif message.endswith(": removed"):  # Postfix uses a queue id again
        sessions.clients.pop(f"{line.host} {message.partition(':')[0]}", None)
    return []


def _split(rest: str) -> tuple[str, str, str, str]:
    """The reply without its subject, the sender, the recipient and the HELO name."""
    end, trailer = len(rest), None
    while trailer is None and (end := rest.rfind("; ", 0, end)) >= 0:
        trailer = _TRAILER.match(rest, end)
    if trailer:
        reply, (sender, recipient, helo) = rest[:end], trailer.groups("")
    else:  # cut short, or from a Postfix that does not quote
        reply, sender, recipient, helo = rest.partition("; from=<")[0], "", "", ""
    codes = _CODES.match(reply)
    if codes and reply.startswith("<", start := codes.end()):
        # The subject may hold ">: " as often as the addresses do, and no more.
        parts = reply[start:].split(">: ")
        inside = max(sender.count(">: "), recipient.count(">: "), helo.count(">: "))
        text = ">: ".join(parts[min(inside + 1, len(parts) - 1) :]) if len(parts) > 1 else ""
        reply = reply[:start] + text
    return reply, sender, recipient, helo


PROGRAM = Program(
    "postfix", "postfix.*|.*/(?:smtpd|postscreen|cleanup)", parse, ("reject",), ("authenticat",)
)
