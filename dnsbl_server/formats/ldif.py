"""LDIF (RFC 2849): entries as text."""

import base64
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dnsbl_server.text import quoted
from dnsbl_server.textfile import decode

MAX_RECORD_CHARACTERS = 1024 * 1024
_ATTRIBUTE = re.compile(r"([A-Za-z0-9][\w.-]*)(?:;[\w;-]+)?[ \t]*:([:<]?)(.*)", re.ASCII)
_SAFE_VALUE = re.compile(r"(?![ :<])[ -~]*(?<! )")

Attributes = dict[str, list[str]]  # by name in lower case


class LdapEntry(NamedTuple):
    dn: str
    attributes: Attributes


def read(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, LdapEntry | str]]:
    """Each entry, or what is wrong with it, with the number of its line."""
    for record in _records(lines):
        yield from _entries(record)


def write(dn: str, attributes: Iterable[tuple[str, str]]) -> str:
    return "".join(_line(name, value) for name, value in (("dn", dn), *attributes)) + "\n"


def _line(name: str, value: str) -> str:
    if _SAFE_VALUE.fullmatch(value):
        return f"{name}: {value}\n"
    return f"{name}:: {base64.b64encode(value.encode()).decode()}\n"


def _records(lines: Iterable[tuple[int, str]]) -> Iterator[list[tuple[int, str]]]:
    """Runs of lines between blank ones, unfolded. Of an oversized run, only the start is kept."""
    record: list[tuple[int, str]] = []
    size = 0
    for number, line in lines:
        # A `dn:` starts an entry even if the blank line before it was left out.
        if not line.strip() or line[:3].lower() == "dn:":
            if record:
                yield record
            record, size = [], 0
        if not line.strip() or size > MAX_RECORD_CHARACTERS:
            continue
        size += len(line.removeprefix(" "))
        if line[0] == " " and record:
            record[-1] = (record[-1][0], record[-1][1] + line[1:])
        else:
            record.append((number, line))
    if record:
        yield record


def _entries(record: list[tuple[int, str]]) -> Iterator[tuple[int, LdapEntry | str]]:
    start = record[0][0]
    if sum(len(line) for _, line in record) > MAX_RECORD_CHARACTERS:
        yield start, f"the entry is longer than {MAX_RECORD_CHARACTERS:,} characters"
        return
    attributes: Attributes = {}
    for number, line in record:
        if line[0] == "#" or line.strip() == "-":
            continue
        try:
            name, value = _attribute(line)
        except ValueError as error:
            yield number, str(error)
            return
        attributes.setdefault(name, []).append(value)
    change = attributes.get("changetype", ["add"])[0].lower()
    result = attributes.get("result", ["0"])[0]
    if change != "add":
        yield start, f"changetype {quoted(change)} is a change, not an entry; use ldapmodify"
    elif "dn" in attributes:
        yield start, LdapEntry(attributes.pop("dn")[0], attributes)
    elif not result.startswith("0"):  # ldapsearch ends its output with the outcome
        yield start, f"the search that wrote this file did not finish: {quoted(result)}"
    elif attributes.keys() - {"version", "search", "result", "ref"}:
        yield start, "the entry does not start with `dn:`"


def _attribute(line: str) -> tuple[str, str]:
    match = _ATTRIBUTE.fullmatch(line)
    if not match:
        raise ValueError(f"{quoted(line)} is not `attribute: value`")
    name, marker, value = match.groups()
    if marker == "<":
        raise ValueError(f"{name} is given as a URL, which is not fetched")
    if not marker:
        return name.lower(), value.strip()
    try:
        return name.lower(), decode(base64.b64decode(value.strip(), validate=True))
    except ValueError:
        raise ValueError(f"the value of {name} is not base64") from None
