"""Exim's main log or reject log.

    [ID] H=name (helo) [CLIENT]:port ... F=<sender> [temporarily] rejected RCPT <recipient>: reply

The HELO name comes before the client, and may itself look like `[198.51.100.7]`.
"""

import re

from dnsbl_server.maillog.events import IP, QUOTED, Line, LogEvent, Program, Sessions

_ID = r"[0-9A-Za-z]{6}-[0-9A-Za-z]{6,11}-[0-9A-Za-z]{2,4}"
# The HELO name cannot run on into the fields that follow the real client.
_HELO = r"\(((?:(?! [A-Z]+=| rejected |\]: ).){0,512}?)\) "
_HOST = rf"(?:[^\s\[\]()]++ )?(?:{_HELO})?\[({IP})\](?::[0-9]++)?"
_ADDRESS = rf'<((?:[^"<>\\]++|\\.|{QUOTED})*+)>'
_FIELDS = rf"(?: (?!F=)(?:[A-Za-z]++=(?:{QUOTED}|\S*+)|TFO\*?))*+"
_REJECT = re.compile(
    rf"(?:({_ID}) )?H={_HOST}{_FIELDS}(?: F={_ADDRESS})?{_FIELDS} (temporarily )?rejected"
    rf" (?:(RCPT|MAIL) {_ADDRESS}|(after DATA|during MIME ACL checks)"
    r'|connection in "?connect"? ACL|EHLO or HELO \S*?|DATA)(?:: (.*))?\Z'
)
_ANOTHER_CLIENT = re.compile(rf"\) \[{IP}\]\S* (?:[A-Z]+=|(?:temporarily )?rejected )")
_QUOTED = re.compile(QUOTED)
_SASL = re.compile(rf"[\w-]+ authenticator failed for (?:H=)?{_HOST}{_FIELDS}: (535 .*)")
_ARRIVED = re.compile(rf'({_ID}) <= (?:[^\s"]++|{QUOTED})++ (?:R=\S+ )?H={_HOST} [A-Z]')
_DELIVERED = re.compile(rf'({_ID}) (?:=>|->|\*\*) ([^\s"]++)(?: \(\S+\))?(?: {_ADDRESS})?')
# Exim's own files do not name it, so it is known by how its lines begin.
_OPENING = re.compile(
    rf"{_ID} |H=|SMTP |TLS |exim |(?:Start|End) queue run|no (?:host name|IP address) |rejected "
    r"|[\w-]+ authenticator failed"
)


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    if match := _REJECT.match(line.message):
        queue_id, helo, client, sender, temporary, stage, address, body, reply = match.groups("")
        if _ANOTHER_CLIENT.search(reply) and _ANOTHER_CLIENT.search(_QUOTED.sub("", reply)):
            return []  # a server that takes any HELO name has logged one that mimics a whole line
        recipients, echoes = (address,) if stage == "RCPT" else (), (sender, address, helo)
        if body:
            return [LogEvent("content", client, bool(temporary), reply, (), echoes, queue_id)]
        if temporary and not reply:  # what Exim logs when something of its own could not be done
            return [LogEvent("recipient", client, recipients=recipients)]
        return [LogEvent("reject", client, bool(temporary), reply, recipients, echoes)]
    if match := _SASL.match(line.message):
        return [] if ") [" in match[3].partition("(set_id=")[0] else [LogEvent("sasl", match[2])]
    if match := _ARRIVED.match(line.message):
        sessions.remember(f"{line.host} {match[1]}", match[3])
    elif (match := _DELIVERED.match(line.message)) and (
        client := sessions.clients.get(f"{line.host} {match[1]}", "")
    ):
        return [
            LogEvent("recipient", client, recipients=(match[3] or match[2],), queue_id=match[1])
        ]
    return []


PROGRAM = Program("exim", "exim.*", parse, ("reject",), ("authenticat",), _OPENING)
