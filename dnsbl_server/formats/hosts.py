"""Hosts files, which block names by giving them an address that leads nowhere."""

import re
from collections import Counter
from collections.abc import Sequence

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats.cells import Kind, kind_of
from dnsbl_server.formats.domains import parse_name
from dnsbl_server.formats.entries import Context, Lines, NameEntry, Rows, content_of
from dnsbl_server.text import quoted

_SINK = re.compile(r"0|0\.0\.0\.0|127\.0\.0\.1|::[01]?|::ffff:0\.0\.0\.0")
# A machine on the site that shows a page in place of what is blocked.
_NEARBY = re.compile(r"(10|127|192\.168|172\.(1[6-9]|2[0-9]|3[01]))(\.[0-9]+)+")
# What such a file starts with, so that it can replace /etc/hosts.
_LOCAL = re.compile(r"localhost.*|local|broadcasthost|ip6-.*|0\.0\.0\.0", re.IGNORECASE)


def is_sink(address: str) -> bool:
    return bool(_SINK.fullmatch(address))


def claims(head: Sequence[str]) -> bool:
    rows = [row for row in map(_words, content_of(head)) if not _is_local(row)]
    named = [row for row in rows if len(row) > 1 and kind_of(row[1]) is Kind.DOMAIN]
    sink = _own_sink(head)
    return 2 * sum(is_sink(row[0]) or row[0] == sink for row in named) > len(rows)


def read(lines: Lines, context: Context) -> Rows:
    sink = _own_sink(context.head)
    for number, line in lines:
        if not (words := _words(line)) or line.lstrip().startswith(";") or _is_local(words):
            continue
        address, *names = words
        if not names or not (is_sink(address) or address == sink):
            problem = f"{quoted(line.strip())} does not block a name, as `0.0.0.0 NAME` does"
            yield number, InvalidValueError(problem)
            continue
        for name in names:
            try:
                if not _is_local([address, name]):
                    yield number, NameEntry(parse_name(name))
            except InvalidValueError as error:
                yield number, error


def _words(line: str) -> list[str]:
    return line.partition("#")[0].split()


def _is_local(words: list[str]) -> bool:
    return len(words) > 1 and bool(_LOCAL.fullmatch(words[1])) and not _is_public(words[1])


def _is_public(name: str) -> bool:
    """Such as localhost.example.com, which only starts like a local name."""
    return kind_of(name) is Kind.DOMAIN and not re.search(r"\.localdomain[46]?$", name.lower())


def _own_sink(head: Sequence[str]) -> str:
    """A nearby address that nearly all of several lines have."""
    addresses = Counter(
        row[0] for row in map(_words, content_of(head)) if row and not _is_local(row)
    )
    for address, count in addresses.most_common(1):
        if count >= max(2, 0.9 * addresses.total()) and _NEARBY.fullmatch(address):
            return address
    return ""
