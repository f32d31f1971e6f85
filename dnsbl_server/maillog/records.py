"""Logs that hold records instead of lines: Docker's json-file, CRI, and `journalctl -o json`.

Each record becomes one line, so that lines keep their numbers. A runtime may split a line into
several records, and a later one then starts in mid-line, perhaps with text that a sender chose.
So the pieces are joined: the last record gives the whole line, and the others give empty ones.
"""

import json
from collections.abc import Collection

from dnsbl_server.maillog import journal
from dnsbl_server.maillog.headers import MAX_LINE_CHARACTERS, RFC_3339
from dnsbl_server.maillog.regex import regex

# A log without these needs no unwrapping here: whole CRI lines are left to `headers`.
MARKS = (b'"log":', b'"MESSAGE"', b" stdout P ", b" stderr P ")
MAX_RECORD_BYTES = 256 * 1024
_STREAMS = ("stdout", "stderr")
_STAMP = regex(RFC_3339)
_CRI = regex(rf"({RFC_3339}) (stdout|stderr) ([PF])(?: |\Z)")


def unwrap(chunk: bytes, pieces: dict[str, str], believed: Collection[int] = ()) -> bytes:
    """`pieces` holds the start of each stream's split line, from one chunk to the next."""
    return b"\n".join(_line_of(record, pieces, believed) for record in chunk.split(b"\n"))


def _line_of(record: bytes, pieces: dict[str, str], believed: Collection[int]) -> bytes:
    text = record.decode(errors="replace").removeprefix("\ufeff")
    if cri := _CRI.match(text):
        stamp, stream, flag = cri.groups()
        return _joined(pieces, stamp, stream, text[cri.end() :].removesuffix("\r"), flag == "F")
    if not text.startswith("{") or len(record) > MAX_RECORD_BYTES:
        return record
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        return record
    if "__REALTIME_TIMESTAMP" in fields:
        return journal.line_of(fields, believed)[:-1]
    log, stamp, stream = fields.get("log"), str(fields.get("time")), fields.get("stream", "stdout")
    if isinstance(log, str) and stream in _STREAMS and _STAMP.fullmatch(stamp):
        return _joined(pieces, stamp, stream, log.replace("\n", " "), log.endswith("\n"))
    return record


def _joined(pieces: dict[str, str], stamp: str, stream: str, text: str, is_last: bool) -> bytes:
    text = pieces.pop(stream, "") + text
    if is_last:
        return f"{stamp} {stream} F {text}".encode(errors="replace")
    # Enough is kept for the whole to be refused as too long.
    pieces[stream] = text[: MAX_LINE_CHARACTERS + 1]
    return b""
