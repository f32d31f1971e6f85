"""rspamd's line for each message, in its default log format.

    <tag>; task; rspamd_task_write_log: id: <message id>, qid: <ID>, ip: CLIENT, from: <sender>,
    (default: T (reject): [24.60/15.00] [SYMBOLS]), ..., rcpts: <...>, forced: reject "reply"; ...

The sender writes the fields on both sides of the client, so a line that can be read in two ways
is not read at all.
"""

import re

from dnsbl_server.maillog.events import IP, Line, LogEvent, Program, Sessions

# What rspamd replies when it rejects a message for its score.
DEFAULT_REPLY = "Spam message rejected"
_START = re.compile(r"(?:#?[0-9]*\(\w+\) )?<\w+>; \w+; rspamd_task_write_log: id: <")
_CLIENT = re.compile(rf">, (?:qid: <([\w.-]*)>, )?ip: ({IP}), (?=user: |from: <|\(default: )")
_VERDICT = re.compile(r", \(default: [A-Z] \(([a-z ]++)\): \[[^\]/\s]++/[^\]/\s]++\] \[")
_FORCED = re.compile(
    r', forced: reject "(.*)"; score=\S+ \(set by [^()]*\)(?:, settings_id: [\w.-]+)?\Z'
)
_SENDER = re.compile(r"from: <(.*)>\Z")
_RECIPIENTS = re.compile(r", digest: <\w+>, rcpts: <([^<>]*)>")
_SYMBOL = re.compile(r"(?:^|\},)(\w+)\(")


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    message = line.message
    if not _START.match(message):
        return []
    clients, verdicts = list(_CLIENT.finditer(message)), list(_VERDICT.finditer(message))
    clients = [match for match in clients if match[1]] or clients
    if len({match[2] for match in clients}) != 1 or len({match[1] for match in verdicts}) != 1:
        return []
    client, verdict = clients[0], verdicts[-1]
    queue_id, tail = client[1] or "", message[verdict.end() :]
    listed = _RECIPIENTS.search(tail)
    recipients = tuple(listed[1].split(",")) if listed else ()
    if verdict[1] != "reject":
        return [LogEvent("recipient", client[2], recipients=recipients, queue_id=queue_id)]
    forced = _FORCED.match(tail, max(0, tail.rfind(", forced: ")))
    sender = _SENDER.match(message, client.end(), verdict.start())
    return [
        LogEvent(
            "content",
            client[2],
            reply=forced[1] if forced else DEFAULT_REPLY,
            recipients=recipients,
            echoes=(sender[1] if sender else "", *recipients),
            queue_id=queue_id,
            notes=" ".join(_SYMBOL.findall(tail)),
        )
    ]


PROGRAM = Program("rspamd", "rspamd.*", parse, ("reject",), opening=re.compile("#"), is_filter=True)
