"""Reads the listings in a BIND zone file (RFC 1035 section 5).

dnspython's reader gives up on a whole file at its first bad line, so the lines are split here.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

from dnslib import QTYPE

from dnsbl_server.config.values import MAX_TTL
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats.entries import (
    Context,
    Entry,
    Lines,
    Rows,
    content_of,
    is_dataset_line,
    listable,
)
from dnsbl_server.formats.txt import parse_txt
from dnsbl_server.model import parse_code
from dnsbl_server.reverse import ADDRESS_LABEL, parse_owner
from dnsbl_server.targets import Target
from dnsbl_server.text import quoted
from dnsbl_server.times import parse_duration

MAX_RECORD_LINES = 100
_TOKEN = re.compile(r'"(?>(?:\\.|[^"\\])*)"|;.*|[()"]|(?:\\.|[^\s;()"])+')
_RECORD = re.compile(
    r"\S*\s+([0-9]\w*\s+|IN\s+){0,2}(A\s+[0-9.]+\s*([;#]|$)|SOA\s+\S+\s+\S+\s+[(0-9]|TXT\s+\")",
    re.IGNORECASE,
)
_REVERSED_OWNER = re.compile(r"(\*|[0-9]+|[a-f])[.\s]")
_SOA = re.compile(r"\sSOA\s", re.IGNORECASE)
_ROOT = ""  # the last label of an absolute name
Name = tuple[str, ...]


@dataclass
class _Node:
    number: int
    codes: list[int] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    ttl: int | None = None
    excluded: bool = False


def claims(head: Sequence[str]) -> bool:
    return any(_REVERSED_OWNER.match(line) or _SOA.search(line) for line in records_in(head))


def records_in(head: Sequence[str]) -> list[str]:
    """The lines that are DNS records, if they are enough to make it a file of records."""
    content = content_of(head)
    records = [line for line in content if _RECORD.match(line)]
    return (
        records if 20 * len(records) >= len(content) and not any(map(is_dataset_line, head)) else []
    )


def read(lines: Lines, context: Context) -> Rows:
    """A name's A and TXT records need not be neighbours, so the entries come at the end."""
    zone = _Zone()
    for number, words in _records(lines):
        try:
            if isinstance(words, InvalidValueError):
                raise words
            zone.take(number, words)
        except InvalidValueError as error:
            yield number, error
    for target, node in zone.nodes.items():
        if node.excluded:
            yield node.number, Entry(target, excluded=True)
        texts = node.texts or [""]
        for index, code in enumerate(node.codes):
            reason = texts[min(index, len(texts) - 1)]
            yield node.number, Entry(target, reason, code, ttl=node.ttl)


class _Zone:
    def __init__(self) -> None:
        self.nodes: dict[Target, _Node] = {}
        self._origin: Name = ()
        self._apex: Name | None = None
        self._owner: Name | None = None
        self._servers: set[Name] = set()

    def take(self, number: int, words: list[str]) -> None:
        owner, *rest = words
        if owner.startswith("$"):
            if owner.upper() == "$ORIGIN" and len(rest) == 1:
                self._origin = self._name(rest[0])
            elif owner.upper() != "$TTL":
                raise InvalidValueError(
                    f"{quoted(owner)} is not supported; `named-compilezone` writes the zone out"
                )
            return
        if owner:
            self._owner = self._name(owner)
        ttl = None
        while rest and (rest[0].upper() == "IN" or rest[0][0].isdigit()):
            word = rest.pop(0)
            ttl = ttl if word.upper() == "IN" else min(parse_duration(word), MAX_TTL)
        if self._owner is None or len(rest) < 2 or (kind := rest[0].upper()) not in QTYPE.reverse:
            raise InvalidValueError(f"{quoted(' '.join(words).strip())} is not a record")
        if kind == "SOA" and self._apex is None:
            self._apex = self._owner
        elif kind == "NS":
            self._servers.add(self._name(rest[1]))
        elif kind in ("A", "TXT", "CNAME") and self._owner not in self._servers:
            self._take_listing(number, self._labels(self._owner), kind, rest[1:], ttl)

    def _take_listing(
        self, number: int, labels: list[str], kind: str, data: list[str], ttl: int | None
    ) -> None:
        if not labels or not (labels[0] == "*" or ADDRESS_LABEL.fullmatch(labels[0])):
            return  # the apex, or a host such as www
        if kind == "CNAME" and data != ["excluded"]:  # as `rbldnsd -d` writes an exclusion
            raise InvalidValueError("a CNAME is not followed: give the name an A record")
        code = parse_code(" ".join(data)) if kind == "A" else None
        for target in listable([parse_owner(labels)]):
            node = self.nodes.setdefault(target, _Node(number))
            if kind == "TXT":
                node.texts.append(" ".join(data) if data[0][0] != '"' else parse_txt("".join(data)))
            elif code is None:
                node.excluded = True
            elif code not in node.codes:
                node.codes.append(code)
                node.ttl = ttl

    def _name(self, text: str) -> Name:
        labels = () if text == "@" else tuple(text.lower().split("."))
        name = labels if labels[-1:] == (_ROOT,) else labels + self._origin
        if len(name) > 128:
            raise InvalidValueError(f"{quoted(text)} makes too long a name")
        return name

    def _labels(self, name: Name) -> list[str]:
        """What stands before the zone's name, which is guessed if no SOA record gives it."""
        if apex := self._apex:
            if apex[0].isdigit() or name[-len(apex) :] != apex:
                raise InvalidValueError(
                    f"cannot tell what {quoted('.'.join(name))} lists in {quoted('.'.join(apex))}"
                )
            return list(name[: -len(apex)])
        if name[-1:] != (_ROOT,):
            return list(name)
        return list(takewhile(lambda label: label == "*" or ADDRESS_LABEL.fullmatch(label), name))


def _records(lines: Lines) -> Iterator[tuple[int, list[str] | InvalidValueError]]:
    """The words of each record. The first is the owner, which is empty if left out."""
    words: list[str] = []
    start = depth = 0
    for number, line in lines:
        if not depth:
            if line.lstrip().startswith("#"):
                continue
            start, words = number, [""] if line[:1].isspace() else []
        for token in _TOKEN.findall(line):
            if token in "()":
                depth += 1 if token == "(" else -1
            elif token[0] != ";":
                words.append(token)
        if '"' in words or depth < 0 or number - start > MAX_RECORD_LINES:
            yield start, InvalidValueError("a quotation mark or a parenthesis has no partner")
            depth = 0
        elif not depth and any(words):
            yield start, words
    if depth:
        yield start, InvalidValueError("a parenthesis is not closed")
