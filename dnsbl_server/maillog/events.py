"""What a program's line says, before anyone decides whether it is an offence."""

from typing import Literal, NamedTuple
from zlib import crc32

QUOTED = r'"(?>(?:[^"\\]|\\.)*)"'
IP = r"[0-9A-Fa-f:.]{2,45}+(?:%[\w.-]++)?"

# Why a line that looks like a rejection was lost.
SKIP_REASONS = {
    "unreadable": "looks like a rejection, but could not be read",
    "stamp": "looks like a rejection, but its time stamp or header could not be read",
    "user": "looks like a rejection, but was logged by a user who is not believed",
}

Kind = Literal[
    "reject",  # of a connection, sender or recipient, by the server itself
    "content",  # by a milter or content filter
    "sasl",  # a failed login
    "accepted",  # the server has queued a message
    "tagged",  # a filter calls an accepted message spam
    "recipient",  # nothing but whom the client wrote to
    "amend",  # the sender or the login of a connection, which its earlier lines did not give
    "note",  # nothing to report; `reply` says why
]


class Line(NamedTuple):
    text: str
    time: int
    label: int | None  # a number for its stamp; None if that cannot be read
    host: str
    tag: str  # empty in a program's own file
    pid: str
    message: str


class LogEvent(NamedTuple):
    kind: Kind
    client: str
    name: str = ""  # the client's, if the server has confirmed it by a forward lookup
    sender: str | None = None
    connection: str = ""  # the same for all the events of one connection or message
    authenticated: bool = False
    reply: str = ""
    temporary: bool = False
    recipients: tuple[str, ...] = ()
    echoes: tuple[str, ...] = ()  # what the client chose, which the reply may quote
    is_classic: bool = True  # False for the kinds of line that only a category can make count
    queue_id: str = ""  # of a message that another log may tell of too
    category: str = ""  # if the kind of line settles it, whatever the reply
    fallback: str = ""  # the category if no rule knows the reply
    by_list: bool = False  # refused because of a blocklist that the line does not name
    notes: str = ""  # more text in which a list may be named
    line: str | None = None  # if the event is that of an earlier line


def passed_over(reason: str) -> list[LogEvent]:
    """What a parser returns for a line that it knows, and that gives nothing to report."""
    return [LogEvent("note", "", reply=reason)]


REMEMBERED = passed_over("kept for a later line")
UNREADABLE = passed_over(SKIP_REASONS["unreadable"])


def verdict(category: str, client: str, connection: str, name: str = "") -> LogEvent:
    """A refusal whose line has no reply, because the kind of line says it all."""
    return LogEvent("reject", client, name, None, connection, is_classic=False, category=category)


# A message's number is a hash of its queue id, with this bit set if a filter logged the line.
FROM_FILTER = 1


def message_number(queue_id: str, by_filter: bool) -> int:
    return crc32(queue_id.encode()) << 1 | (FROM_FILTER if by_filter else 0)


def counterpart(message: int) -> int:
    """The same message's number in the other log: the filter's, or the mail server's."""
    return message ^ FROM_FILTER
