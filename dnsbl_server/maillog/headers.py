"""Takes the stamp, host and tag off a line, and whatever a container has put in front of them.

Wrappers are taken off only from the very start of a line, each at most once and in this order:
compose's `name | `, then the runtime's stamp or the syslog header of Docker's logging driver.
Exactly one blank after each goes with it. What is left must not start with a blank, as the
sender's folded headers do in Exim's reject log. So no text that a sender chose becomes a line.
"""

import json
import re
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

from dnsbl_server.maillog import programs
from dnsbl_server.maillog.programs import Program
from dnsbl_server.maillog.regex import regex
from dnsbl_server.maillog.stamps import STAMP
from dnsbl_server.tuples import make

# No mail server writes a longer line.
MAX_LINE_CHARACTERS = 16 * 1024
RFC_3339 = r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:]{8}(?:\.[0-9]++)?(?:Z|[+-][0-9]{2}:[0-9]{2})"

_HEADER = regex(
    rf"\ufeff?(?:<[0-9]{{1,3}}>)?(?:"
    # RFC 5424: version, stamp, host, program, process, message id, structured data.
    rf"1 ({STAMP}|-) (\S++) (\S++) (\S++) \S++"
    r' (?:-|(?>(?:\[(?>(?:[^"\]]|"(?>(?:[^"\\]|\\.)*)")*)\])+)) +'
    # Syslog files and RFC 3164; BSD's syslogd may add `<mail.info>`, and BusyBox `mail.info`.
    rf"|({STAMP}) +(?:(?:<\w++\.\w++> )?(?:([^ :=\[#]++|[0-9a-f:]+) +)?(?:mail\.[a-z]++ )?"
    r"([\w./@+-]++)(?:\[([0-9]++)\])?: ++"
    # A program's own file has nothing but a stamp, and perhaps a process id.
    r"|(?:\[([0-9]+)\] )?)"
    r")\ufeff?"
)
# What most lines have, for speed. `_HEADER` reads such a line alike.
_COMMON = regex(
    r"([A-Z][a-z]{2} [ 0-9][0-9] [0-9]{2}:[0-9]{2}:[0-9]{2}"
    r"|[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]++)?[+-][0-9]{2}:[0-9]{2})"
    r" ([A-Za-z][A-Za-z0-9-]*+)[A-Za-z0-9.-]*+ ([a-z0-9/-]++)\[([0-9]++)\]: ([!-~].*)",
    re.DOTALL,
)
_OWN_STAMP = regex(rf"{STAMP} (?:\[[0-9]+\] )?")
_COMPOSE = regex(r"\ufeff?[A-Za-z0-9][\w.-]++ ++\| ")
# CRI, or `docker logs -t`. Docker gives nanoseconds; another stamp needs a whole line after it.
_RUNTIME = regex(
    rf"\ufeff?({RFC_3339}) (?:std(?:out|err) F |(?<=\.[0-9]{{9}}Z )|(?={STAMP} |<[0-9]))"
)
# Docker's logging drivers tag a line with the container's id, unless they are given a name.
_CONTAINER_TAG = regex(
    r"[0-9a-f]{12}|[0-9a-f]{64}|docker/.*|(?:[\w.-]*[-_.])?"
    r"(?:postfix|exim4?|(?:open)?smtpd?|mta|mx|mail(?:server|cow|u)?|rspamd|antispam|dovecot|imap)"
    r"[0-9]*(?:[-_.][\w.-]*)?"
)


class Header(NamedTuple):
    program: Program | None
    stamp: str
    host: str
    tag: str
    pid: str
    message: str
    # The wrapper's stamp, if the line has one too. A container's time zone is seldom the host's.
    outer_stamp: str = ""


def split(text: str, containers: Collection[str] = ()) -> Header | None:
    """None if the line has no header that is known. `containers` is the setting."""
    if len(text) > MAX_LINE_CHARACTERS:
        return None
    if (match := _COMMON.match(text)) and (program := _plain_program(match[3])):
        stamp, host, tag, pid, message = match.groups()
        return make(Header, (program, stamp, host, tag, pid, message, ""))
    header = _plain(text)
    if header and header.tag and not (len(header.stamp) == 30 and header.stamp[-1] == "Z"):
        is_known = header.program and "/" in header.tag and not header.tag.startswith("docker/")
        if not is_known and _is_container(header.tag, tuple(containers)):
            return _from_driver(header, text) or header
        return header
    if prefix := _COMPOSE.match(text):
        text = text[prefix.end() :]
        header = _plain(text)
    if runtime := _RUNTIME.match(text):
        return _inside(runtime[1], text[runtime.end() :])
    return header or _from_json(text)


def _plain(text: str) -> Header | None:
    if not (match := _HEADER.match(text)):
        return None
    if match[1]:
        stamp, host, tag, pid = match.group(1, 2, 3, 4)
    else:
        stamp, host, tag, pid = match.group(5, 6, 7, 8)
    message = text[match.end() :]
    if not tag:
        return Header(programs.writer_of(message), stamp, "", "", match[9] or "", message)
    if (program := programs.tagged(tag)) and program.opening:
        if program.from_json and (inner := _from_json(message)):
            message = inner.message
        elif own := _OWN_STAMP.match(message):
            message = message[own.end() :]
    # One host is named in full by some ways of logging, and not by others.
    host = host.partition(".")[0] if host and host[0].isalpha() else host or ""
    return Header(program, stamp, host, tag, pid or "", message)


def _inside(stamp: str, text: str) -> Header | None:
    """What a container wrote at that time: a whole line, or one without a stamp."""
    if inner := _plain(text) or _from_json(text):
        return inner._replace(outer_stamp=stamp)
    if not text or text[0].isspace():
        return Header(None, stamp, "", "", "", "")
    return _plain(f"{stamp} {text}")


def _from_driver(outer: Header, text: str) -> Header | None:
    """The line inside a message from Docker's syslog or journald driver."""
    match = _HEADER.match(text)
    if not match or text[: match.end()].endswith("  "):
        return None
    inner = _inside(outer.stamp, text[match.end() :])
    if not inner or not inner.program:
        return None
    # Under a program's tag, a message without a second tag is that program's own.
    return None if inner.program is outer.program and not inner.tag else inner


def _from_json(text: str) -> Header | None:
    if not text.lstrip("\ufeff").startswith("{"):
        return None
    try:
        record = json.loads(text.lstrip("\ufeff"), strict=False)
    except (ValueError, RecursionError):
        return None
    for program in programs.PROGRAMS:
        if program.from_json and (line := program.from_json(record)):
            header = _plain(line.encode(errors="replace").decode())
            return header if header and header.program is program else None
    return None


@lru_cache(maxsize=256)
def _is_container(tag: str, named: tuple[str, ...]) -> bool:
    return tag.removeprefix("docker/") in named if named else bool(_CONTAINER_TAG.fullmatch(tag))


@lru_cache(maxsize=256)
def _plain_program(tag: str) -> Program | None:
    """The tag's program, if its messages can hold no wrapper, stamp or JSON."""
    program = programs.tagged(tag)
    is_plain = program and not program.opening and "/" in tag and not tag.startswith("docker/")
    return program if is_plain else None
