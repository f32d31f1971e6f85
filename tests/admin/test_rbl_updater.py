"""The dumps in data/ were written by MariaDB 10.11's mariadb-dump, from made-up rows."""

import gzip
import time
from datetime import datetime
from pathlib import Path

import pytest

from dnsbl_server.admin.rbl_updater import import_dump
from dnsbl_server.errors import DnsblError
from dnsbl_server.formats.rbl_updater import is_dump
from dnsbl_server.store import routes
from dnsbl_server.times import DAY
from tests.support.maillines import ALICE, Desk, counts, reject

DATA = Path(__file__).with_name("data")
DUMP = (DATA / "rbl_updater.sql").read_text()


def take(site, content):
    path = site.write("dump.sql", content)
    assert is_dump(path)
    return site.in_store(lambda store: import_dump(Desk(site).config, store, ALICE, path))


def local(text):
    return int(datetime.fromisoformat(text).timestamp())


@pytest.mark.parametrize(
    "content",
    [
        DUMP,
        (DATA / "rbl_updater_compact.sql").read_text(),
        DUMP.replace("),\n(", ")," + " " * 100_000 + "("),
        DUMP.replace("\n", "\r").encode("utf-16"),
        gzip.compress(DUMP.encode("latin-1")),
    ],
    ids=["plain", "compact", "long lines", "utf-16", "gzip"],
)
def test_bans_infractions_and_expiries_are_taken_over(site, content):
    *warnings, summary = take(site, content)
    take(site, content)
    desk, past = Desk(site), local("2022-05-01 12:00")
    assert desk.bans() == {
        "AS64501": None,
        "192.0.2.0/24": past,
        "192.0.2.10": local("2099-01-02 03:04:05"),
        "192.0.2.11": past,
        "192.0.2.12": None,
        "198.18.0.0/15": local("2099-06-01"),
        "203.0.113.0/24": None,
    }
    assert counts(site) == dict(zip(desk.bans(), [2, 2, 2, 3, 9, 4, 25], strict=True))
    assert desk.standing("198.51.100.7").infractions == desk.standing("AS64502").infractions == 1
    assert desk.networks("AS64501") == ["203.0.113.0/24"]
    assert len(warnings) == 5 and "127.0.0.1 is in private" in warnings[0]
    assert summary.endswith("5 banned now; 4 rows skipped")

    async def provider(store):
        async with store.read() as reader:
            return (await routes.systems(reader))[64500].provider

    assert site.in_store(provider) == 'O\'Brien, "Sons" (Ltd); \\ Zürich'


def test_the_ladders_go_on_from_where_they_were(site):
    take(site, DUMP)
    now, desk = int(time.time()), Desk(site)
    desk.feed([reject("192.0.2.12", now), reject("192.0.2.11", now)])
    assert (desk.bans()["192.0.2.11"], desk.bans()["192.0.2.0/24"]) == (None, now + DAY)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DUMP[: DUMP.index("'198.18.0.0")], r"dump.sql:\d+: the dump is damaged or cut short"),
        (DUMP.replace("2099-06-01 ", "2099-66-01 "), r"dump.sql:\d+: not a row of ipnet_blocklist"),
        (DUMP.replace("_blocklist", "_other"), "none of the tables"),
    ],
    ids=["cut", "date", "other tables"],
)
def test_a_bad_dump_imports_nothing(site, content, message):
    with pytest.raises(DnsblError, match=message):
        take(site, content)
    assert counts(site) == {}


def test_a_plain_list_is_no_dump(site):
    assert not is_dump(site.write("list.txt", "# from ip_blocklist\n192.0.2.1\n"))
