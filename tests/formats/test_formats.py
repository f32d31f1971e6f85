import gzip

import pytest

from dnsbl_server.errors import DnsblError
from dnsbl_server.lists.compiler import findings_of
from tests.support.lists import DEFAULT, NOW, SAMPLES, compiled, said

SAVED_AS = {
    "clean": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "latin-1": lambda text: text.rstrip().encode("latin-1"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("sample", SAMPLES)
def test_formats_are_detected_and_read(tmp_path, sample, saved_as):
    format, text, expected = SAMPLES[sample]
    result = compiled(tmp_path, SAVED_AS[saved_as](text))
    assert (findings_of(result).formats, findings_of(result).problems) == ([format], [])
    assert {subject: said(result, subject) for subject in expected} == expected


@pytest.mark.parametrize(
    "line",
    [
        *("192.0.2", "192.0.2.1/24", "192.0.2.256", "010.0.2.1", "192", "0.0.0.0/0", "::/0"),
        *("192.0.2.9-192.0.2.1", "1.0.0.0-200.0.0.0", "192.0.2.0 255.255.255.0", "192.0.2.0 /24"),
        *("192.0.2.1,192.0.2.2", "192.0.2.1 :3:text", "192.0.2.1\0", "spam.example", "AS64500"),
    ],
)
def test_a_bad_line_is_reported_and_the_rest_loads(tmp_path, line):
    result = compiled(tmp_path, f"198.51.100.1\n{line}\n198.51.100.2\n", format="plain")
    (problem,) = findings_of(result).problems
    assert problem.startswith("list0:2: ")
    assert (result.entries, said(result, "198.51.100.2")) == (2, DEFAULT)
    assert said(result, "192.0.2.1") == said(result, "192.0.2.0") == []


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ('{"cidr":"192.0.2.2"}\n{"cidr":"192.0\n{"cidr":"192.0.2.1"}\n', 2),
        ('{"cidr":"192.0.2.2"}\n{"cidr":"192.0.2.3",\n{"cidr":"192.0.2.1"}\n', 2),
        ("ip,code\n192.0.2.2,10.0.0.1\n192.0.2.1\n", 2),
        ('ip,reason\n192.0.2.1,"two\nlines"\n192.0.2.2,"open\n192.0.2.3\n', 4),
        ("1.2.0.192 A 127.0.0.2\n2.0.192 A 127.0.0.2\n", 2),
        ("2.2.0.192 A 192.0.2.2\n1.2.0.192 A 127.0.0.2\n", 1),
        ("1.2.0.192 A 127.0.0.2\n$INCLUDE other\n", 2),
        ("1.2.0.192 A 127.0.0.2\n2.2.0.192 AA 127.0.0.2\n", 2),
        ("* A 127.0.0.2\n1.2.0.192 A 127.0.0.2\n", 1),
        ("$TTL 5\n" + "11.1.1.1\n" * 200_000 + "11.1.1.1/8\n192.0.2.1\n", 200_002),
    ],
    ids=lambda value: str(value)[:20],
)
def test_every_format_names_the_bad_line(tmp_path, text, number):
    result = compiled(tmp_path, text)
    (problem,) = findings_of(result).problems
    assert problem.startswith(f"list0:{number}: ")
    assert said(result, "192.0.2.1")


def test_a_reason_is_not_taken_for_a_record(tmp_path):
    assert said(compiled(tmp_path, "192.0.2.1 MX abuse\n"), "192.0.2.1") == ["127.0.0.2 MX abuse"]


def test_a_title_is_no_fault(tmp_path):
    findings = findings_of(compiled(tmp_path, "Our blocklist, 2026\n192.0.2.1\n"))
    assert (findings.bad_lines, findings.titles) == (0, 1)


def test_files_of_several_formats_make_one_list(tmp_path):
    result = compiled(tmp_path, "192.0.2.0/24\n", "ip,reason\n192.0.2.1,own\n", "!192.0.2.2\n")
    assert [said(result, f"192.0.2.{x}") for x in range(3)] == [DEFAULT, ["127.0.0.2 own"], []]


def test_the_code_setting_replaces_every_code(tmp_path):
    result = compiled(tmp_path, ":3:a\n192.0.2.1\n192.0.2.2 :4:b\n", code=0x7F000009)
    assert said(result, "192.0.2.1") + said(result, "192.0.2.2") == ["127.0.0.9 a", "127.0.0.9 b"]
    assert result.codes == (0x7F000009,)


@pytest.mark.parametrize("text", ['{"asn":64500}\n', "64500\n", "AS64500\n", "asn\n64500\n"])
def test_an_as_stands_for_what_it_announces(tmp_path, text):
    routes = tmp_path / "routes"
    routes.write_text("198.51.100.0/24\t64500\n198.51.100.128/25\t64501\n")
    result = compiled(tmp_path, text, routes=routes)
    assert (said(result, "198.51.100.1"), said(result, "198.51.100.129")) == (DEFAULT, [])


def test_timestamps(tmp_path):
    assert compiled(tmp_path, "$TIMESTAMP 2027:01:15:08 +1d\n").expires == NOW + 86400
    with pytest.raises(DnsblError, match=r"list0:1: .* in the future"):
        compiled(tmp_path, "$TIMESTAMP 2027:01:15:08:00:01\n")


@pytest.mark.parametrize("text", ["192.0.2.1\n", "$DATASET acl @\n", "$DATASET ip4set a\\999\n"])
def test_a_combined_file_whose_sections_are_unclear_is_refused(tmp_path, text):
    with pytest.raises(DnsblError, match="list0:1: "):
        compiled(tmp_path, text, format="combined")


def test_ranges_cannot_multiply_without_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("dnsbl_server.lists.table.MAX_ADDED", 1000)
    with pytest.raises(DnsblError, match="more than 1,000 networks"):
        compiled(tmp_path, "2001:db8::1-2001:db8:ffff::\n" * 10)
