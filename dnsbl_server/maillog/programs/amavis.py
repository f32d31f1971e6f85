"""amavis's line for each message, in its default template.

    (ID) Blocked SPAM {DiscardedInbound}, [CLIENT]:port [origin] <sender> -> <recipient>,
    Queue-ID: ID, Message-ID: <...>, ...

An address with a port is the one that the mail server passed on with XFORWARD. Any other comes
from a Received header, and is believed only if the mail server's own lines agree.
"""

from dnsbl_server import categories
from dnsbl_server.maillog.events import IP, QUOTED, REMEMBERED, Line, LogEvent, passed_over
from dnsbl_server.maillog.programs import Program
from dnsbl_server.maillog.regex import regex
from dnsbl_server.maillog.sessions import Sessions, is_loopback

_BLOCKED_AS = {
    **dict.fromkeys(("SPAM", "SPAMMY", "INFECTED"), categories.SPAM),
    **dict.fromkeys(("BANNED", "BAD", "UNCHECKED"), categories.POLICY),
    "OVERSIZED": categories.LIMIT,
}
_VERDICT = regex(r"\([0-9-]++\) (Passed|Blocked) ([A-Z]++)[A-Z0-9-]*+")
_ADDRESS = rf'<((?>(?:[^"<>\\]++|{QUOTED})*))>'
_CLIENT = regex(
    rf" \{{[\w,]*+\}},(?: (?!LOCAL )[\w/.-]++)?( LOCAL)? \[({IP})\](:[0-9]++)?"
    rf"(?: \[{IP}\])?(?: [\w/]++)?(?: {_ADDRESS} -> {_ADDRESS})?"
)
_QUEUE_ID = regex(r", Queue-ID: (\w++),")
_MESSAGE_ID = regex(r", Message-ID: <([^<>]*+)>")
_TESTS = regex(r", Tests: \[([^\]]*+)")


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    message = line.message
    if not (verdict := _VERDICT.match(message)):
        return []
    is_blocked, category = verdict[1] == "Blocked", _BLOCKED_AS.get(verdict[2], "")
    if not category or not (is_blocked or category == categories.SPAM):
        return passed_over("not a rejection")
    match = _CLIENT.match(message, verdict.end())
    # The names of banned files come before the client, and are the sender's.
    if not match and len(found := list(_CLIENT.finditer(message))) == 1:
        match = found[0]
    if not match:
        return []
    is_local, client, port, sender, recipient = match.groups("")
    if is_loopback(client):
        return passed_over("mail from this machine")
    queue_id = named[1] if (named := _QUEUE_ID.search(message, match.end())) else ""
    session = sessions.find(queue_id, client)
    if not session and (named := _MESSAGE_ID.search(message, match.end())):
        session = sessions.find_message(line, named[1])
    if session and session.client != client:
        session = None
    if not session and not port:
        return []
    queue_id = session.queue_id if session else queue_id
    tests = _TESTS.search(message, match.end())
    tagged = LogEvent(
        "tagged",
        client,
        session.name if session else "",
        sender if match[4] is not None else None,
        queue_id,
        bool(is_local or (session and session.authenticated)),
        notes=tests[1] if tests else "",
    )
    if not queue_id and (key := sessions.recall(line, f"proxy {client}")):
        # A filter before the queue: Postfix logs a refusal itself.
        return REMEMBERED if is_blocked else [tagged._replace(connection=key)]
    if not is_blocked:
        return [tagged]
    refused = tagged._replace(
        kind="content",
        connection=(session and session.connection) or queue_id,
        recipients=(recipient,) if recipient else (),
        is_classic=False,
        queue_id=queue_id,
        category=category,
    )
    return [tagged, refused] if category == categories.SPAM and queue_id else [refused]


PROGRAM = Program(
    "amavis",
    "(?:.*/)?amavis.*",
    parse,
    marks=(") Blocked ",),
    accepted_marks=(") Passed SPAM", ") Passed INFECTED"),
    borrowed_marks=(": message-id=",),
    rejection=regex(r"\([0-9-]++\) Blocked [A-Z]"),
    is_filter=True,
)
