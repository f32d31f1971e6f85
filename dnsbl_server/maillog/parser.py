"""Reads one log, in order: picks the lines that may matter, and reports what each one says."""

import re
from typing import NamedTuple
from zlib import crc32

from dnsbl_server import categories
from dnsbl_server.config import Config
from dnsbl_server.config.access_keys import hide_keys
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.maillog import headers, journal, records
from dnsbl_server.maillog.events import SKIP_REASONS as SKIP_REASONS
from dnsbl_server.maillog.events import Line, LogEvent, message_number
from dnsbl_server.maillog.headers import Header
from dnsbl_server.maillog.judge import Judge, Judgement
from dnsbl_server.maillog.programs import PROGRAMS, Program
from dnsbl_server.maillog.sessions import Sessions
from dnsbl_server.maillog.stamps import STAMP, StampReader
from dnsbl_server.native._marks import lines_with
from dnsbl_server.targets import Network, parse_address
from dnsbl_server.tuples import make

MAX_REPEATS = 1000
# How many of a long run of lines are understood is estimated from this many.
SAMPLED_LINES = 32
# In a run of this many bytes, a program that is in use is sure to have a line.
LONG_RUN = 64 * 1024

_SKIP_KEYS = {words: key for key, words in SKIP_REASONS.items()}
_NO_HEADER = "no time stamp or header in a known format"
_OTHER_PROGRAM = "not from a mail program that is known"
_NO_REJECTION = "not a rejection"
_PIECE = "part of a line that was split"
_NO_SASL = "a failed login, and sasl is off"
_UNTIED = "marked as spam, but no client of this message is known so far"
_OWN_TAG = "marked as spam, but this list had a part in that"

_REPEATED = re.compile(r"message repeated ([0-9]{1,9}) times: \[ ?(.*)\]\Z")
_STAMPED = re.compile(STAMP)
_COLOUR = re.compile(rb"\x1b\[[0-9;]*[mK]")
# One line can report a message as accepted and as tagged; their digests differ by this.
_TAGGED_DIGEST = 0x7A66ED


class Observation(NamedTuple):
    """A rejection, whether or not it counts; or an accepted message, or a verdict on one."""

    client: Network
    time: int  # as logged
    rule: str  # empty if the rule of `classic` and `cautious` does not count it
    line: str
    digest: int  # the same for this line wherever, and however, it is logged
    message: int | None  # stands for the queue id: see `events.message_number`
    category: str = categories.UNKNOWN
    name: str = ""  # the client's forward-confirmed name, in lower case
    sender: str | None = None  # None if it was not logged; empty for the null sender
    recipient: str = ""
    authenticated: bool = False
    connection: int | None = None  # stands for the SMTP connection or the queue id
    cause: str = ""  # the zone for `blocklist`; the server's words for `unknown`
    temporary: bool = False
    excuse: str = ""  # why `rule` is empty, in words


class Skipped(NamedTuple):
    count: int  # type: ignore[assignment]
    example: str


class Parsed(NamedTuple):
    observations: list[Observation]
    lines: int
    understood: int
    last_line: int | None  # its time
    skipped: dict[str, Skipped]  # by the keys of SKIP_REASONS


class Fate(NamedTuple):
    line: str
    program: str  # empty if no parser read it
    observations: list[Observation]
    reason: str  # why there are none


class LogParser:
    """Parses one source, in order."""

    def __init__(self, config: Config, sessions: str = "") -> None:
        settings = config.ingest
        self.sessions = Sessions(sessions)
        self._config = config
        self._judge = Judge(config)
        self._stamps = StampReader()
        self._patterns, self._containers = settings.patterns, settings.containers
        self._believed = settings.journal_users
        self._reads_everything = bool(settings.patterns or settings.traps)
        self._reads_accepted = policy_of(config).learns_senders
        marks = [mark for program in PROGRAMS for mark in program.marks]
        if settings.sasl:
            marks += [mark for program in PROGRAMS for mark in program.login_marks]
        # For each program that needs other programs' lines: its own marks, and those.
        self._borrowers = []
        if self._reads_accepted:
            marks += [mark for program in PROGRAMS for mark in program.accepted_marks]
            self._borrowers = [
                (_encoded(program.accepted_marks), _encoded(program.borrowed_marks))
                for program in PROGRAMS
                if program.borrowed_marks
            ]
        self._marks = _encoded(tuple(dict.fromkeys(marks))) + records.MARKS
        self._clients: dict[str, Network | None] = {}
        # The observations of the chunk in hand, and the places of each connection's rejections.
        self._found: list[Observation] = []
        self._places: dict[str, list[int]] = {}

    def parse(self, chunk: bytes, now: int) -> Parsed:
        """Takes whole lines, each ending in LF."""
        self._found, self._places = [], {}
        chunk, marked, count = self._select(chunk)
        skipped: dict[str, Skipped] = {}
        overrated = reported = 0
        for text in marked.decode(errors="replace").split("\n"):
            program, reason = self._read(text, now)
            if not reason:
                reported += 1
            elif key := _SKIP_KEYS.get(reason):
                before = skipped[key].count if key in skipped else 0
                skipped[key] = Skipped(before + 1, hide_keys(self._config, text.rstrip())[:1000])
                overrated += bool(program) and key == "unreadable"
        understood = max(self._understood(chunk, count, now) - overrated, min(count, reported))
        return Parsed(self._found, count, understood, self._last_time(chunk, now), skipped)

    def explain(self, chunk: bytes, now: int) -> list[Fate]:
        """What `parse` would make of each line. It takes the place of `parse`, and is slower."""
        self._found, self._places = [], {}
        fates = []
        for record in chunk.removesuffix(b"\n").split(b"\n") if chunk else ():
            line, marked, _ = self._select(record + b"\n")
            text, start = line.decode(errors="replace").rstrip(), len(self._found)
            if not text and record.strip(b"\0 \t\r"):
                program, reason = None, _PIECE
            elif marked:
                program, reason = self._read(text, now)
            else:
                header = headers.split(text, self._containers)
                program = header.program if header else None
                reason = _NO_REJECTION if program else _OTHER_PROGRAM if header else _NO_HEADER
            shown = hide_keys(self._config, text or record.decode(errors="replace"))
            fates.append((shown, program.name if program else "", start, len(self._found), reason))
        # Only now, since a later line may have amended an observation.
        return [Fate(text, name, self._found[a:b], reason) for text, name, a, b, reason in fates]

    def _select(self, chunk: bytes) -> tuple[bytes, bytes, int]:
        """The chunk with its records unwrapped, the lines that may matter, and the line count."""
        chunk = _cleaned(chunk)
        marked, count = lines_with(self._marks, chunk)
        if self.sessions.pieces or lines_with(records.MARKS, marked)[0]:
            chunk = _cleaned(records.unwrap(chunk, self.sessions.pieces, self._believed))
            marked, _ = lines_with(self._marks, chunk)
        if self._reads_everything:
            return chunk, chunk, count
        more: tuple[bytes, ...] = ()
        for own, borrowed in self._borrowers:
            if len(chunk) < LONG_RUN or lines_with(own, marked)[0]:
                more += borrowed
        return chunk, lines_with(self._marks + more, chunk)[0] if more else marked, count

    def _read(self, text: str, now: int) -> tuple[Program | None, str]:
        """Adds the line's observations to those found. If it has none, returns why."""
        text = text.rstrip()
        header = headers.split(text, self._containers)
        if header is None:
            return None, _why_headless(text)
        program, line, repeats = header.program, self._line(text, header, now), 1
        if line.message.startswith("message repeated ") and (
            match := _REPEATED.match(line.message)
        ):
            line, repeats = line._replace(message=match[2]), min(int(match[1]), MAX_REPEATS)
        found, reason = self._found, ""
        start = len(found)
        while repeats:
            before, repeats = len(found), repeats - 1
            if program:
                for event in program.parse(line, self.sessions):
                    if event.kind == "note":
                        reason = event.reply
                    else:
                        reason = self._report(event, line, program, now) or reason
            if self._patterns:
                reason = self._match_patterns(line, before) or reason
        if len(found) > start:
            return program, ""
        return program, reason or _why_silent(line, program)

    def _line(self, text: str, header: Header, now: int) -> Line:
        _, stamp, host, tag, pid, message, outer_stamp = header
        when = self._stamps.read(stamp, now)
        if outer_stamp and (outer := self._stamps.read(outer_stamp, now)):
            when = outer[0], (when or outer)[1]
        time, label = when or (now, None)
        self.sessions.latest = time
        return make(Line, (text, time, label, host, tag, pid, message))

    def _report(self, event: LogEvent, line: Line, program: Program, now: int) -> str:
        """Makes the event an observation, or returns why it is none."""
        kind = event.kind
        if kind == "amend":
            self._amend(event)
            return ""
        if kind == "accepted" or kind == "tagged":
            if not self._reads_accepted:
                return ""
            if event.notes and self._judge.names_this_list(event.notes):
                return _OWN_TAG
            if not event.client:  # the filter has given only the Message-ID
                self.sessions.expect_spam(line, event.connection)
                return _UNTIED
            if program.is_filter and (
                session := self.sessions.find(event.connection, event.client)
            ):
                (event,) = session.tag()
                if event.kind == "note":
                    return event.reply
        elif kind == "content" and event.queue_id:
            event = self._with_filters_reason(event, line, program)
        if not (judgement := self._judge.judge(event)):
            return _NO_SASL if kind == "sasl" else _NO_REJECTION
        if event.line and (header := headers.split(event.line, self._containers)):
            line = self._line(event.line, header, now)
        return self._add(event, judgement, line, program.is_filter)

    def _with_filters_reason(self, event: LogEvent, line: Line, program: Program) -> LogEvent:
        """The mail server logs only the reply. The filter's own line shows this list's part."""
        key = f"listed {event.queue_id}"
        if not program.is_filter:
            return event._replace(by_list=True) if self.sessions.recall(line, key) else event
        if self._judge.names_this_list(event.notes):
            self.sessions.note(line, key, "yes")
        return event

    def _add(self, event: LogEvent, judgement: Judgement, line: Line, by_filter: bool) -> str:
        category, rule, cause, excuse = judgement
        if not (client := self._clients.get(event.client) or self._client(event.client)):
            return SKIP_REASONS["unreadable"]
        is_rejection = category != categories.ACCEPTED and category != categories.TAGGED
        if line.label is None:
            return SKIP_REASONS["stamp"] if is_rejection else _NO_HEADER
        digest = line.label << 32 | crc32(f"{line.host} {line.message}".encode())
        if category == categories.TAGGED:
            digest ^= _TAGGED_DIGEST
        recipients, queue_id, connection = event.recipients, event.queue_id, event.connection
        recipient = recipients[0] if recipients else ""
        if rule == "trap":
            recipient = self._judge.trap_in(event)
        if is_rejection and connection:
            self._places.setdefault(connection, []).append(len(self._found))
        fields = (
            client,
            line.time,
            rule,
            hide_keys(self._config, line.text) if self._config.access_keys else line.text,
            digest,
            message_number(queue_id, by_filter) if queue_id else None,
            category,
            event.name.lower(),
            event.sender,
            recipient,
            event.authenticated,
            crc32(connection.encode()) if connection else None,
            cause,
            event.temporary,
            excuse,
        )
        self._found.append(make(Observation, fields))
        return ""

    def _amend(self, event: LogEvent) -> None:
        """Completes the connection's rejections, as far as they are in this chunk."""
        for place in self._places.pop(event.connection, ()):
            old = self._found[place]
            self._found[place] = old._replace(
                sender=event.sender if old.sender is None else old.sender,
                authenticated=old.authenticated or event.authenticated,
            )

    def _match_patterns(self, line: Line, start: int) -> str:
        """An operator's pattern decides on a line that no built-in rule counts."""
        if any(one.rule for one in self._found[start:]):
            return ""
        for rule, pattern in self._patterns.items():
            if (match := pattern.match(line.message)) and match["address"]:
                event = LogEvent("reject", match["address"].removeprefix("IPv6:"))
                reason = self._add(event, Judgement(categories.PATTERN, rule), line, False)
                if not reason and len(self._found) == start + 2:
                    self._merge_last_two()
                return reason
        return ""

    def _merge_last_two(self) -> None:
        """One line is one rejection: the pattern's verdict joins what the parser read of it."""
        read, matched = self._found[-2:]
        is_rejection = read.category in categories.REJECTIONS
        if is_rejection and (read.client, read.digest) == (matched.client, matched.digest):
            category = read.category if read.category == categories.OWN_LIST else matched.category
            self._found[-2:] = [
                read._replace(rule=matched.rule, category=category, cause="", excuse="")
            ]

    def _client(self, text: str) -> Network | None:
        if len(self._clients) > 50_000:
            self._clients.clear()
        try:
            client = self._clients[text] = parse_address(text.partition("%")[0])
        except InvalidValueError:
            return None
        return client

    def _understood(self, chunk: bytes, count: int, now: int) -> int:
        """How many of the lines a known program wrote, with a stamp that can be read."""
        if count <= 8 * SAMPLED_LINES:
            sample = chunk.split(b"\n")[:count]
        else:
            places = range(0, len(chunk), max(1, len(chunk) // SAMPLED_LINES))
            sample = [chunk[chunk.rfind(b"\n", 0, n) + 1 : chunk.find(b"\n", n)] for n in places]
        known, stamps = 0, StampReader()
        for line in sample:
            header = headers.split(line.decode(errors="replace").rstrip(), self._containers)
            if header and header.program:
                known += bool(stamps.read(header.outer_stamp or header.stamp, now))
        return known and count * known // len(sample)

    def _last_time(self, chunk: bytes, now: int) -> int | None:
        text = chunk[chunk.rfind(b"\n", 0, -1) + 1 :].decode(errors="replace").rstrip()
        if not (header := headers.split(text, self._containers)):
            return None
        line = self._line(text, header, now)
        return None if line.label is None else line.time


def _cleaned(chunk: bytes) -> bytes:
    """Without the NULs that a crash can leave, and the colours that compose or grep adds."""
    chunk = chunk.replace(b"\0", b"")
    return _COLOUR.sub(b"", chunk) if b"\x1b" in chunk else chunk


def _encoded(marks: tuple[str, ...]) -> tuple[bytes, ...]:
    return tuple(mark.encode() for mark in marks)


def _holds_a_rejection(text: str) -> bool:
    start = text[: headers.MAX_LINE_CHARACTERS // 16]
    return any(program.rejection and program.rejection.search(start) for program in PROGRAMS)


def _why_headless(text: str) -> str:
    if not _holds_a_rejection(text):
        return _NO_HEADER
    if len(text) > headers.MAX_LINE_CHARACTERS:
        return SKIP_REASONS["unreadable"]
    return SKIP_REASONS["user" if journal.DISBELIEVED.match(text) else "stamp"]


def _why_silent(line: Line, program: Program | None) -> str:
    """Why a line with a header gave no event."""
    message = line.message
    if program and not _STAMPED.match(message):
        is_lost = bool(program.rejection and program.rejection.match(message))
    elif line.tag and not _STAMPED.match(message):  # another program may quote a rejection
        is_lost = any(one.rejection and one.rejection.match(message) for one in PROGRAMS)
    else:  # a header of an unknown form, or a container that is not believed
        is_lost = _holds_a_rejection(message)
    return SKIP_REASONS["unreadable"] if is_lost else _NO_REJECTION if program else _OTHER_PROGRAM
