"""Durations and instants as people write them. Both are whole seconds; instants are Unix time."""

import re
import time
from datetime import datetime
from functools import lru_cache

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.text import quoted

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
MAX_DURATION = 100 * 365 * DAY
# The end of year 9999: bans add up, and RFC 3339 cannot write anything later.
LAST_INSTANT = 253_402_300_799

_SECONDS = [f"{second:02}Z" for second in range(MINUTE)]
_UNITS = {"w": WEEK, "d": DAY, "h": HOUR, "m": MINUTE, "s": 1}
_PART = re.compile(r"([0-9]{1,12})\s*([wdhms])\s*")


def parse_duration(text: str) -> int:
    """Seconds in `90`, `15m`, `2d` or `1h30m`."""
    if "M" in text and not _PART.sub("", text.strip().lower()):
        raise InvalidValueError(f"{quoted(text)}: write m for minutes, and 30d for a month")
    spelling = text.strip().lower()
    if spelling.isdigit():
        spelling += "s"
    if not spelling or _PART.sub("", spelling):
        raise InvalidValueError(f"{quoted(text)} is not a duration such as 90s, 15m, 6h, 2d or 1w")
    seconds = sum(int(count) * _UNITS[unit] for count, unit in _PART.findall(spelling))
    if seconds > MAX_DURATION:
        raise InvalidValueError(f"{quoted(text)} is more than 100 years")
    return seconds


def format_duration(seconds: int) -> str:
    """The two largest units, in words: `1 day 6 hours`."""
    parts = []
    for name, size in (("day", DAY), ("hour", HOUR), ("minute", MINUTE), ("second", 1)):
        count, seconds = divmod(seconds, size)
        if count:
            parts.append(f"{count} {name}{'' if count == 1 else 's'}")
    return " ".join(parts[:2]) or "0 seconds"


def parse_instant(text: str, now: int) -> int:
    """An ISO 8601 date or time (local unless it has an offset), `now`, or `2h` for 2 hours ago."""
    if text.strip().lower() == "now":
        return now
    try:
        return int(datetime.fromisoformat(text.strip()).timestamp())
    except (ValueError, OverflowError):
        pass
    try:
        return now - parse_duration(text)
    except InvalidValueError:
        raise InvalidValueError(
            f"{quoted(text)} is not a time such as 2026-01-31, 2026-01-31T08:00:00Z or 2h (ago)"
        ) from None


def format_instant(instant: int) -> str:
    """RFC 3339, in UTC."""
    if instant > LAST_INSTANT:
        instant = LAST_INSTANT
    return _format_minute(instant // MINUTE) + _SECONDS[instant % MINUTE]


@lru_cache(maxsize=16384)  # a long list has millions of instants, and strftime is slow
def _format_minute(minute: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:", time.gmtime(minute * MINUTE))


def format_expiry(expires: int | None) -> str:
    return "permanent" if expires is None else format_instant(expires)


def term(expires: int | None) -> str:
    """Follows "listed" or "allowed" in a sentence."""
    return "permanently" if expires is None else f"until {format_instant(expires)}"
