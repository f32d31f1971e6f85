"""Sendmail.

    ID: ruleset=check_rcpt, arg1=<address>, relay=name [CLIENT], reject=550 5.7.1 <address>... reply
    ID: <address>... User unknown
    ID: Milter: data, reject=554 5.7.1 reply
    ID: from=<address>, size=0, class=0, nrcpts=0, proto=SMTP, daemon=MTA, relay=name [CLIENT]

A line that names no client, or whose address is too odd to tell where it ends, takes the client
from the `from=` line of its queue id. That line may come before or after it.
"""

import re

from dnsbl_server.maillog.events import IP, QUOTED, Line, LogEvent, Program, Sessions

_RELAY = rf"relay=(?:[^\s\[\]]++ ?)?\[(?:IPv6:)?({IP})\](?: \(may be forged\))?"
_ARGUMENT = rf'<(?:[^"<>()\\]++|{QUOTED})*+>|[^\s"<>()\\,]*+'
# Other rule sets, such as tls_server, judge the servers that we send to.
_INBOUND = "check_(?:relay|mail|rcpt|data)"
_QUEUE_ID = re.compile(r"(?:([0-9A-Za-z]++): )?(.*)", re.DOTALL)
_RULESET = re.compile(
    rf"ruleset=({_INBOUND}), arg1=({_ARGUMENT}), (?:arg2=(\S*), )?{_RELAY}, reject=([45].*)",
    re.DOTALL,
)
_ANY_REJECT = re.compile(rf"ruleset={_INBOUND}, .*, reject=([45][0-9]{{2}} .*)", re.DOTALL)
_MILTER = re.compile(r"Milter: (?:(to|from|helo)=(.*)|.*), reject=([45][0-9]{2}.*)", re.DOTALL)
_ENVELOPE = re.compile(rf"from=(.*?), size=[0-9]++, class=.*, {_RELAY}\Z")
_SASL = re.compile(rf"AUTH failure \([\w-]+\): ([^(]*+).*, {_RELAY}\Z")
_DELIVERED = re.compile(r'to=((?:<[^<>"\s]*+>,?)++) ')
_UNKNOWN = "... User unknown"


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    queue_id, text = _split(line.message)
    key = f"{line.host} {queue_id}"
    if match := _RULESET.match(text):
        rule, argument, second, client, reply = match.groups("")
        address = _bare(argument)
        reply = reply.replace(f"{argument}... ", "", 1) if argument else reply
        by_list = rule == "check_relay" and second.startswith("127.") and " listed at " not in reply
        recipients = (address,) if rule == "check_rcpt" else ()
        return [
            LogEvent("reject", client, reply[0] == "4", reply, recipients, (address,), "", by_list)
        ]
    if match := _SASL.match(text):
        return [LogEvent("sasl", match[2], reply=match[1])]
    if not queue_id:
        return []
    if match := _ENVELOPE.match(text):
        client, sender = match[2], _bare(match[1])
        sessions.remember(key, f"{client} {sender[:255]}")
        return [
            event._replace(line=earlier)
            for earlier, said in sessions.waiting.pop(key, ())
            if (event := _joined(queue_id, said, client, sender))
        ]
    client, _, sender = sessions.clients.get(key, "").partition(" ")
    if client and text.endswith(_UNKNOWN) and not text.startswith("<"):
        return []  # an alias or a .forward file of ours leads nowhere
    event = _joined(queue_id, text, client, sender)
    if event and not client and event.kind != "recipient":
        sessions.hold(key, line.text, text)
    return [event] if event and client else []


def _joined(queue_id: str, text: str, client: str, sender: str) -> LogEvent | None:
    """The event of a line that does not say who the client is."""
    if text.endswith(_UNKNOWN):
        recipient = _bare(text.removesuffix(_UNKNOWN))
        return LogEvent("reject", client, False, "550 5.1.1 User unknown", (recipient,))
    if match := _MILTER.match(text):
        field, value, reply = match[1], _bare(match[2] or ""), match[3]
        recipients = (value,) if field == "to" else ()
        # A milter that refuses before the message is sent does so once for each recipient.
        message = "" if field else queue_id
        return LogEvent(
            "content", client, reply[0] == "4", reply, recipients, (sender, value), message
        )
    if match := _ANY_REJECT.match(text):
        reply = f"{match[1][:10]} {match[1].rpartition('... ')[2]}"
        return LogEvent("reject", client, reply[0] == "4", reply, (), (sender,))
    if match := _DELIVERED.match(text):
        addresses = tuple(map(_bare, match[1].rstrip(",").split(",")))
        return LogEvent("recipient", client, recipients=addresses, queue_id=queue_id)
    return None


def _split(message: str) -> tuple[str, str]:
    match = _QUEUE_ID.match(message)
    return (match[1] or "", match[2]) if match else ("", message)


def _bare(address: str) -> str:
    return address.removeprefix("<").removesuffix(">")


PROGRAM = Program(
    "sendmail", "sendmail.*|sm-.*", parse, ("reject", ", nrcpts=", _UNKNOWN), ("AUTH failure",)
)
