"""spamd's verdict on a message.

    spamd: result: Y 15 - RULE,RULE scantime=0.2,size=300,...,mid=<message id>,autolearn=no

The line names no client. The Message-ID ties it to a message in the mail server's lines, so both
must be in one log.
"""

from dnsbl_server.maillog.events import Line, LogEvent, passed_over
from dnsbl_server.maillog.programs import Program
from dnsbl_server.maillog.regex import regex
from dnsbl_server.maillog.sessions import Sessions

_RESULT = regex(
    r"(?:info: )?spamd: result: ([Y.]) +-?[0-9]++ - (\S*+) +scantime=.*?,rport=[^,]*+,mid=<(.*?)>,"
)


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    if not (match := _RESULT.match(line.message)):
        return []
    verdict, rules, message_id = match.groups()
    if not (session := sessions.find_message(line, message_id)):
        return (
            [LogEvent("tagged", "", connection=message_id, notes=rules)] if verdict == "Y" else []
        )
    if verdict == "Y":
        return [session.event("tagged")._replace(notes=rules)]
    session.is_spam = session.is_spam or False
    return passed_over("not spam")


PROGRAM = Program(
    "SpamAssassin",
    "spamd(?:child)?",
    parse,
    marks=(),
    accepted_marks=("spamd: result: ",),
    borrowed_marks=(": message-id=",),
    opening=regex("(?:info|warn): (?:spamd|prefork): "),
    is_filter=True,
)
