"""JSON documents, hosts and Adblock files, ipsets, compression, and what is still refused."""

import gzip
import io
import json
import re
import tarfile

import pytest

from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.lists.compiler import findings_of
from dnsbl_server.lists.importable import read_importable
from tests.support.lists import NOW, PACKERS, compiled, listed, said, settings_of

A, B = "192.0.2.1", "198.51.100.9"
BOTH = f"{A} {B}"


def read(directory, text, settings=""):
    result = compiled(directory, text, **settings_of(settings))
    return listed(result), findings_of(result).report()


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    ("document", "setting", "expected"),
    [
        ({"status": "ok", "tags": ["a"], "data": [{"ip": A}, {"ip": B}], "n": 2}, "", BOTH),
        (
            {"result": {"ipv4_cidrs": [A], "ipv6_cidrs": ["2001:db8::/32"]}},
            "",
            f"{A} 2001:db8::/32",
        ),
        ({"prefixes": [{"ipv4Prefix": A}, {"ipv6Prefix": "2001:db8::1"}]}, "", f"{A} 2001:db8::1"),
        ({A: {"score": 1}, B: {"score": 9}}, "at_least.score = 5", B),
        ({"1": [{"ioc_value": f"{A}:80"}], "2": [{"ioc_value": f"{B}:80"}]}, "", BOTH),
        ({"meta": {"ip": "203.0.113.1"}, "data": [[A, 3], [B, 4]]}, "", BOTH),
        ({"ip": A, "reports": [{"ip": B}]}, "", A),
        ({"web": [A], "mail": [B]}, 'rows = "mail"', B),
        ({"a": {"web": [A]}, "b": {"web": [B]}}, 'rows = "a.web"', A),
        ({"web": [A], "mail": [B]}, 'rows = ["web", "mail"]', BOTH),
        ({"domains": ["bad.example"]}, "", "bad.example"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_json_rows_are_found(tmp_path, document, setting, expected, indent):
    assert read(tmp_path, json.dumps(document, indent=indent), setting) == (expected, [])


@pytest.mark.parametrize(
    "text", [f'{{"web":["{A}"],"mail":["{B}"]}}', f"add web {A}\nadd mail {B}\n"]
)
def test_rows_in_two_groups_need_a_choice(tmp_path, text):
    with pytest.raises(DnsblError, match="'web' and 'mail': name those to read in `rows`"):
        read(tmp_path, text)
    assert read(tmp_path, text, 'rows = "web"') == (A, [])


@pytest.mark.parametrize("indent", [None, 1])
def test_a_json_document_may_be_longer_than_any_line_or_block(tmp_path, indent):
    rows = [{"ip": f"11.0.{x >> 8}.{x & 255}", "reason": "é" * 200} for x in range(4096)]
    text = json.dumps({"meta": {}, "data": rows}, indent=indent, ensure_ascii=False)
    result = compiled(tmp_path, text)
    assert (listed(result), findings_of(result).report()) == ("11.0.0.0/20", [])
    assert said(result, "11.0.15.255") == ["127.0.0.2 " + "é" * 127]
    assert "ends before it is complete" in findings_of(compiled(tmp_path, text[:-300])).cut_short
    assert compiled(tmp_path, text[:-1] + ',"type":"blacklist"}').entries == 4096
    with pytest.raises(DnsblError, match="'action' comes after the many rows"):
        compiled(tmp_path, text[:-1] + ',"action":"allow"}')


def test_the_ends_of_a_range_are_not_two_addresses(tmp_path):
    found, report = read(tmp_path, '{"range": ["192.0.2.0", "192.0.2.255"]}')
    assert found == "" and "FIRST-LAST" in report[0]


def test_json_names_the_line_of_a_bad_row(tmp_path):
    found, report = read(tmp_path, json.dumps({"data": [A, "192.0.2.300", B]}, indent=1))
    assert (found, report) == (BOTH, ["list0:4: '192.0.2.300' is not an IP address"])


def test_damage_under_a_key_never_moves_rows_to_another(tmp_path):
    found, report = read(tmp_path, f'{{\n"block": ["{A}", oops],\n"allow": [\n"{B}"\n]\n}}\n')
    assert B not in found and "is not JSON" in report[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("127.0.0.1\tlocalhost\n127.0.0.1\ta.example\n:: b.example\n", "a.example b.example"),
        ("255.255.255.255 broadcasthost\nfe80::1%lo0 localhost\n0.0.0.0 0.0.0.0\n0 a.example\n",
         "a.example"),
        ("10.0.0.9 a.example\n10.0.0.9 B.Example.\n", "a.example b.example"),
        ("0.0.0.0 localhost.example\n0.0.0.0 bücher.example\n",
         "localhost.example xn--bcher-kva.example"),
        (f"{A} a.example\n{B} b.example\n", BOTH),
        ("||x.a.example^\n||b.example^$important\n@@||a.example^\n", ".b.example"),
        ("[Adblock Plus]\n||a.example^$third-party\nb.example##.ad\nbanner.gif\n||c.example^\n",
         ".c.example"),
        ("||a.example^\n||a.example^$badfilter\n||b.example^\nc.example\n", ".b.example c.example"),
        (f"create b hash:ip netmask 24\nadd b {A}\n", "192.0.2.0/24"),
        (f"ipset -N bl4 hash:ip\nipset -! add bl4 {A} packets 1 bytes 2\nadd bl6 2001:db8::1\n",
         f"{A} 2001:db8::1"),
        ("add bl 192.0.2.0/31\nadd whitelist 192.0.2.0\n", A),
        ("domain,reason\n*.a.example,why\n", "*.a.example"),
    ],
    ids=lambda value: str(value)[:30],
)  # fmt: skip
def test_hosts_adblock_and_ipset(tmp_path, text, expected):
    assert read(tmp_path, text) == (expected, [])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"0.0.0.0 a.example\n0.0.0.0 b.example\n{A} c.example\n", "3: .* does not block a name"),
        (f"create b hash:ip,port\nadd b {A},tcp:25\n", "2: a set of the type 'hash:ip,port'"),
        (f"create b hash:ip\nadd b {A} what\n", "2: 'what' follows"),
    ],
)
def test_their_bad_lines(tmp_path, text, cause):
    found, report = read(tmp_path, text)
    assert A not in found and "c.example" not in found
    assert re.search(cause, report[0])


def test_an_ipset_timeout_runs_from_the_import(tmp_path):
    (path := tmp_path / "set").write_text(
        f"create b hash:ip timeout 60\nadd b {A}\nadd b {B} timeout 0\n"
    )
    entries, _ = read_importable(ListSettings(files=(path,)), NOW)
    assert [entry.expires for entry in entries] == [NOW + 60, None]


def tarred(data):
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w:gz") as tar:
        (member := tarfile.TarInfo("list")).size = len(data)
        tar.addfile(member, io.BytesIO(data))
    return archive.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (tarred(b"192.0.2.1\n"), "tar archive"),
        (gzip.compress(gzip.compress(b"192.0.2.1\n")), "compressed twice"),
        (b"7z\xbc\xaf\x27\x1c\0", "7-Zip"),
        (b"%PDF-1.7\n", "PDF"),
        (b"\xd0\xcf\x11\xe0\xa1", "spreadsheet"),
        (bytes(range(100)) * 9, "binary"),
        (f'<?xml version="1.0"?>\n<ip>{A}</ip>\n', "XML"),
        (f"*filter\n-A INPUT -s {A}/32 -j DROP\n", "iptables"),
        (f"add element inet f bl {{ {A} }}\n", "nftables"),
        (f"/ip firewall address-list\nadd list=b address={A}\n", "MikroTik"),
        (f"alert ip [{A},{B},{A}] any -> any any (sid:1;)\n", "Snort"),
        ("address=/a.example/0.0.0.0\n", "dnsmasq"),
        ("@ SOA a b 1 2 3 4 5\na.example CNAME .\n", "RPZ"),
        (f"Some firm:{A}-192.0.2.9\n", "P2P"),
        (f"http://{A}/bin.sh\n", "URLs"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_refused_is_named(tmp_path, content, name):
    with pytest.raises(DnsblError, match=name):
        compiled(tmp_path, content)


@pytest.mark.parametrize("kind", PACKERS)
def test_a_packed_list_is_read_under_the_limits(tmp_path, kind):
    pack = PACKERS[kind]
    assert read(tmp_path, pack(f"ip\r\n{A}".encode("utf-16"))) == (A, [])
    with pytest.raises(DnsblError, match="larger than the limit of 2,000 bytes"):
        compiled(tmp_path, pack(f"{A}\n".encode() * 300), max_size=2000)
    with pytest.raises(DnsblError, match="lines for each byte"):
        compiled(tmp_path, pack(b"ip\n" + b"\n" * 2_000_000))


def test_a_stray_byte_spoils_only_itself(tmp_path):
    result = compiled(tmp_path, f"{A} café ".encode() + b"\xa3" + "5 für\n".encode())
    assert said(result, A) == ["127.0.0.2 café £5 für"]
