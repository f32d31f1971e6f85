"""Finds the offences in a log: splits each line's header off, and hands it to its mail server."""

import re
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.maillog import programs
from dnsbl_server.maillog.events import Line, Sessions, message_number
from dnsbl_server.maillog.judge import Judge
from dnsbl_server.maillog.stamps import STAMP, StampReader
from dnsbl_server.targets import Network, parse_address

# No mail server writes a longer line.
MAX_LINE_CHARACTERS = 16 * 1024
MAX_REPEATS = 1000
# How many of a long run of lines are understood is estimated from this many.
SAMPLED_LINES = 32

_PROGRAM = r"[\w./@+-]++"
# A line never starts with a blank: Exim's reject log holds the sender's folded headers.
_HEADER = re.compile(
    rf"\ufeff?(?:<[0-9]{{1,3}}>)?(?:"
    # RFC 5424: version, stamp, host, program, process, message id, structured data.
    rf'1 ({STAMP}|-) (\S++) (\S++) \S++ \S++ (?:-|(?:\[(?:[^"\]]|"(?:[^"\\]|\\.)*+")*+\])++) +'
    # Syslog files and RFC 3164. Exim and rspamd write their own files, with nothing but a stamp.
    rf"|({STAMP}) +(?:(?:([^ :=\[#]++|[0-9a-f:]+) +)?(?:mail\.[a-z]++ )?({_PROGRAM})"
    r"(?:\[[0-9]++\])?: ++|(?:\[[0-9]+\] )?)"
    r")\ufeff?"
)
_REPEATED = re.compile(r"message repeated ([0-9]{1,9}) times: \[ ?(.*)\]\Z")
_OWN_STAMP = re.compile(rf"{STAMP} (?:\[[0-9]+\] )?")


class Offence(NamedTuple):
    client: Network
    time: int  # as logged
    rule: str
    line: str
    digest: int  # the same for this line wherever, and however, it is logged
    message: int | None  # stands for the queue id: see `events.message_number`


class Parsed(NamedTuple):
    offences: list[Offence]
    lines: int
    understood: int
    last_line: int | None  # its time


class LogParser:
    """Parses one source, in order."""

    def __init__(self, config: Config, sessions: str = "") -> None:
        self.sessions = Sessions(sessions)
        self._judge = Judge(config)
        self._stamps = StampReader()
        self._patterns = config.ingest.patterns
        self._reads_everything = bool(config.ingest.patterns or config.ingest.traps)
        self._marks = {
            mark
            for program in programs.PROGRAMS
            for mark in program.marks + (program.login_marks if config.ingest.sasl else ())
        }

    def parse(self, chunk: bytes, now: int) -> Parsed:
        """Takes whole lines, each ending in LF. A crash or a truncation can leave NULs in a log."""
        text = "\n" + chunk.replace(b"\0", b"").decode(errors="replace")
        lines = text.split("\n") if self._reads_everything else _lines_with(self._marks, text)
        offences = [offence for line in lines for offence in self._offences(line, now)]
        last = _split(text[text.rfind("\n", 0, -1) + 1 : -1])
        stamp = last and self._stamps.read(last.stamp, now)
        count = chunk.count(b"\n")
        understood = max(_understood(text, count), min(count, len(offences)))
        return Parsed(offences, count, understood, stamp[0] if stamp else None)

    def _offences(self, text: str, now: int) -> list[Offence]:
        line, repeats = _split(text), 1
        if line is None:
            return []
        if line.message.startswith("message repeated ") and (
            match := _REPEATED.match(line.message)
        ):
            line, repeats = line._replace(message=match[2]), min(int(match[1]), MAX_REPEATS)
        program = programs.tagged(line.program)
        found = [
            (rule, event.client, event.queue_id, (event.line and _split(event.line)) or line)
            for event in (program.parse(line, self.sessions) if program else ())
            if (rule := self._judge.rule_for(event))
        ]
        if not found and self._patterns:
            found = [(rule, client, "", line) for rule, client in self._matches(line.message)]
        offences = []
        for rule, written, queue_id, (whole, stamp, host, _, message) in found:
            client, when = _client(written), self._stamps.read(stamp, now)
            if client and when:
                digest = when[1] << 32 | zlib.crc32(f"{host} {message}".encode())
                about = message_number(queue_id, program) if program and queue_id else None
                offences.append(Offence(client, when[0], rule, whole, digest, about))
        return offences * repeats

    def _matches(self, message: str) -> Iterator[tuple[str, str]]:
        for rule, pattern in self._patterns.items():
            if (match := pattern.match(message)) and match["address"]:
                yield rule, match["address"].removeprefix("IPv6:")
                return


def _split(text: str) -> Line | None:
    text = text.rstrip()
    if len(text) > MAX_LINE_CHARACTERS or not (header := _HEADER.match(text)):
        return None
    stamp, host, program = header.group(1, 2, 3) if header[1] else header.group(4, 5, 6)
    message = text[header.end() :]
    if not program:
        writer = programs.writer_of(message)
        program = writer.name if writer else ""
    elif (
        (writer := programs.tagged(program))
        and writer.opening
        and (match := _OWN_STAMP.match(message))
    ):
        message = message[match.end() :]
    # One host is named in full by some ways of logging, and not by others.
    host = host.partition(".")[0] if host and host[0].isalpha() else host or ""
    return Line(text, stamp, host, program, message)


def _understood(text: str, count: int) -> int:
    """How many of the lines a known mail server wrote."""
    if count <= 8 * SAMPLED_LINES:
        sample = text.split("\n")[1:-1]
    else:
        places = range(1, len(text), len(text) // SAMPLED_LINES)
        sample = [text[text.rfind("\n", 0, n) + 1 : text.find("\n", n)] for n in places]
    known = sum(bool(line and programs.tagged(line.program)) for line in map(_split, sample))
    return known and count * known // len(sample)


def _lines_with(marks: set[str], text: str) -> list[str]:
    """Most lines are of no interest, and a search for a word passes them quickly."""
    ends: dict[int, int] = {}
    find, rfind = text.find, text.rfind
    for mark in marks:
        end = 0
        while (position := find(mark, end)) >= 0:
            end = find("\n", position)
            end = ends[rfind("\n", 0, position) + 1] = len(text) if end < 0 else end
    return [text[start : ends[start]] for start in sorted(ends)]


def _client(text: str) -> Network | None:
    try:
        return parse_address(text.partition("%")[0])
    except InvalidValueError:
        return None
