import time
from datetime import datetime
from pathlib import Path

import pytest

from dnsbl_server.config import Config
from dnsbl_server.maillog import stamps
from dnsbl_server.maillog.parser import LogParser
from tests.support.maillines import reject

MESSAGE = reject("192.0.2.1").split("]: ", 1)[1]
TAG = "mx postfix/smtpd[1]: "


def at(text):
    return int(datetime.fromisoformat(text).timestamp())


@pytest.fixture(autouse=True)
def _in_berlin(monkeypatch):
    def forget():
        time.tzset()
        stamps._minute.cache_clear()

    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    forget()
    yield
    monkeypatch.undo()
    forget()


def offences(headers, now):
    text = "".join(header + MESSAGE for header in headers)
    return LogParser(Config(path=Path())).parse(text.encode(), at(now)).observations


def test_every_format_gives_the_same_time_and_the_same_digest():
    headers = [
        f"Jul  5 12:00:07 {TAG}",
        f"Jul 05 12:00:07 {TAG}",
        f"juil. 05 12:00:07 {TAG}",
        f"lug 05 12:00:07 {TAG}",
        f" 7月 05 12:00:07 {TAG}",
        f"Jul  5 12:00:07 <mail.info> {TAG}",
        f"Jul  5 12:00:07 {TAG.replace('mx', 'mx.example.test')}",
        f"So 2026-07-05 12:00:07 CEST {TAG}",
        f"Jul 05 12:00:07.123456 {TAG}",
        f"<22>Jul  5 12:00:07 {TAG}",
        f"2026-07-05T10:00:07Z {TAG}",
        f"2026-07-05T10:00:07.999999+00:00 {TAG}",
        f"2026-07-05T05:30:07-04:30 {TAG}",
        f"2026-07-05T12:00:07+0200 {TAG}",
        f"2026-07-05 12:00:07 {TAG}",
        f"Sun 2026-07-05 12:00:07 CEST {TAG}",
        f"Sun 2026-07-05 10:00:07 UTC {TAG}",
        f"{at('2026-07-05T10:00:07Z')}.000100 {TAG}",
        "<22>1 2026-07-05T10:00:07.5Z mx.example.test postfix/smtpd 1 - - \ufeff",
        '<22>1 2026-07-05T10:00:07Z mx postfix/smtpd 1 - [a b="c\\"]"][d] ',
    ]
    found = offences(headers, "2026-08-01T00:00Z")
    assert [offence.time for offence in found] == [at("2026-07-05T10:00:07Z")] * len(headers)
    assert len({offence.digest for offence in found}) == 1


@pytest.mark.parametrize(
    ("stamp", "now", "expected"),
    [
        ("Dec 31 23:59:59", "2027-01-01T00:00:05+01:00", "2026-12-31T23:59:59+01:00"),
        ("Jan  1 00:00:02", "2026-12-31T23:59:58+01:00", "2027-01-01T00:00:02+01:00"),
        ("Nov  3 10:00:00", "2026-06-01T00:00Z", "2025-11-03T10:00:00+01:00"),
        ("Feb 29 10:00:00", "2026-06-01T00:00Z", "2024-02-29T10:00:00+01:00"),
        ("Oct 25 02:30:00", "2026-10-25T02:30:01+02:00", "2026-10-25T02:30:00+02:00"),
        ("Oct 25 02:30:00", "2026-10-25T02:30:01+01:00", "2026-10-25T02:30:00+01:00"),
    ],
)
def test_the_year_and_the_offset_are_inferred(stamp, now, expected):
    assert [offence.time for offence in offences([f"{stamp} {TAG}"], now)] == [at(expected)]


def test_an_old_log_is_read_through_the_repeated_hour():
    clocks = ["01:50", "02:10", "02:50", "02:10", "02:50", "03:10"]
    found = offences([f"Oct 25 {clock}:00 {TAG}" for clock in clocks], "2026-12-01T00:00Z")
    start = at("2026-10-25T01:50+02:00")
    assert [(offence.time - start) // 60 for offence in found] == [0, 20, 60, 80, 120, 140]


@pytest.mark.parametrize(
    "stamp",
    [
        "Feb 30 10:00:00",
        "Foo  1 10:00:00",
        "2026-13-01T00:00:00Z",
        "0000-01-01T00:00:00Z",
        "Jul  5 12:00:99",
    ],
)
def test_a_line_without_a_real_time_is_no_offence(stamp):
    assert offences([f"{stamp} {TAG}"], "2026-08-01T00:00Z") == []


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize(("name", "month"), [("Mär", 3), ("févr.", 2), ("août", 8), ("Okt", 10)])
def test_months_in_other_languages(name, month, encoding):
    line = f"{name} 15 12:00:07 {TAG}{MESSAGE}".encode(encoding)
    (one,) = LogParser(Config(path=Path())).parse(line, at("2026-12-01T00:00Z")).observations
    assert time.localtime(one.time)[:6] == (2026, month, 15, 12, 0, 7)
