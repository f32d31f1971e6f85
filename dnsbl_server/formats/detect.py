"""Tells the format of a list from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence

from dnsbl_server.formats import csv_list, ldif_zone

HEAD_LINES = 2000
LINES = "lines"  # an entry to a line: `line_format` says of which kind
# What only detection gives: rbldnsd addresses of either family, and bare domain names.
ADDRESSES, DOMAINS = "addresses", "domains"

_HTML = re.compile(r"<(!doctype|\?xml|!--|[a-z][a-z0-9]*[\s>])", re.IGNORECASE)
_JSON = re.compile(r'\{|\[\s*([{"\]]|$)')
_RECORD = re.compile(
    r"\S*\s+([0-9]\w*\s+|IN\s+){0,2}(A\s+[0-9.]+\s*([;#]|$)|SOA\s+\S+\s+\S+\s+[(0-9]|TXT\s+\")",
    re.IGNORECASE,
)
_REVERSED_OWNER = re.compile(r"(\*|[0-9]+|[a-f])[.\s]")
_SOA = re.compile(r"\sSOA\s", re.IGNORECASE)
_SPECIAL = re.compile(r"[#;:]?\$(SOA|NS|TTL|TIMESTAMP|MAXRANGE4|[0-9=])\s", re.IGNORECASE)
# What a value follows at once has a dot, dash or slash, unlike the start of 2001:470:1::5.
_VALUE = re.compile(r":[0-9.]+(:|$)|[^\s:./-]*+[./-][^\s:]*+:[0-9.]+:|\S+\s+:[0-9]")
_KINDS = {
    "number": re.compile(r"(as)?[0-9]+([\s#;]|$)", re.IGNORECASE),
    "name": re.compile(r"!?(\*?\.)?([\w-]+\.)+[^\W\d][\w-]*\.?(\s|$)"),
    "ipv6": re.compile(r"!?\s*\[?[0-9a-f]*:[0-9a-f:]*:", re.IGNORECASE),
    "ipv4": re.compile(r"!?\s*(\*\.)?[0-9]+[./-]"),
}


def is_html(head: Sequence[str]) -> bool:
    return any(_HTML.match(line.strip() + " ") for line in _content(head)[:1])


def file_format(head: Sequence[str]) -> str:
    """`json`, `ldif`, `bind`, `generic`, `csv` or LINES."""
    content = _content(head)
    if any(_JSON.match(line.strip()) for line in content[:2]):
        return "json"
    if ldif_zone.is_ldif(content[:10]):
        return "ldif"
    records = [line for line in content if _RECORD.match(line)]
    if records and 20 * len(records) >= len(content) and not any(map(_is_dataset_line, head)):
        is_zone = any(_REVERSED_OWNER.match(line) or _SOA.search(line) for line in records)
        return "bind" if is_zone else "generic"
    return "csv" if csv_list.find_header(head) else LINES


def line_format(head: Sequence[str]) -> str:
    """`plain`, `rspamd`, `combined`, `dnset`, DOMAINS or ADDRESSES."""
    if any(map(_is_dataset_line, head)):
        return "combined"
    content = [line.strip() for line in _content(head)]
    is_marked = any(_SPECIAL.match(line.strip()) for line in head) or any(
        map(_VALUE.match, content)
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


def _is_dataset_line(line: str) -> bool:
    return line.strip().lstrip("#;:").upper().startswith("$DATASET")


def _content(head: Sequence[str]) -> list[str]:
    return [line for line in head if line.strip()[:1] not in ("", "#", ";")]
