"""The time stamps of log lines. One without an offset is in this machine's time zone."""

# ruff: noqa: RUF001

import time
from datetime import datetime
from functools import lru_cache

from dnsbl_server.times import HOUR, MINUTE

# `Dec 20 01:38:32`, as syslog and journalctl write it; RFC 3339 and its looser relatives, which
# journalctl, Exim and rspamd write; and journalctl's short-unix.
_MONTH = r"(?:[A-Z][a-z]{2}|[^\W\d_][^\s\d:]{1,11}|[ 1]?[0-9][月월])"
_CLOCK = r"[0-9]{2}:[0-9]{2}:[0-9]{2}"
STAMP = (
    rf"(?:{_MONTH} ++[0-9]?[0-9] {_CLOCK}(?:\.[0-9]+)?"
    rf"|(?:[^\W\d_]{{2,4}}\.? )?[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}[T ]{_CLOCK}(?:[.,][0-9]+)?"
    r"(?:Z| ?[+-][0-9]{2}:?[0-9]{2}| [A-Z]{3,4}(?= [^ ]+ [^ ]+\]: ))?"
    r"|[0-9]{10}\.[0-9]+)"
)
# A stamp without a year may be this far ahead (a wrong time zone) before it is last year's.
FUTURE_SLACK = 26 * HOUR
_DISORDER = 5 * MINUTE
# journalctl and some syslog daemons name the month in the machine's language.
_MONTH_NAMES = (
    "jan jän janv ene gen ian tammi sty led oca янв січ",
    "feb févr fév fev febr helmi lut úno şub фев лют",
    "mar mär mrz mars mrt márc maalis bře мар бер",
    "apr avril avr abr april ápr huhti kwi dub nis апр кві",
    "may mai mag mei maj máj touko kvě мая май тра",
    "jun juin giu juni jún iun kesä cze čen haz июн чер",
    "jul juil lug juli júl iul heinä lip čec tem июл лип",
    "aug août ago elo sie srp ağu авг сер",
    "sep sept set szept syys wrz zář eyl сен вер",
    "oct okt ott out loka paź říj eki окт жов",
    "nov marras lis kas ноя лис",
    "dec dez déc dic des joulu gru pro ara дек гру",
)  # fmt: skip
_MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in (*names.split(), f"{number}月", f"{number}월")
    # The second is what becomes of a name in a Latin-1 log.
    for spelling in (name, name.encode("latin-1", "replace").decode(errors="replace"))
}


class StampReader:
    """Reads the stamps of one log, in order: the order says which of a repeated hour is meant."""

    def __init__(self) -> None:
        self._previous = 0
        self._last: tuple[str, int, tuple[int, int] | None] = ("", 0, None)

    def read(self, stamp: str, now: int) -> tuple[int, int] | None:
        """The time, and a number for the stamp that does not depend on when it is read."""
        last_stamp, last_now, answer = self._last
        if stamp != last_stamp or now != last_now:
            self._last = stamp, now, (answer := self._read(stamp, now))
        return answer

    def _read(self, stamp: str, now: int) -> tuple[int, int] | None:
        if stamp == "-":  # RFC 5424's way to give none
            return now, 0
        try:
            minute, second = _split_seconds(stamp)
            instant, later, label = _minute(minute, now // HOUR)
        except (ValueError, KeyError, OverflowError, OSError):
            return None
        if second > 60:
            return None
        instant, later = instant + second, later + second
        if later != instant and later <= now + _DISORDER:
            has_gone_back = instant + _DISORDER < self._previous <= later + _DISORDER
            if has_gone_back or now - later < _DISORDER:
                instant = later
        self._previous = instant
        return instant, label + second


def _split_seconds(stamp: str) -> tuple[str, int]:
    """A log has many stamps in each minute, and working one out is slow."""
    start = stamp.find(":") + 4
    if start < 4:
        seconds = int(stamp[:10])
        return str(seconds - seconds % 60), seconds % 60
    zone = stamp[start + 2 :].lstrip(".,0123456789")
    return f"{stamp[:start]}00{zone}", int(stamp[start : start + 2])


@lru_cache(maxsize=4096)
def _minute(stamp: str, hour: int) -> tuple[int, int, int]:
    """The earliest and the latest instant that the stamp can mean, and its number."""
    if stamp.isdigit():
        early = late = int(stamp)
    else:
        moment = _dated(stamp) if "-" in stamp else _undated(stamp, (hour + 1) * HOUR)
        early, late = sorted(int(moment.replace(fold=fold).timestamp()) for fold in (0, 1))
    if early <= 0:
        raise ValueError
    utc = time.gmtime(early)
    return (
        early,
        late,
        (((utc.tm_mon * 32 + utc.tm_mday) * 24 + utc.tm_hour) * 60 + utc.tm_min) * 61,
    )


def _dated(stamp: str) -> datetime:
    stamp = stamp.partition(" ")[2] if stamp[0].isalpha() else stamp
    zone = stamp[19:].strip()
    if zone.isalpha():
        zone = "Z" if zone in ("Z", "UTC", "GMT") else ""
    return datetime.fromisoformat(stamp[:19] + zone)


def _undated(stamp: str, now: int) -> datetime:
    """The latest year in which that date exists and is not ahead."""
    name, day, clock = stamp.split()
    month, this_year = _MONTHS[name.lower().removesuffix(".")], time.localtime(now).tm_year
    for year in range(this_year + 1, this_year - 9, -1):
        try:
            moment = datetime(year, month, int(day), int(clock[:2]), int(clock[3:5]))
        except ValueError:
            continue
        if moment.timestamp() <= now + FUTURE_SLACK:
            return moment
    raise ValueError
