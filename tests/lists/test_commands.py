"""import, export and check."""

import csv
import io
import json

import pytest

from dnsbl_server.store import listings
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
