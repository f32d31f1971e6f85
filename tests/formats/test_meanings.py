"""A row is read as it was meant, or it is a bad line that names the setting for it."""

import random

import pytest

from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.formats import actions, trailing
from dnsbl_server.index.compiled import to_image
from dnsbl_server.lists.compiler import findings_of
from dnsbl_server.lists.importable import read_importable
from tests.support.lists import (
    CASES,
    DEFAULT,
    NOW,
    compiled,
    compiled_by_python,
    listed,
    said,
    settings_of,
)

ROUTES = CASES / "routes.dat"
A, B, NET = "192.0.2.1", "198.51.100.9", "192.0.2.0/24"
BOTH = f"{A} {B}"


def read(directory, text, settings="", **more):
    result = compiled(directory, text, routes=ROUTES, **settings_of(settings), **more)
    return listed(result), findings_of(result).problems


@pytest.mark.parametrize(
    ("name", "expected", "bad_lines"),
    [
        ("dataplane.txt", "192.0.2.34 198.51.100.9", 0),
        ("asn-host.csv", "192.0.2.34 198.51.100.9", 0),
        ("action.csv", A, 0),
        ("hosts0.txt", "bad.example.com worse.example.net ads.example.org", 0),
        ("mixed-domains-ip.txt", "bad.example.com worse.example.net", 1),
        ("prefixcol.csv", "192.0.2.0/24 198.51.100.0/25", 0),
        ("range-to.txt", "198.51.100.1 198.51.100.2/31 198.51.100.4/30 198.51.100.8/29 "
         "198.51.100.16/30 198.51.100.20", 1),
        ("several-comma.txt", "", 1),
        ("ipsum.txt", "192.0.2.1 192.0.2.2", 0),
        ("expiry.csv", A, 0),
        ("dshield-header.txt", NET, 0),
        ("abuseipdb.json", "192.0.2.1 192.0.2.2", 0),
        ("threatfox.csv", "192.0.2.1 192.0.2.2", 0),
        ("ipset.save", "192.0.2.0/30 192.0.2.4/31 192.0.2.6 192.0.2.8/29 192.0.2.16/28 "
         "192.0.2.32/27 192.0.2.64/26 192.0.2.128/25 198.51.100.1", 0),
        ("ipport.txt", "192.0.2.1 192.0.2.2 198.51.100.3", 0),
        ("adblock.txt", ".bad.example.com .worse.example.net", 0),
        ("list.zip", "192.0.2.1 192.0.2.2/31 192.0.2.4/30 192.0.2.8/29 192.0.2.16/28 "
         "192.0.2.32/27 192.0.2.64/27 192.0.2.96/30", 0),
    ],
    ids=lambda value: str(value)[:20],
)  # fmt: skip
def test_published_shapes(tmp_path, name, expected, bad_lines):
    found, problems = read(tmp_path, (CASES / name).read_bytes())
    assert (found, len(problems)) == (expected, bad_lines)


@pytest.mark.parametrize(
    "text", ["ipsum.txt", f"{A} 0.95\n", f"{A}, 7, 2026-01-01\n", f"{A} | 3\n"]
)
def test_a_figure_is_no_reason(tmp_path, text):
    content = (CASES / text).read_text() if text.endswith("txt") else text
    assert said(compiled(tmp_path, content), A) == DEFAULT


READ = [
    # An AS or a network beside the address only says where that is.
    (f"64500 {A} EXAMPLE NET\n64501 {B} OTHER\n", BOTH),
    (f"AS64500\t{A}\nAS64501\t{B}\n", BOTH),
    (f"64500;{A}\n64501;{B}\n", BOTH),
    (f"AS | IP | BGP Prefix | CC\n64500 | {A} | {NET} | US\n", A),
    (f"64500,{NET},{A}\n", A),
    (f"asn,angreifer\n64500,{A}\n", A),
    (f"cidr,host\n{NET},{A}\n", A),
    (f"asn,route\n64500,{NET}\n", NET),
    (f'{{"asn":64500,"host":"{A}"}}\n', A),
    (f'{{"asn":64500,"peer":{{"addr":"{A}"}}}}\n', A),
    (f'{{"asn":64500,"prefixes":["{NET}"]}}\n', NET),
    (f"   12 {A}\n    3 {B}\n", BOTH),
    (f"2026-01-01 10:00:00 {A} spam\n", A),
    ("host,asn\nbad.example.com,64500\n", "bad.example.com"),
    ('{"asn":64501,"rir":"arin","domain":"example.com"}\n', "198.51.100.0/24"),
    ("asn,hostname\n64500,bad.example.com\n", "bad.example.com"),
    # Actions.
    (f'{{"ip":"{A}","list":[]}}\n{{"ip":"{B}","list":["partner","whitelist"]}}\n', A),
    (f"{A},block\n192.0.2.2,allow\n", A),
    (f"deny {A};\nallow 192.0.2.2;\n", A),
    (f"IP;Verdict\n{A};Malicious\n192.0.2.2;Clean\n", A),
    (f"ip,liste\n{A},black\n192.0.2.2,white\n", A),
    (f"ip,status\n{A},active\n192.0.2.2,expired\n192.0.2.3,Removed\n", A),
    (f"ip,category\n{A},relay\n192.0.2.2,false positive\n", A),
    (f"ip,whitelisted\n{A},no\n192.0.2.2,yes\n", A),
    (f"ip,blocked\n{A},1\n192.0.2.2,0\n", A),
    (f"ip,action\n{A},bruteforce\n{B},bruteforce\n", BOTH),
    (f"ip action\n{A} REJECT\n192.0.2.2 DUNNO\n", A),
    (f"# ip | action\n#\n{A} | drop\n192.0.2.2 | pass\n", A),
    ("ip,policy\n192.0.2.0/31,deny\n192.0.2.0,permit\n", A),
    (f'[{{"ip":"{A}","isWhitelisted":false}},{{"ip":"192.0.2.2","isWhitelisted":true}}]', A),
    (f'[{{"ip":"{A}"}},{{"ip":"192.0.2.2","rule":{{"action":"allow"}}}}]', A),
    (f'[{{"ips":["192.0.2.2"],"action":"allow"}},{{"action":"block","ips":["{A}"]}}]', A),
    ('{"ips":["192.0.2.0/31"],"whitelist":["192.0.2.0"]}', A),
    (f'["{A}","block"]\n["192.0.2.2","allow"]\n', A),
    (f"ip,state\n{A},add\n192.0.2.2,remove\n", A),
    (f'[{{"type":"whitelist","ips":["{B}"]}},{{"type":"blacklist","ips":["{A}"]}}]', A),
    ("0.0.0.0,bad.example.com\n", "bad.example.com"),
    # Lengths, masks, sizes and ranges.
    ("network,mask\n192.0.2.0,255.255.255.0\n", NET),
    ("192.0.2.0,255.255.255.0,spam\n", NET),
    ("Address\tCIDR\n192.0.2.0\t/24\n", NET),
    ("ip,prefix\n192.0.2.0,24\n198.51.100.9,\n", f"{NET} {B}"),
    ("ip,prefix_length\n192.0.2.0,24.0\n", NET),
    ("ip;bits\n2001:db8::;32\n", "2001:db8::/32"),
    ('{"address":"192.0.2.0","prefixLen":24}\n', NET),
    ("start,size\n192.0.2.0,256\n", NET),
    ("ip_from,ip_to\n192.0.2.0,192.0.2.255\n", NET),
    ("ip,end_ip\n192.0.2.0,192.0.2.255\n", NET),
    ("# top networks\n192.0.2.0\t192.0.2.255\t24\t788\tEXAMPLE\n", NET),
    ("192.0.2.0\u2013192.0.2.255\n", NET),
    ("192.0.2.0 \u2014 192.0.2.255 spam\n".encode("cp1252"), NET),
    # What only looks like one.
    (f"ip,prefix_length\n{A},24\n{B},22\n", BOTH),
    ("ip,port\n192.0.2.128,25\n", "192.0.2.128"),
    (f"ip,length\n{A},1500\n", A),
    (f"192.0.2.0\t24\n{A}\t3\n{B}\t12\n", f"192.0.2.0/31 {B}"),
    (f"src_ip,dst_ip\n{A},192.0.2.50\n", A),
    (f"ip,reporter\n{A},192.0.2.50\n", A),
    (f"ip,start,end\n{A},2026-01-01,2026-02-01\n", A),
    (f"{A},ip,spam\n{B},ip,spam\n", BOTH),
    (f"ipv4,ipv6\n{A},\n,2001:db8::1\n", f"{A} 2001:db8::1"),
    (f"ip,valid_until\n{A},2090-01-01\n{B},2020-01-01\n", A),
    (f"ip,category\n{A},relay\n{B},bad\n{B},spam\n", BOTH),
    (f"ip,reason\n{A},relay\n{B},blocked\n", BOTH),
    # Ports.
    ("[2001:db8::1]:80\n", "2001:db8::1"),
    (f"ip,type\n{A}:443,c2\n", A),
]


@pytest.mark.parametrize(("text", "expected"), READ, ids=lambda value: str(value)[:30])
def test_a_row_is_read_in_the_narrowest_way(tmp_path, text, expected):
    assert read(tmp_path, text) == (expected, [])
    if expected[-1].isdigit() and '64501,"rir' not in str(text):
        entries, _ = read_importable(ListSettings(files=(tmp_path / "list0",)), NOW)
        current = (f"{x.target}\n" for x in entries if x.expires is None or x.expires > NOW)
        assert read(tmp_path, "".join(current)) == (expected, [])


UNCLEAR = [
    *(
        (f"192.0.2.0 {word} 192.0.2.255\n", 'columns = ["first", "-", "last"]', NET)
        for word in ("to", "through", "bis", "..", "->", "~")
    ),
    ("192.0.2.0 up to 192.0.2.255\n", 'columns = ["first", "-", "-", "last"]', NET),
    ("192.0.2.0,192.0.2.255,spam\n", "columns = { first = 1, last = 2 }", NET),
    ("192.0.2.0;192.0.2.255\n", "columns = { first = 1, last = 2 }", NET),
    ("ip,bis\n192.0.2.0,192.0.2.255\n", 'columns = { last = "bis" }', NET),
    (f"{A}, {B}\n", 'columns = ["ip", "ip"]', BOTH),
    (f"{A} {B}\n", 'columns = ["ip", "-"]', A),
    (f"{A}\tspam\t{B}\n", "columns = { target = 3 }", B),
    (f"from,to\n{A},{B}\n", 'columns = { target = "from" }', A),
    (f"attacker,target\n{A},{B}\n", 'columns = { target = "attacker" }', A),
    (f"ip\n{A},{B}\n", "columns = { ignore = 2 }", A),
    (f'[["{A}","{B}"]]', "columns = { target = [1, 2] }", BOTH),
    *(
        (f"192.0.2.0{gap}24\n", 'columns = ["ip", "length"]', NET)
        for gap in (" ", "\t", ",", ", ", ";", " ; ", " | ")
    ),
    ("192.0.2.0 24 spam\n", 'columns = ["ip", "length", "reason"]', NET),
    ("192.0.2.0 256\n", 'columns = ["ip", "size"]', NET),
    ("192.0.2.0 255.255.255.0\n", 'columns = ["ip", "mask"]', NET),
    ("192.0.2.0 netmask 255.255.255.0\n", 'columns = ["ip", "-", "mask"]', NET),
    ("192.0.2.0 mask 24\n", "columns = { length = 3 }", NET),
    ("192.0.2.0\tspam\t24\n", "columns = { length = 3 }", NET),
    ("ip,laenge\n192.0.2.0,24\n", 'columns = { length = "laenge" }', NET),
    ("ip,x\n192.0.2.0,24\n", 'columns = { ignore = "x" }', "192.0.2.0"),
    ("network,count\n192.0.2.0,256\n", 'columns = { size = "count" }', NET),
    ('{"ip":"192.0.2.0","n":24}\n', 'columns = { length = "n" }', NET),
    (f"ip,action\n{A},sperren\n{B},erlauben\n", 'where = { action = "sperren" }', A),
    (f"ip,smtp\n{A},ok\n", 'columns = { ignore = "smtp" }', A),
    (f"{A} allowed to relay by mistake\n", 'columns = ["ip", "reason"]', A),
    (f"64500 EXAMPLE {A}\n", 'columns = ["-", "-", "ip"]', A),
    ("12 bad.example.com\n", 'columns = ["-", "domain"]', "bad.example.com"),
    (f"asn,url\nx,y\n64500,http://{A}/\n", 'columns = { ignore = "url" }\nwhere = { asn = 64500 }',
     f"{NET} 203.0.113.0/24"),
]  # fmt: skip


@pytest.mark.parametrize(("text", "setting", "expected"), UNCLEAR, ids=lambda x: str(x)[:30])
def test_an_unclear_row_is_refused_until_a_setting_settles_it(tmp_path, text, setting, expected):
    found, problems = read(tmp_path, text)
    assert found == "" and problems[-1].startswith(f"list0:{len(text.splitlines())}: ")
    assert setting.split()[0] in problems[-1]
    assert read(tmp_path, text, setting) == (expected, [])


@pytest.mark.parametrize(
    "line",
    [
        *("192.0.2.0 prefix=24", "192.0.2.0 spam /24", "192.0.2.1 to 20", "192.0.2.0 (24)"),
        *("192.0.2.1 and 192.0.2.2", "2001:db8::1 to 2001:db8::9", "192.0.2.1 ; 192.0.2.9"),
        *("192.0.2.2;allow", "192.0.2.2 (allow)", "192.0.2.2 -> OK", "192.0.2.2 action=pass"),
        *("192.0.2.2 | partner | whitelist", "192.0.2.2 2026-01-01 allow", "192.0.2.2 US allow"),
        *("192.0.2.2 do not block", "192.0.2.2 delisted", "0.0.0.0 ads.example.com"),
        *("192.0.2.2 not blocked", "192.0.2.0 bits 24"),
        *("AS64500 192.0.2.1", "[2001:db8::1]:99999", "!192.0.2.0 24"),
    ],
)
def test_one_such_line_in_a_plain_list_is_a_bad_line(tmp_path, line):
    found, problems = read(tmp_path, f"{B}\n{B} spam\n{line}\n")
    assert (found, [problem[:8] for problem in problems]) == (B, ["list0:3:"])


@pytest.mark.parametrize(
    "reason",
    [
        *("spam relayed through 198.51.100.7", "port 25 scans", "550 5.7.1 Go away", "spam, relay"),
        *("seen 24 times", "relay not allowed", "SPF OK but spam", "see http://x.test/?a=192.0.2.0"),
        *("192.0.2.0/24", "mail.example.com", "2026-01-01 10:00:00", "AS64500 FIRM", "spam :: x"),
    ],
)  # fmt: skip
def test_a_reason_stays_a_reason(tmp_path, reason):
    assert said(compiled(tmp_path, f"192.0.2.0 {reason}\n"), "192.0.2.0") == [f"127.0.0.2 {reason}"]


@pytest.mark.parametrize("title", ["# IP blocklist", "# CIDR list", "Banned hosts", "# ip access"])
def test_a_title_does_not_make_a_table(tmp_path, title):
    assert said(compiled(tmp_path, f"{title}\n{NET} REJECT\n"), A) == ["127.0.0.2 REJECT"]


@pytest.mark.parametrize(
    "text",
    [
        f'{{"ip":"{B}","asn":64501}}\n{{"asn":64500}}\n',
        f'{{"ip":"{B}","asn":64501}}\n{{"ip":null,"asn":64500}}\n',
        f'{{"asn":64501,"ips":["{B}"]}}\n{{"asn":64500,"ips":[]}}\n',
        f'{{"asn":64501,"bad_ip":"{B}"}}\n{{"asn":64500,"ip_text":"192[.]0[.]2[.]1"}}\n',
        f"ip,asn\n{B},64501\n,64500\n",
        f"host,asn\n{B},64501\nmail.example.com,64500\n",
    ],
)
def test_a_row_that_has_lost_its_address_does_not_list_its_as(tmp_path, text):
    found, problems = read(tmp_path, text)
    assert (found, len(problems)) == (B, 1)


@pytest.mark.parametrize("length", ["n/a", "2.4E+01", "33", "255.0.255.0", "0.0.0.255", "23"])
def test_a_slip_in_a_column_of_lengths_spoils_only_its_row(tmp_path, length):
    found, problems = read(tmp_path, f"ip,prefix_length\n198.51.101.0,{length}\n192.0.2.0,24\n")
    assert (found, len(problems)) == (NET, 1)


@pytest.mark.parametrize("address", [A, f"{A}.", NET, "2001:db8::1", "192.0.2.1-9", f"*.{A}"])
def test_an_address_among_names_is_a_bad_line(tmp_path, address):
    found, problems = read(tmp_path, f"a.example\nb.example\n{address}\n")
    assert (found, len(problems)) == ("a.example b.example", 1)


FEED = f"ip,type,score\n{A},Spam,90\n192.0.2.2,scan,95.5%\n{B},spam,10\n192.0.2.4,spam,\n"


@pytest.mark.parametrize(
    ("text", "setting", "expected"),
    [
        (FEED, 'where = { type = "spam" }', f"{A} 192.0.2.4 {B}"),
        (FEED, "at_least = { score = 90 }", f"{A} 192.0.2.2"),
        (FEED, 'where = { Type = ["spam", "x"] }\nat_least = { 3 = 50 }', A),
        ((CASES / "ipsum.txt").read_text(), "at_least = { 2 = 5 }", A),
        (f"{A} 5\n{B} 1\n", 'columns = ["ip", "lists"]\nat_least = { lists = 2 }', A),
        (
            f'{{"data":[{{"ip":"{A}","a":{{"b":9}}}},{{"ip":"{B}"}}]}}',
            'at_least = { "a.b" = 1 }',
            A,
        ),
        (
            f'[{{"area":"mail","ips":["{A}"]}},{{"ips":["{B}"],"area":"x"}}]',
            'where.area = "mail"',
            A,
        ),
        (f"ioc,kind\n{A},ip\nbad.example,domain\n", 'where = { kind = "ip" }', A),
        (f"ip,action\n{A},monitor\n{B},drop\n", 'where = { action = "monitor" }', A),
        ("ip,action\n192.0.2.0/31,drop\n192.0.2.0,allow\n", 'where = { action = "drop" }', A),
    ],
    ids=lambda value: str(value)[:30],
)
def test_rows_are_filtered(tmp_path, text, setting, expected):
    assert read(tmp_path, text, setting) == (expected, [])


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ('where = { typ = "spam" }', "`where` names 'typ', but the columns are ip, type, score"),
        ('columns = { target = "host" }', "`columns` names 'host'"),
        ("at_least = { type = 1 }", "needs a number in column 'type', not 'Spam'"),
    ],
)
def test_a_setting_that_does_not_fit_lists_nothing(tmp_path, setting, cause):
    found, problems = read(tmp_path, FEED, setting)
    assert found == "" and cause in problems[0]


@pytest.mark.parametrize("setting", ['where = { a = "b" }', 'rows = "data"'])
def test_a_setting_is_never_ignored(tmp_path, setting):
    with pytest.raises(DnsblError, match="but this is read as bind"):
        read(tmp_path, "1.2.0.192 A 127.0.0.2\n", setting)


@pytest.mark.parametrize(
    "text",
    [
        "192.0.2.0/31 permit\n192.0.2.0 REJECT spam\n198.51.100.1 DUNNO\n198.51.100.2 554 no\n",
        "192.0.2.0/31 blocked by mistake once\n!192.0.2.0\n",
        "ip,action\n192.0.2.0/31,allow\n192.0.2.0,block\n198.51.100.1,monitor\n",
        f"ip,whitelisted\n{A},true\n{B},false\n",
        f'{{"allow":["{A}"],"deny":["{B}"]}}',
        f"add whitelist {A}\nadd blacklist {B}\n",
    ],
)
def test_an_allowlist_takes_the_rows_that_allow(tmp_path, text):
    assert read(tmp_path, text, use="allowlist") == (A, [])


def test_an_allowlist_of_names_leaves_out_what_it_rejects(tmp_path):
    text = "good.example OK\nbad.example REJECT\nplain.example\n"
    assert read(tmp_path, text, use="allowlist") == ("good.example plain.example", [])


def test_an_action_cannot_hold_for_both_uses(tmp_path):
    found, problems = read(tmp_path, f"{A}\n192.0.2.2 permit\n192.0.2.3 REJECT\n", use="both")
    assert (found, len(problems)) == (A, 2) and "both `lists` and `allowlists`" in problems[0]


def test_the_scanner_passes_over_nothing_that_python_would_find(tmp_path):
    words = [*actions.KNOWN, *trailing.FIRST_WORDS, *trailing.WATCHED_WORDS]
    figures = [
        "24",
        "256",
        "/24",
        "192.0.2.9",
        "255.255.255.0",
        "dead::1",
        "*.2.0.192",
        "1-2",
        "a.bc",
    ]
    gaps = [" "] * 6 + [
        "  ",
        "\t",
        ",",
        ", ",
        ";",
        " ; ",
        "|",
        "=",
        ":",
        " (",
        ") ",
        "-",
        " #",
        "_",
    ]
    rng = random.Random(14)

    def line(target):
        pieces = [rng.choice(rng.choice([words, figures, *[["spam", "x1"]] * 2])) for _ in range(4)]
        spell = rng.choice([str, str.upper, str.title])
        return target + "".join(rng.choice(gaps) + spell(x) for x in pieces[: rng.randint(1, 4)])

    targets = {"plain": "11.{}.{}.0", "auto": "a{}.b{}.example"}
    for format, target in targets.items():
        lines = (line(target.format(x >> 8, x & 255)) for x in range(3000))
        text = "".join(f"{target.format(200, x % 200)}\n" for x in range(2000)) + "\n".join(lines)
        fast, slow = (f(tmp_path, text, format=format) for f in (compiled, compiled_by_python))
        assert findings_of(fast) == findings_of(slow) and to_image(fast) == to_image(slow)


@pytest.mark.parametrize(
    ("lines", "expected", "bad_lines"),
    [
        (f"ip,last_ip / {A},192.200.9.7", A, 0),
        (f"from,to,size / {A},192.200.9.7,5", "", 1),
        (f"reported_ip,network / {A},{NET}", "", 1),
        (f"relay_ip,cidr / {A},{NET}", "", 1),
        (f"client_ip,network / {A},{NET} / {B},203.0.113.0/24", "203.0.113.0/24", 1),
        (f'{{"network":"{NET}","hosts":["{A}","192.0.2.2"]}}', "", 1),
        (f'{{"network":"{NET}","except":["{A}","192.0.2.2"]}}', "", 1),
        (f"network,gateway / {NET},{A}", NET, 0),
        ("asn,ioc / 64500,192[.]0[.]2[.]1", "", 1),
        ("AS64500 192[.]0[.]2[.]1", "", 1),
        ("asn,ip_int / 64500,3221225985", "", 1),
        (f"ip,whitelisted / {A},no / 192.0.2.2,yes / {B},NULL", BOTH, 0),
        (f"ip,whitelisted / {A},no / 192.0.2.2,yes / {B},perhaps", A, 1),
        (f"ip,in_whitelist / {A},f / {B},t", A, 0),
        (f"ip,whitelisted / {A}, / {B},x", A, 0),
        (f"ip,to_ids / {A},1 / {B},0", A, 0),
        (f"ip,expires_at / {A},N/A / {B},2020-01-01 00:00:00 UTC", A, 0),
        (f"ip,expires_at / {A},0 / {B},1577836800000 / 192.0.2.2,soon", A, 1),
        (f"ip,status / {A},listed / 192.0.2.2,clean / {B},pending", BOTH, 0),
        (f"{A},REJECT spam / {B},OK partner", A, 0),
        (f"ip,listed_at,delisted_at / {A},2020-01-01, / {B},2020-01-01,2021-01-01", A, 0),
        (f'{{"{A}":true,"{B}":false}}', A, 0),
        (f'{{"{A}":"block","{B}":"allow"}}', A, 0),
        (f'{{"blocked":["{A}"],"false_positives":["{B}"]}}', A, 0),
        (f'{{"error":"quota exceeded","ip":"{B}"}}', "", 1),
        (f"ip,last_access / {A},2026-01-01 / {B},2026-01-02", BOTH, 0),
        (f"ip,policy / {A},PBL / {B},SBL", BOTH, 0),
        (f"ip,country,state / {A},US,OK / {B},US,TX", BOTH, 0),
        ("ip,bgp_prefix_len / 192.0.2.0,24", "192.0.2.0", 0),
    ],
)
def test_odd_columns_never_list_more_than_was_meant(tmp_path, lines, expected, bad_lines):
    found, problems = read(tmp_path, lines.replace(" / ", "\n") + "\n")
    assert (found, len(problems)) == (expected, bad_lines), problems


@pytest.mark.parametrize("rule", ["@@||ok.bad.example", "@@|ok.bad.example^", "@@ok.bad.example"])
def test_a_loosely_written_exception_holds(tmp_path, rule):
    result = compiled(tmp_path, f"||bad.example^\n||worse.example^\n{rule}\n")
    assert said(result, "x.bad.example") and not said(result, "ok.bad.example")


def test_blocks_of_addresses_are_no_action(tmp_path):
    assert read(tmp_path, f'{{"ip_blocks":["{NET}"]}}\n', use="allowlist") == (NET, [])


def test_rows_must_name_something(tmp_path):
    assert read(tmp_path, '{"data":[]}\n', 'rows = "data"') == ("", [])
    with pytest.raises(DnsblError, match="`rows` names 'dat', but there is no such key"):
        read(tmp_path, f'{{"data":["{A}"]}}\n', 'rows = "dat"')
