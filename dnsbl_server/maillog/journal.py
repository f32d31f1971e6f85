"""An entry of the systemd journal, as `journalctl -o json` gives it, as a log line."""

import os
import re
from collections.abc import Collection, Mapping
from typing import Any

from dnsbl_server.config.maillog import MaillogSettings
from dnsbl_server.maillog.regex import regex

FIRST_USER_ID = 1000
FIELDS = (
    "MESSAGE,SYSLOG_IDENTIFIER,SYSLOG_PID,_PID,_UID,_HOSTNAME,"
    "CONTAINER_NAME,CONTAINER_PARTIAL_ID,CONTAINER_PARTIAL_MESSAGE"
)
# In front of a line that is not believed. No header starts so, and the parser counts it.
DISBELIEVED = regex(r"uid=[0-9]+ ")
# Programs that may log to their standard output, which has no facility.
_IDENTIFIERS = ("rspamd", "exim")


def matches(settings: MaillogSettings) -> list[str]:
    """The arguments with which journalctl gives the entries that may matter."""
    arguments = ["SYSLOG_FACILITY=2", "+", *(f"SYSLOG_IDENTIFIER={name}" for name in _IDENTIFIERS)]
    if settings.containers:
        arguments += ["+", *(f"CONTAINER_NAME={name}" for name in settings.containers)]
    return arguments


def line_of(entry: Mapping[str, Any], believed: Collection[int] = ()) -> bytes:
    """One whole line, or nothing for an entry that holds none.

    Any user can log as `postfix/smtpd`, so only system accounts, our own and those in `believed`
    are believed.
    """
    # Docker splits a line of over 16 KB, and the next piece may start with a sender's text.
    if entry.get("CONTAINER_PARTIAL_ID") or entry.get("CONTAINER_PARTIAL_MESSAGE"):
        return b""
    try:
        text, seconds = _bytes(entry["MESSAGE"]), int(entry["__REALTIME_TIMESTAMP"]) / 1e6
        user = int(entry.get("_UID") or 0)
    except (KeyError, TypeError, ValueError, OverflowError):
        return b""
    container, pid = entry.get("CONTAINER_NAME"), str(entry.get("SYSLOG_PID") or entry.get("_PID"))
    tag = _word(f"docker/{container}" if container else entry.get("SYSLOG_IDENTIFIER") or "-")
    host = _word(entry.get("_HOSTNAME") or "localhost")
    header = f"{seconds:.6f} {host} {tag}[{pid if pid.isdecimal() else 0}]: "
    if user >= FIRST_USER_ID and user != os.getuid() and user not in believed:
        header = f"uid={user} {header}"
    return (header.encode(errors="replace") + text).replace(b"\n", b" ") + b"\n"


def _bytes(value: object) -> bytes:
    """journalctl gives a text with control characters as a list of byte values."""
    if isinstance(value, list):
        return bytes(value)
    if not isinstance(value, str):
        raise TypeError
    return value.encode(errors="replace")


def _word(value: object) -> str:
    return re.sub(r"[^\w./@+:-]", "", str(value)) or "-"
