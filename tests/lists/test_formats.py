import gzip

import pytest

from dnsbl_server.errors import DnsblError
from dnsbl_server.lists.compiler import findings_of
from tests.support.lists import NOW, compiled, said

DEFAULT = ["127.0.0.2 Listed in demo"]
ZONE_FILE = """\
$TTL 1h
$ORIGIN bl.example.test.
@ IN SOA ns1 root ( 1 ; serial
    2 3 4 5 )
  IN NS ns1
ns1 A 127.0.0.1
www A 192.0.2.80
25.12.168.192 A 127.0.0.1
*.12.168.192 300 IN A 127.0.0.3
              TXT "whole; " "net\\032\\"x\\""
25.12.168.192.bl.example.test. TXT "one"
*.8.b.d.0.1.0.0.2 in a 127.0.0.5
$ORIGIN 51.198.bl.example.test.
7.100 A 127.0.0.6
7.100 A 127.0.0.7
"""
SAMPLES = {
    "plain": (
        "plain",
        "# note\n; note\n\n192.0.2.1 # private\n198.51.100.0/24;x\n203.0.113.5 - 203.0.113.9\n"
        "2001:db8::/32\n*.12.168.192\n!198.51.100.7\n::ffff:192.0.2.9\n192.0.2.20-22\n",
        {
            **dict.fromkeys(["192.0.2.1", "198.51.100.6", "203.0.113.9", "2001:db8::1"], DEFAULT),
            **dict.fromkeys(["192.168.12.1", "192.0.2.9", "192.0.2.22"], DEFAULT),
            **{address: [] for address in ["192.0.2.2", "198.51.100.7", "203.0.113.10"]},
        },
    ),
    "drop": (
        "plain",
        "; Spamhaus DROP List\n192.0.2.0/24 ; SBL1\n2001:db8::/32 ; SBL22\n",
        {"192.0.2.9": ["127.0.0.2 SBL1"], "2001:db8::9": ["127.0.0.2 SBL22"]},
    ),
    "netset": (
        "plain",
        "#\n# level1\n#\n0.0.0.0/8\n10.0.0.0/8\n127.0.0.0/8\n192.0.2.0/24\n224.0.0.0/3\n",
        {"192.0.2.9": DEFAULT, "255.1.1.1": DEFAULT, "223.1.1.1": []},
    ),
    "rspamd map": (
        "plain",
        "[2001:db8::1]\n[2001:db8:1::]/48 café $5 # note\n192.0.2.1 BAD_HOST:2\n",
        {
            "2001:db8::1": DEFAULT,
            "2001:db8:1::5": ["127.0.0.2 café $5"],
            "192.0.2.1": ["127.0.0.2 BAD_HOST:2"],
        },
    ),
    "json lines": (
        "json",
        '{"cidr":"192.0.2.0/24","sblid":"SBL1","rir":"arin"}\n{"type":"metadata","records":1}\n',
        {"192.0.2.9": ["127.0.0.2 SBL1"]},
    ),
    "json array": (
        "json",
        '[\n {\n  "target": "192.0.2.1",\n  "code": "127.0.0.9",\n  "expires": null\n },\n'
        ' {"ip": "192.0.2.2", "expires": "2020-01-01T00:00:00Z"}, "192.0.2.3"\n]\n',
        {"192.0.2.1": ["127.0.0.9 Listed in demo"], "192.0.2.2": [], "192.0.2.3": DEFAULT},
    ),
    "csv": (
        "csv",
        'Our list\n\nASN;IP Address;Reason;Comment\n64500; 192.0.2.1 ;"a;\nb";private\n;;;\n',
        {"192.0.2.1": ["127.0.0.2 a; b"]},
    ),
    "csv with its header in a comment": (
        "csv",
        "# feed\n# first_seen,dst_ip,port\n2026-01-01,192.0.2.1,25\n# end\n",
        {"192.0.2.1": DEFAULT},
    ),
    "zone file": (
        "bind",
        ZONE_FILE,
        {
            "192.168.12.25": ["127.0.0.1 one"],
            "192.168.12.26": ['127.0.0.3 whole; net "x"'],
            "2001:db8::1": ["127.0.0.5 Listed in demo"],
            "198.51.100.7": ["127.0.0.6 Listed in demo", "127.0.0.7 Listed in demo"],
        },
    ),
    "bare records": (
        "bind",
        "25.12.168.192 A 127.0.0.1\n*.13.168.192 A 127.0.0.1\n",
        {x: ["127.0.0.1 Listed in demo"] for x in ["192.168.12.25", "192.168.13.1"]},
    ),
    "ldif": (
        "ldif",
        "dn: relativeDomainName=1.2.0.192,dc=bl.test,o=dns\nrelativeDomainName: 1.2.0.192\n"
        "zoneName: bl.test\naRecord: 127.0.0.4\ntXTRecord: why\n",
        {"192.0.2.1": ["127.0.0.4 why"]},
    ),
    "rbldnsd": (
        "addresses",
        ":3:see $\n192.0.2\n!192.0.2.7\n2001:db8:1\n",
        {"192.0.2.1": ["127.0.0.3 see 192.0.2.1"], "192.0.2.7": [], "2001:db8:2::": []},
    ),
    "domains": (
        "domains",
        "spam.example\n.bad.example\n!good.bad.example.org\n",
        {"spam.example": DEFAULT, "x.spam.example": [], "x.bad.example": DEFAULT},
    ),
    "combined": (
        "combined",
        "$DATASET dnset @\nspam.test :4:$\n",
        {"spam.test": ["127.0.0.4 spam.test"]},
    ),
}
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
