"""Tells the format of a list from its first lines, or names what it is instead."""

import re
from collections import Counter
from collections.abc import Sequence

from dnsbl_server.compression import compression_of
from dnsbl_server.config.formats import LIST_FORMATS
from dnsbl_server.formats import bind_list, module_of
from dnsbl_server.formats.entries import content_of, is_dataset_line

HEAD_LINES = 2000
LINES = "lines"  # an entry to a line: `line_format` says of which kind
# What only detection gives: rbldnsd addresses of either family, and bare domain names.
ADDRESSES, DOMAINS = "addresses", "domains"

_HTML = re.compile(r"<(!doctype|\?xml|!--|[a-z][a-z0-9]*[\s>])", re.IGNORECASE)
_SPECIAL = re.compile(r"[#;:]?\$(SOA|NS|TTL|TIMESTAMP|MAXRANGE4|[0-9=])\s", re.IGNORECASE)
# What a value follows at once has a dot, dash or slash, unlike the start of 2001:470:1::5.
_VALUE = re.compile(r":[0-9.]+(:|$)|[^\s:./-]*+[./-][^\s:]*+:[0-9.]+:|\S+\s+:[0-9]")
_PARAMETER = re.compile(r"\s@ ?(key|ts|delay)=")  # of an entry, in rspamd's rbldnsd
_KINDS = {
    "number": re.compile(r"(as)?[0-9]+([\s#;]|$)", re.IGNORECASE),
    "name": re.compile(r"!?(\*?\.)?([\w-]+\.)+[^\W\d][\w-]*\.?(\s|$)"),
    "ipv6": re.compile(r"!?\s*\[?[0-9a-f]*:[0-9a-f:]*:", re.IGNORECASE),
    "ipv4": re.compile(r"!?\s*(\*\.)?[0-9]+[./-]"),
}
# What people take for a list, but no format here reads: by its first bytes, and by its lines.
_FOREIGN_FILES = {
    "a tar archive; unpack it first": rb"(?s).{257}ustar[\0 ]",
    "a 7-Zip archive; unpack it first": rb"7z\xbc\xaf",
    "a RAR archive; unpack it first": rb"Rar!\x1a",
    "compressed with lz4 or compress; unpack it first": rb"\x04\x22\x4d\x18|\x1f\x9d",
    "a spreadsheet or a document; save it as CSV or text": rb"\xd0\xcf\x11\xe0|\{\\rtf",
    "a PDF document": rb"%PDF-",
    "an SQLite database": rb"SQLite format 3\0",
    "binary data": rb"(?:[^\0-\x08]{0,200}+[\0-\x08]){20}",
}
_FOREIGN_LINES = {
    "a response policy zone (RPZ)": r".*\sCNAME\s+(\*?\.|rpz-[a-z-]+\.)\s*(;|$)",
    "a set of iptables rules": r"(\S*ip6?tables\s+)?-[AI] \S+ .*-[sj] ",
    "a set of nftables rules": r"(nft\s+)?(add element|table (ip6?|inet)|define \w+ =|elements =)",
    "a MikroTik script": r"(/ip(v6)? firewall|add .*\baddress=)",
    "a set of Snort or Suricata rules": r"(alert|drop|reject) (ip|tcp|udp|dns|http) .*[-<]>",
    "a dnsmasq configuration": r"(address|server|local)=/",
    "an Unbound configuration": r"local-(zone|data):",
    "an Apache configuration": r"(deny from|require (not )?ip) ",
    "a hosts.deny file": r"(ALL|sshd) ?: ",
    "a PeerGuardian (P2P) list": r"[^:]*[a-z][^:]*:[0-9.]{7,15}-[0-9.]{7,15}$",
    "a list of URLs, which DNS cannot list": r"[a-z]{2,8}://\S+$",
    "a list of mail addresses, which DNS cannot list": r"[\w.+-]+@[\w-]+\.[\w.-]+(\s|$)",
}


def web_page(head: Sequence[str]) -> str:
    """`an HTML page` or `XML`, if it is: what a server sends in place of a list."""
    if not any(_HTML.match(line.strip() + " ") for line in content_of(head)[:1]):
        return ""
    start = "".join(head[:10]).lstrip().lower()
    return "XML" if start.startswith("<?xml") and "html" not in start else "an HTML page"


def foreign_file(start: bytes) -> str:
    """What a file that is no text is, if its first bytes show it."""
    if compression_of(start):
        return "compressed twice; unpack it first"
    return next((name for name, magic in _FOREIGN_FILES.items() if re.match(magic, start)), "")


def foreign_lines(head: Sequence[str]) -> str:
    """What a text is, if at least half of its first lines are in a format that is not read."""
    lines = [line.strip()[:500] for line in content_of(head)[:50]]
    for name, pattern in _FOREIGN_LINES.items():
        if (
            2 * sum(bool(re.match(pattern, line, re.IGNORECASE)) for line in lines)
            >= len(lines)
            > 0
        ):
            return name
    return ""


def file_format(head: Sequence[str]) -> str:
    """The format that claims the file; else `generic` or LINES."""
    if bind_list.records_in(head) and not bind_list.claims(head):
        return "generic"
    for name, format in LIST_FORMATS.items():
        if format.is_detected and module_of(name).claims(head):
            return name
    return LINES


def line_format(head: Sequence[str]) -> str:
    """`plain`, `rspamd`, `combined`, `dnset`, DOMAINS or ADDRESSES."""
    if any(map(is_dataset_line, head)):
        return "combined"
    content = [line.strip() for line in content_of(head)]
    is_marked = any(_SPECIAL.match(line.strip()) for line in head) or any(
        _VALUE.match(line) or _PARAMETER.search(line) for line in content
    )
    kinds = Counter(
        next((kind for kind, pattern in _KINDS.items() if pattern.match(line)), "other")
        for line in content
        if line[0] != "$"
    )
    addresses = kinds["ipv4"] + kinds["ipv6"]
    if kinds["name"] > addresses:
        return "dnset" if is_marked else DOMAINS
    if is_marked:
        return ADDRESSES
    return "rspamd" if kinds["number"] and not addresses else "plain"
