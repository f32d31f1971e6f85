"""import, export and check."""

import asyncio
import csv
import io
import json
from unittest import mock

import pytest

from dnsbl_server.admin import importing, manual
from dnsbl_server.config import load_config
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.formats import csv_list, json_list
from dnsbl_server.formats.entries import Entry
from dnsbl_server.lists.importable import read_importable
from dnsbl_server.model import Author
from dnsbl_server.store import listings
from dnsbl_server.store.database import StoreError
from dnsbl_server.targets import Network
from tests.support.lists import compiled, said


def stored(site):
    async def read(store):
        async with store.read() as reader:
            batches = listings.scan(reader, "local", active_at=0)
            return {str(one.target): one async for batch in batches for one in batch}

    return site.in_store(read)


def test_import_keeps_each_entrys_own_fields(site):
    site.run("allow", "198.51.100.0/24")
    text = (
        "target,code,reason,expires\n192.0.2.1,127.0.0.9,own,2090-01-01T00:00:00Z\n192.0.2.0/24\n"
        "192.0.2.1,,twice\n192.0.2.2,,,2020-01-01T00:00:00Z\n198.51.100.1\nAS64500\n127.0.0.1\n"
    )
    result = site.run("import", "-", "--reason", "given", input=text)
    assert "imported 3; 1 on the allowlist; 1 expired" in result.stderr
    assert "DNS lists nothing for AS64500 yet" in result.stderr
    assert {key: (x.code & 255, x.reason, x.expires) for key, x in stored(site).items()} == {
        "192.0.2.1": (9, "own", 3786912000),
        "192.0.2.0/24": (3, "given", None),
        "AS64500": (4, "given", None),
    }


def test_import_is_all_or_nothing(site):
    site.write("list", "192.0.2.1\n192.0.2.1/24\n192.0.2.2\n")
    assert "list:2: 192.0.2.1/24 has host bits" in site.run("import", "list", status=1).stderr
    site.configure("[accountability]\nrequire_reason = true")
    many = "".join(f"11.0.{x >> 8}.{x & 255} why\n" for x in range(10_001))
    assert "reason" in site.run("import", "-", input=many + "12.0.0.1\n", status=1).stderr
    assert not stored(site)
    site.run("import", "list", "--skip-bad", "--for", "1h", "--reason", "why")
    assert [x.expires - x.since for x in stored(site).values()] == [3600, 3600]


@pytest.mark.parametrize(
    "text", ["192.0.2.0/30 why\n!192.0.2.1\n", ":3:why\n127.0.0.2\n192.0.2.0-3\n!192.0.2.1\n"]
)
def test_import_leaves_out_exclusions(site, text):
    site.run("import", "-", input=text)
    assert {key: x.reason for key, x in stored(site).items()} == {
        "192.0.2.0": "why",
        "192.0.2.2/31": "why",
    }


@pytest.mark.parametrize("text", ["", "<html>\n", "spam.example\n", "$TTL 1\n0/1\n"])
def test_import_refuses_what_the_store_cannot_take(site, text):
    site.run("import", "-", input=text, status=1)
    assert not stored(site)


def test_every_export_reads_back_as_the_zone_answers(site, tmp_path):
    site.write("file", "203.0.113.4\n203.0.113.5\n")
    site.configure('[lists.file]\nfiles = ["file"]', zone='lists = ["local", "file"]')
    site.run("report", "192.0.2.0/24", "198.51.100.0/30", "2001:db8::/48", "--reason", '=a,"b" $é')
    site.run("report", "192.0.2.7", "-p", "--reason", "one")
    site.run("allow", "198.51.100.1")
    network = ['127.0.0.3 =a,"b" $é']
    expected = {
        **dict.fromkeys(["192.0.2.8", "198.51.100.0", "198.51.100.3", "2001:db8::1"], network),
        "192.0.2.7": ["127.0.0.2 one"],
        "198.51.100.1": [],
        "203.0.113.5": ["127.0.0.2 Listed in file"],
    }
    texts = {}
    for format in ("rbldnsd", "csv", "json", "bind", "ldif"):
        texts[format] = site.run("export", "--format", format).stdout
        result = compiled(
            tmp_path,
            texts[format].replace('"expires": "20', '"expires": "21').replace(",20", ",21"),
        )
        assert {address: said(result, address) for address in expected} == expected, format
        assert not result.notes["findings"]["problems"], format
    assert next(csv.DictReader(io.StringIO(texts["csv"])))["reason"] == '\'=a,"b" $é'
    assert [x["expires"] is None for x in json.loads(texts["json"])[:2]] == [False, True]
    assert site.run("export", "--list", "local").stdout.split() == [
        *("192.0.2.0/24", "192.0.2.7", "198.51.100.0", "198.51.100.2/31", "2001:db8::/48")
    ]
    assert "192.0.2.0/24" in site.run("export", "--format", "rspamd").stdout


def test_export_keeps_the_expiries_of_a_file(site):
    site.write("plain", "198.51.100.5\n")
    site.write(
        "table",
        "ip,reason,expires\n192.0.2.0/25,spam,2090-01-01T00:00:00Z\n192.0.2.128/25,spam,never\n"
        "198.51.100.4/31,,2091-01-01T00:00:00Z\n",
    )
    site.configure('[lists.x]\nfiles = ["plain", "table"]', zone='lists = ["x"]')
    rows = json.loads(site.run("export", "--format", "json").stdout)
    assert {row["target"]: row["expires"] for row in rows} == {
        "192.0.2.0/25": "2090-01-01T00:00:00Z",
        "192.0.2.128/25": None,
        "198.51.100.4": "2091-01-01T00:00:00Z",
        "198.51.100.5": None,
    }
    assert "2 temporary listings will" in site.run("export", "--format", "bind").stderr


@pytest.mark.parametrize("writer", [csv_list, json_list])
def test_any_reason_survives_an_export(tmp_path, writer):
    reasons = [" leading", "  =two", "'quoted'", "$" * 254, "whitelisted", "192.0.2.99", "24", "#1"]
    entries = [Entry(Network.host(4, 0xC0000200 + x), y, 0x7F000002) for x, y in enumerate(reasons)]
    (path := tmp_path / "list").write_text("".join(writer.write(entries)))
    assert read_importable(ListSettings(files=(path,)), 0)[0] == entries


def test_an_outside_allowlist_counts_in_exports_and_maps(site):
    site.write("bad", "192.0.2.0/30\n")
    site.write("good.cidr", "192.0.2.0/31 permit\n192.0.2.0 reject\n")
    tables = '[lists.bad]\nfiles = ["bad"]\n[lists.good]\nfiles = ["good.cidr"]'
    site.configure(tables, zone='lists = ["bad"]\nallowlists = ["good"]')
    for format in ("plain", "rspamd"):
        assert site.run("export", "--format", format).stdout == "192.0.2.0\n192.0.2.2/31\n"
    assert "  allows 1 IPv4 address\n    192.0.2.1\n" in site.run("check").stdout
    (site.directory / "good.cidr").unlink()
    for format in ("plain", "rspamd"):
        assert "good.cidr" in site.run("export", "--format", format, status=1).stderr


def test_check_shows_how_it_read_a_list(site):
    site.write(
        "feed",
        "net;bits;verdict;why\n192.0.2.0;24;block;x\n192.0.2.0;25;allow;\n2001:db8::;63;block\n",
    )
    site.write("names", "||bad.example^\n")
    site.configure('[lists.x]\nfiles = ["feed", "names"]\ncolumns = { reason = "why" }')
    assert "are for tables and JSON" in site.run("check", status=1).stderr
    site.configure('[lists.x]\nfiles = ["feed", "names"]', zone='lists = ["x"]')
    assert site.run("check").stdout.splitlines()[:-1] == [
        "list x: 4 entries (csv, adblock)",
        "  fields separated by semicolons, with a header",
        "  address in column 'net', length in column 'bits', action in column 'verdict'",
        "  left out: 1 row marked 'allow'",
        "  lists 128 IPv4 addresses, 2 IPv6 /64 networks, 1 domain",
        '    192.0.2.128/25  127.0.0.2  "Listed in x"',
        '    2001:db8::/63  127.0.0.2  "Listed in x"',
        '    .bad.example  127.0.0.2  "Listed in x"',
    ]


def test_import_takes_columns_and_filters(site):
    site.write("feed", "192.0.2.0,24,spam,90\n198.51.100.0,24,scan,90\n203.0.113.0,24,spam,5\n")
    assert "--columns ip,length" in site.run("import", "feed", status=1).stderr
    filters = ["--where", "reason=spam", "--at-least", "score=50"]
    result = site.run("import", "feed", "--columns", "ip,length,reason,score", *filters)
    assert "left out: 1 row below `at_least`" in result.stderr
    assert {key: x.reason for key, x in stored(site).items()} == {"192.0.2.0/24": "spam"}
    assert "'ip' is not one of" in site.run("import", "feed", "--columns", "ip=1", status=2).stderr


def imported(site, count, on_progress):
    entries = [Entry(Network.host(4, 0x0B000000 + x)) for x in range(count)]
    config, author = load_config(site.directory / "dnsbl.toml"), Author("alice", "import")
    with mock.patch.object(importing, "BATCH", 2):
        return asyncio.run(importing.import_entries(config, author, entries, "", None, on_progress))


def test_a_long_import_lets_others_write_between_its_batches(site):
    def delist_the_first(done):
        if done == 2:
            site.run("delist", "11.0.0.0")

    assert imported(site, 5, delist_the_first) == ["imported 5"]
    assert list(stored(site)) == [f"11.0.0.{x}" for x in range(1, 5)]


def test_its_batches_wait_for_one_approval(site):
    site.configure(
        '[accountability]\nadministrators = ["alice", "bob"]\nsecond_approval = ["permanent"]'
    )
    assert imported(site, 5, lambda done: None)[0].startswith("5 waiting")


def test_an_import_that_is_stopped_says_how_far_it_got(site):
    report, failures = manual.report, [StoreError("the disk is full"), None]

    async def failing(*arguments, **options):
        if failure := failures.pop():
            raise failure
        return await report(*arguments, **options)

    with (
        mock.patch.object(manual, "report", failing),
        pytest.raises(DnsblError, match="first 2 of 5"),
    ):
        imported(site, 5, lambda done: None)
    assert len(stored(site)) == 2


def test_a_failed_export_leaves_the_old_file(site):
    site.configure('[lists.file]\nfiles = ["missing"]', zone='lists = ["file"]')
    output = site.write("out", "old")
    assert "missing" in site.run("export", "-o", output, status=1).stderr
    assert output.read_text() == "old"


def test_check_reports_every_list_and_writes_nothing(site):
    site.write("good", "10.0.0.0/8\n")
    site.write("bad", "192.0.2.1\n192.0.2\n")
    tables = [f'[lists.{name}]\nfiles = ["{name}"]' for name in ("good", "bad", "missing")]
    site.configure("\n".join(tables))
    result = site.run("check", status=1)
    assert "list good: 1 entry (plain)" in result.stdout
    for part in ("private addresses", "bad:2: ", "No such file", "faults in bad, missing"):
        assert part in result.stderr
    site.configure(tables[0])
    assert site.run("check").stdout.endswith(": ok\n")
    assert {path.name for path in site.directory.iterdir()} == {"good", "bad", "dnsbl.toml"}


@pytest.mark.parametrize("format", ["bind", "rbldnsd", "ldif"])
def test_a_zone_format_warns_of_the_expiries_that_it_drops(site, format):
    site.run("report", "192.0.2.1", "-p")
    assert site.run("export", "--format", format).stderr == ""
    site.run("report", "192.0.2.9")
    assert "1 temporary listing will" in site.run("export", "--format", format).stderr


@pytest.mark.parametrize("command", [["export", "--format"], ["monitor", "--profile"]])
def test_a_wrong_choice_is_refused_in_plain_words(site, command):
    assert f"'{command[1]}': 'xml' is not one of" in site.run(*command, "xml", status=2).stderr


def test_check_reads_the_routing_table(site):
    site.configure('[routing]\ntable = "ipasn.dat"')
    assert "ipasn.dat: No such file" in site.run("check", status=1).stderr
    site.write("ipasn.dat", "hello\n")
    assert "ipasn.dat:1: not a route" in site.run("check", status=1).stderr
    site.write("ipasn.dat", "192.0.2.0/24 64500\n")
    assert "ipasn.dat: 1 route\n" in site.run("check").stdout
