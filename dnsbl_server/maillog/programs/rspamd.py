"""rspamd's line for each message, in its default log format, as text or inside JSON.

    <tag>; task; rspamd_task_write_log: id: <message id>, qid: <ID>, ip: CLIENT, from: <sender>,
    (default: T (reject): [24.60/15.00] [SYMBOLS]), ..., rcpts: <...>, forced: reject "reply"; ...

The sender writes the fields on both sides of the client, so a line that can be read in two ways
is not read at all.
"""

from collections.abc import Mapping
from typing import Any

from dnsbl_server.maillog.events import IP, Line, LogEvent, passed_over
from dnsbl_server.maillog.programs import Program
from dnsbl_server.maillog.regex import regex
from dnsbl_server.maillog.sessions import Sessions, is_loopback

# What rspamd replies for each action, unless a module has forced another reply.
_REPLIES = {"reject": "Spam message rejected", "soft reject": "Try again later"}
_TAGGING = ("add header", "rewrite subject", "quarantine", "discard")
_START = regex(r"(?:#?[0-9]*\((\w+)\) )?<\w+>; (\w+); rspamd_task_write_log: id: <")
_CLIENT = regex(rf">, (?:qid: <([\w.-]*)>, )?ip: ({IP}), (?=(user: )|from: <|\(default: )")
_VERDICT = regex(r", \(default: [A-Z] \(([a-z ]++)\): \[[^\]/\s]++/[^\]/\s]++\] \[")
_FORCED = regex(
    r', forced: (?:soft )?reject "(.*)"; score=\S+ \(set by [^()]*\)(?:, settings_id: [\w.-]+)?\Z'
)
_SENDER = regex(r"(?:user: [^\s<>]++ )?from: <(.*)>\Z")
_RECIPIENTS = regex(r", digest: <\w+>, rcpts: <([^<>]*)>")
_SYMBOL = regex(r"(?:^|\},)(\w+)\(")
# A message that was pasted into the web page, or given to rspamc: its client is from a header.
_RESCAN = passed_over("a scan by hand, not a delivery")


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    message = line.message
    if not (start := _START.match(message)):
        return []
    if start[1] == "controller" or start[2] == "csession":
        return _RESCAN
    clients, verdicts = list(_CLIENT.finditer(message)), list(_VERDICT.finditer(message))
    clients = [match for match in clients if match[1]] or clients
    if not clients and ", ip: " not in message:
        return passed_over("mail from this machine")
    if len({match[2] for match in clients}) != 1 or len({match[1] for match in verdicts}) != 1:
        return []
    client, verdict = clients[0], verdicts[-1]
    queue_id, action, tail = client[1] or "", verdict[1], message[verdict.end() :]
    listed = _RECIPIENTS.search(tail)
    if not queue_id and not listed:
        return _RESCAN
    recipients = tuple(listed[1].split(",")) if listed else ()
    sender = _SENDER.match(message, client.end(), verdict.start())
    session = sessions.find(queue_id, client[2]) if queue_id else None
    event = LogEvent(
        "recipient",
        client[2],
        session.name if session else "",
        sender[1] if sender else "",
        queue_id,
        all(match[3] for match in clients),
        recipients=recipients,
        queue_id=queue_id,
        notes=" ".join(_SYMBOL.findall(tail)),
    )
    if action in _REPLIES:
        forced = _FORCED.match(tail, max(0, tail.rfind(", forced: ")))
        event = event._replace(
            kind="content",
            connection=(session and session.connection) or queue_id,
            reply=forced[1] if forced else _REPLIES[action],
            temporary=action != "reject",
            is_classic=action == "reject",
            echoes=(event.sender or "", *recipients),
        )
    elif action in _TAGGING and not is_loopback(event.client):
        return [event, event._replace(kind="tagged", recipients=(), queue_id="")]
    return [event]


def _from_json(record: Mapping[str, Any]) -> str | None:
    try:
        return (
            "{ts:.6f} #{pid}({worker_type}) <{id}>; {module}; {function}: {message}"
        ).format_map(record)
    except (KeyError, TypeError, ValueError, OverflowError):
        return None


PROGRAM = Program(
    "rspamd",
    "rspamd.*",
    parse,
    marks=("reject): [",),
    accepted_marks=tuple(f"({action}): [" for action in _TAGGING),
    rejection=regex(r"(?:\S++ ){0,3}rspamd_task_write_log: .*\(reject\): \["),
    opening=regex(r"#|\(\w+\) <\w+>; "),
    from_json=_from_json,
    is_filter=True,
)
