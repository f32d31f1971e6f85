"""Tells the format of a list from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence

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
_KINDS = {
    "number": re.compile(r"(as)?[0-9]+([\s#;]|$)", re.IGNORECASE),
    "name": re.compile(r"!?(\*?\.)?([\w-]+\.)+[^\W\d][\w-]*\.?(\s|$)"),
    "ipv6": re.compile(r"!?\s*\[?[0-9a-f]*:[0-9a-f:]*:", re.IGNORECASE),
    "ipv4": re.compile(r"!?\s*(\*\.)?[0-9]+[./-]"),
}


def is_html(head: Sequence[str]) -> bool:
    return any(_HTML.match(line.strip() + " ") for line in content_of(head)[:1])


def file_format(head: Sequence[str]) -> str:
    """The format that claims the file; else `generic` or LINES."""
    for name, format in LIST_FORMATS.items():
        if format.is_detected and module_of(name).claims(head):
            return name
    return "generic" if bind_list.records_in(head) else LINES


def line_format(head: Sequence[str]) -> str:
    """`plain`, `rspamd`, `combined`, `dnset`, DOMAINS or ADDRESSES."""
    if any(map(is_dataset_line, head)):
        return "combined"
    content = [line.strip() for line in content_of(head)]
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
