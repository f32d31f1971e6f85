"""What a mail server's line says, before anyone decides whether it is an offence."""

import json
import re
import zlib
from collections.abc import Callable
from typing import Literal, NamedTuple

MAX_REMEMBERED = 1000
MAX_WAITING_LINES = 100

QUOTED = r'"(?:[^"\\]|\\.)*+"'
IP = r"[0-9A-Fa-f:.]{2,45}+(?:%[\w.-]++)?"

Kind = Literal[
    "reject",  # of a connection, sender or recipient, by the server itself
    "content",  # by a milter or content filter
    "sasl",
    "recipient",  # nothing but whom the client wrote to
]


class LogEvent(NamedTuple):
    kind: Kind
    client: str
    temporary: bool = False
    reply: str = ""
    recipients: tuple[str, ...] = ()
    echoes: tuple[str, ...] = ()  # what the client chose, which the reply may quote
    queue_id: str = ""  # of a message that another log may tell of too
    by_list: bool = False  # refused because of a blocklist that the line does not name
    notes: str = ""  # more text in which a list may be named
    line: str | None = None  # if the event is that of an earlier line


class Sessions:
    """What earlier lines said about each queue id. Old ids are forgotten."""

    def __init__(self, saved: str = "") -> None:
        clients, waiting = json.loads(saved) if saved else ({}, {})
        self.clients: dict[str, str] = clients
        # Lines whose client is yet to be named: each whole, and what follows its queue id.
        self.waiting: dict[str, list[tuple[str, str]]] = waiting

    def save(self) -> str:
        return json.dumps([self.clients, self.waiting]) if self.clients or self.waiting else ""

    def remember(self, key: str, client: str) -> None:
        self.clients[key] = client
        if len(self.clients) > 2 * MAX_REMEMBERED:
            self.clients = dict(list(self.clients.items())[-MAX_REMEMBERED:])

    def hold(self, key: str, line: str, text: str) -> None:
        lines = self.waiting.setdefault(key, [])
        if len(lines) < MAX_WAITING_LINES:
            lines.append((line, text))
        if len(self.waiting) > MAX_REMEMBERED:
            del self.waiting[next(iter(self.waiting))]


class Line(NamedTuple):
    text: str
    stamp: str
    host: str
    program: str
    message: str


class Program(NamedTuple):
    """What a parser declares about the program whose log it reads."""

    name: str
    tags: str  # a regular expression for its syslog tags
    parse: Callable[[Line, Sessions], list[LogEvent]]
    # A line reaches `parse` only if it holds one of these words.
    marks: tuple[str, ...]
    login_marks: tuple[str, ...] = ()  # the same, for the setting `sasl`
    opening: re.Pattern[str] | None = None  # how lines begin in its own files, which have no tag
    is_filter: bool = False  # it judges messages that a mail server logs too


# A message's number is a hash of its queue id, with this bit set if a filter logged the line.
FROM_FILTER = 1


def message_number(queue_id: str, program: Program) -> int:
    return zlib.crc32(queue_id.encode()) << 1 | (FROM_FILTER if program.is_filter else 0)


def counterpart(message: int) -> int:
    """The same message's number in the other log: the filter's, or the mail server's."""
    return message ^ FROM_FILTER
