"""What earlier lines of one log said, for the lines that do not repeat it.

Everything here is bounded, and the oldest goes first. The newest part is saved with the log's
position, so that a restart in the middle of a message loses nothing.
"""

import json
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any, TypeVar

from dnsbl_server.maillog.events import REMEMBERED, Kind, Line, LogEvent
from dnsbl_server.times import DAY, MINUTE

MAX_REMEMBERED = 2000
MAX_SAVED = 250
MAX_WAITING_LINES = 100
MAX_HOSTS = 64
MAX_SENDER = 255
# Where a log does not show a connection's end, it is taken to last this long.
CONNECTION_SECONDS = 5 * MINUTE

T = TypeVar("T")


@dataclass(slots=True)
class Session:
    """One message on its way in: who sent it, and what has become of it."""

    client: str
    time: int
    queue_id: str = ""
    name: str = ""
    authenticated: bool = False
    sender: str | None = None
    connection: str = ""  # if it differs from the queue id
    is_accepted: bool = False
    is_closed: bool = False  # refused, or not the client's own: never to be reported as accepted
    is_spam: bool | None = None  # None until a filter has spoken

    def event(self, kind: Kind) -> LogEvent:
        return LogEvent(
            kind, self.client, self.name, self.sender, self.queue_id, self.authenticated
        )

    def accept(self, recipients: tuple[str, ...] = ()) -> list[LogEvent]:
        """Reports the message once, however often it is retried, with a verdict that waited."""
        if self.is_accepted or self.is_closed or is_loopback(self.client):
            return []
        self.is_accepted = True
        event = self.event("accepted")
        if recipients:
            event = event._replace(recipients=recipients)
        return [event, event._replace(kind="tagged")] if self.is_spam else [event]

    def tag(self) -> list[LogEvent]:
        """A milter speaks before the message is queued; its verdict then waits for `accept`."""
        was_spam, self.is_spam = self.is_spam, True
        return [self.event("tagged")] if self.is_accepted and not was_spam else REMEMBERED


_as_row = attrgetter(*(field.name for field in fields(Session)))


def is_loopback(client: str) -> bool:
    return client.startswith(("127.", "::ffff:127.")) or client in ("::1", "0:0:0:0:0:0:0:1")


class Sessions:
    def __init__(self, saved: str = "") -> None:
        self._sessions: dict[str, Session] = {}
        self._notes: dict[str, tuple[int, str]] = {}
        # Lines whose client is yet to be named, each whole, and what follows its queue id.
        self._waiting: dict[str, tuple[int, list[tuple[str, str]]]] = {}
        self._hosts: dict[str, None] = {}
        # The start of a line that a container runtime has split, by stream.
        self.pieces: dict[str, str] = {}
        self._connections = 0
        self.latest = 0  # the time of the newest line
        if saved:
            self._load(json.loads(saved))

    def open(self, line: Line, key: str, session: Session) -> Session:
        """`key` is a queue id, or anything else that later lines of that host repeat."""
        _put(self._sessions, f"{line.host} {key}", session)
        if line.host not in self._hosts:
            _put(self._hosts, line.host, None, MAX_HOSTS)
        return session

    def get(self, line: Line, key: str) -> Session | None:
        return self._sessions.get(f"{line.host} {key}")

    def find(self, key: str, client: str = "") -> Session | None:
        """For a filter, which may log under another host name than its mail server."""
        found = [
            session
            for host in self._hosts
            if (session := self._sessions.get(f"{host} {key}"))
            and (not client or _same_address(client, session.client))
        ]
        return found[0] if len(found) == 1 else None

    def note(self, line: Line, key: str, text: str) -> None:
        _put(self._notes, key, (line.time, text))

    def recall(self, line: Line, key: str, within: int = CONNECTION_SECONDS) -> str:
        time, text = self._notes.get(key) or (0, "")
        return text if -within <= line.time - time <= within else ""

    def forget(self, key: str) -> str:
        return self._notes.pop(key, (0, ""))[1]

    def connection(self, line: Line, key: str) -> str:
        """A name for the connection that `key`, such as a process and its client, has now."""
        if not (name := self.recall(line, key)):
            self._connections += 1
            self.note(line, key, name := f"{key} {line.time} {self._connections}")
        return name

    def name_message(self, line: Line, message_id: str, session: Session) -> None:
        """Lets a filter that logs only the Message-ID find the session.

        The sender chooses the id. While two clients' messages with one id await a verdict, it
        leads to neither.
        """
        if session.is_closed or is_loopback(session.client):
            return
        key = f"<{message_id[:MAX_SENDER]}>"
        other = self.find_message(line, message_id)
        is_disputed = other and other.is_spam is None and other.client != session.client
        if is_disputed or self.recall(line, key) == "?":
            self.note(line, key, "?")
        elif self.recall(line, key) == "spam":  # the filter was asked before the server logged
            session.is_spam = True
            self.forget(key)
        else:
            self.note(line, key, f"{line.host} {session.queue_id}")

    def find_message(self, line: Line, message_id: str) -> Session | None:
        return self._sessions.get(self.recall(line, f"<{message_id[:MAX_SENDER]}>"))

    def expect_spam(self, line: Line, message_id: str) -> None:
        """A verdict on a message that the server has not logged yet."""
        if not self.recall(line, key := f"<{message_id[:MAX_SENDER]}>"):
            self.note(line, key, "spam")

    def hold(self, line: Line, key: str, text: str) -> None:
        _, lines = self._waiting.get(key := f"{line.host} {key}") or (0, [])
        if len(lines) < MAX_WAITING_LINES:
            _put(self._waiting, key, (line.time, [*lines, (line.text, text)]), MAX_REMEMBERED // 4)

    def release(self, line: Line, key: str) -> list[tuple[str, str]]:
        return self._waiting.pop(f"{line.host} {key}", (0, []))[1]

    def save(self) -> str:
        """Leaves out what is a day older than the log's newest line: it is personal data."""
        oldest = self.latest - DAY
        state = {
            "sessions": {k: _as_row(s) for k, s in _newest(self._sessions) if s.time >= oldest},
            "notes": {k: note for k, note in _newest(self._notes) if note[0] >= oldest},
            "waiting": {k: held for k, held in _newest(self._waiting) if held[0] >= oldest},
            "pieces": self.pieces,
        }
        return json.dumps(state) if any(state.values()) else ""

    def _load(self, state: Any) -> None:
        if isinstance(state, list):  # as a database of schema version 1 has it
            clients, waiting = state
            for key, text in clients.items():
                client, has_sender, sender = text.partition(" ")
                self._sessions[key] = Session(
                    client, 0, key.partition(" ")[2], sender=sender if has_sender else None
                )
            self._waiting = {k: (0, held) for k, held in waiting.items()}
        else:
            self._sessions = {key: Session(*row) for key, row in state["sessions"].items()}
            self._notes = {key: (time, text) for key, (time, text) in state["notes"].items()}
            self._waiting = {key: (time, held) for key, (time, held) in state["waiting"].items()}
            self.pieces = state["pieces"]
        self._hosts = dict.fromkeys(key.partition(" ")[0] for key in self._sessions)


def _put(table: dict[str, T], key: str, value: T, limit: int = MAX_REMEMBERED) -> None:
    """Keeps the table in order of last use, with between `limit` and twice as many entries."""
    table.pop(key, None)
    table[key] = value
    if len(table) > 2 * limit:
        for old in list(table)[:-limit]:
            del table[old]


def _newest(table: dict[str, T]) -> list[tuple[str, T]]:
    return list(table.items())[-MAX_SAVED:]


def _same_address(one: str, other: str) -> bool:
    """Sendmail writes IPv6 addresses in full."""
    return one == other or (":" in one and _groups(one) == _groups(other))


def _groups(address: str) -> list[str]:
    return [group for group in address.lower().split(":") if group.strip("0")]
