"""A sample of each list format, and ways to compile one with and without the C scanner."""

import bz2
import gzip
import io
import lzma
import time
import tomllib
import zipfile
from ipaddress import collapse_addresses, ip_network
from pathlib import Path
from unittest import mock

import zstandard

from dnsbl_server.config.lists import ListSettings
from dnsbl_server.config.reader import read_table
from dnsbl_server.index.compiled import from_image
from dnsbl_server.index.packed import keys_of_names
from dnsbl_server.index.protocol import SUBJECT
from dnsbl_server.index.zone import ListGroup
from dnsbl_server.lists import loader
from dnsbl_server.lists.compiler import compile_list
from dnsbl_server.lists.files import ListFile
from dnsbl_server.lists.flatten import entries_of
from dnsbl_server.lists.table import TableBuilder
from dnsbl_server.model import format_code
from dnsbl_server.names import flipped, to_text, to_wire
from dnsbl_server.targets import parse_address, parse_network

CASES = Path(__file__).parents[1] / "formats/cases"
NOW = 1_800_000_000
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
# The format that is detected, the text, and what it says about some addresses or names.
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
    "hosts": (
        "hosts",
        "127.0.0.1 localhost\n::1 ip6-localhost\n0.0.0.0 ads.example www.ads.example # why\n",
        {"ads.example": DEFAULT, "www.ads.example": DEFAULT, "x.ads.example": [], "0.0.0.0": []},
    ),
    "adblock": (
        "adblock",
        "! Title: x\n||ads.example^\n@@||ok.ads.example^\n||192.0.2.1^\n||a.example/banner\n",
        {"x.ads.example": DEFAULT, "ok.ads.example": [], "a.example": [], "192.0.2.1": DEFAULT},
    ),
    "ipset": (
        "ipset",
        'create bl hash:net\nadd bl 192.0.2.0/24 comment "a b"\nadd bl 192.0.2.7 nomatch\n',
        {"192.0.2.1": DEFAULT, "192.0.2.7": []},
    ),
    "csv without a header": (
        "csv",
        "64500|EXAMPLE|192.0.2.1|block\n64500|EXAMPLE|192.0.2.2|allow\n",
        {"192.0.2.1": DEFAULT, "192.0.2.2": []},
    ),
    "json under keys": (
        "json",
        '{"meta": {"n": 2},\n "data": {"block": [{"ip": "192.0.2.0", "mask": 24}],\n'
        ' "allow": ["192.0.2.2"]}}\n',
        {"192.0.2.1": DEFAULT, "192.0.2.2": []},
    ),
    "combined": (
        "combined",
        "$DATASET dnset @\nspam.test :4:$\n",
        {"spam.test": ["127.0.0.4 spam.test"]},
    ),
}


class Slot:
    """Calls the loader as the server does."""

    def __init__(self, directory, **settings):
        self.cache, self.settings, self.served = directory / "cache", ListSettings(**settings), None

    def load(self, later=0):
        with mock.patch("time.time", return_value=time.time() + later):
            image = loader.load(
                "x", self.settings, self.cache, self.served, starting=not self.served
            )
        self.served = from_image(image) if image else self.served
        return image

    def restart(self, later=0):
        self.served = None
        return self.load(later)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": zstandard.compress,
    "zip": lambda data: zipped({"list.txt": data}),
}


def compiled(directory, *contents, **settings):
    paths = [directory / f"list{index}" for index in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    settings = ListSettings(files=tuple(paths), **settings)
    files = [ListFile(path, settings.max_size, label=path.name) for path in paths]
    return compile_list("demo", settings, files, NOW)


def compiled_by_python(directory, *contents, **settings):
    with mock.patch.object(TableBuilder, "scan", lambda self, chunk, offset, grammar: (offset, 0)):
        return compiled(directory, *contents, **settings)


def settings_of(toml):
    """The keywords for `compiled` that these lines of a [lists.NAME] give."""
    table = tomllib.loads(toml)
    settings = read_table(ListSettings, {"files": "x", **table}, "", CASES)
    return {key: getattr(settings, key) for key in table}


def listed(compiled):
    """All that is listed, with a space between: the fewest networks, then the names."""
    found = []
    for part in compiled.parts:
        if part.kind == "addresses" and part.subzones:
            entries = entries_of(ListGroup("", (part.table,), 0), None, NOW)
            networks = [ip_network(str(entry.target)) for entry in entries]
            for version in (4, 6):
                joined = collapse_addresses(x for x in networks if x.version == version)
                found += (str(parse_network(str(network))) for network in joined)
        elif part.kind == "names":
            for name in map(flipped, keys_of_names(part.table)):
                own, below = (bool(part.table.lookup_name(x + name)[1]) for x in (b"", b"\1\0"))
                found += [("." if own else "*.") * below + to_text(name)] * (own or below)
    return " ".join(found)


def said(compiled, subject):
    """The answers for an address or a name, each as `CODE text`."""
    hits = []
    for part in compiled.parts:
        if not part.subzones:
            continue
        if part.kind == "names":
            hits += part.table.lookup_name(to_wire(subject))[1]
        elif part.kind != "records" and (":" in subject or subject[-1].isdigit()):
            hits += part.table.lookup(parse_address(subject))
    texts = [hit.text.replace(SUBJECT, subject.encode()).decode("utf-8", "replace") for hit in hits]
    return [
        f"{format_code(hit.code)} {text}".strip() for hit, text in zip(hits, texts, strict=True)
    ]
