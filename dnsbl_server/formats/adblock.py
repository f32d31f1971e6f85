"""Adblock filter lists. Only a rule about a whole domain or address has a meaning in DNS."""

import re
from collections.abc import Sequence

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats import actions
from dnsbl_server.formats.actions import Action, Fate, Said
from dnsbl_server.formats.cells import Kind, kind_of
from dnsbl_server.formats.domains import parse_name
from dnsbl_server.formats.entries import Context, Entry, Lines, NameEntry, Rows, parse_targets
from dnsbl_server.names import suffixes

_HEADER = re.compile(r"\[(adblock|adguard|ublock)[^]]*\]", re.IGNORECASE)
_RULE = re.compile(r"(?P<exception>@@)?\|\|(?P<host>[\w.-]+)\^\|?(?:\$(?P<options>.*))?")
# An exception counts however loosely it names its host.
_EXCEPTION = re.compile(
    r"(?P<exception>@@)\|{0,2}(?:https?://)?(?P<host>[\w-]+\.[\w.-]+)[\^/]?\|?(?:\$(?P<options>.*))?"
)
_WHOLE = {"", "important", "all", "doc", "document"}  # options that narrow nothing


def claims(head: Sequence[str]) -> bool:
    lines = [line for line in map(str.strip, head) if line and line[0] not in "!#"]
    rules = sum(line.startswith(("||", "@@|")) for line in lines)
    return any(map(_HEADER.fullmatch, lines[:1])) or 2 * rules > len(lines)


def read(lines: Lines, context: Context) -> Rows:
    """An exception beats even a narrower rule, wherever it stands, so names come at the end."""
    names: list[tuple[int, NameEntry]] = []
    excepted: set[bytes] = set()
    is_for_browsers = any(_HEADER.fullmatch(line.strip()) for line in context.head[:10])
    for number, whole in lines:
        line = whole.strip()
        if not line or line[0] in "!#" or _HEADER.fullmatch(line):
            continue
        try:
            found = _parse(line, context, is_for_browsers)
        except InvalidValueError as error:
            yield number, error
            continue
        if isinstance(found, Entry):
            yield number, found
        elif found:
            names.append((number, found))
            if line.startswith("@@"):
                excepted.add(found.name.wire)
    holes = context.settings.use == "blocklist"
    for number, entry in names:
        if entry.excluded == holes or excepted.isdisjoint(suffixes(entry.name.wire)):
            yield number, entry


def _parse(line: str, context: Context, is_for_browsers: bool) -> Entry | NameEntry | None:
    # A DNS filter blocks a bare name. To a browser it is a piece of a URL, such as `banner.gif`.
    if not is_for_browsers and kind_of(line) is Kind.DOMAIN and line[0].isalnum():
        return NameEntry(parse_name(line))
    rule = _RULE.fullmatch(line) or _EXCEPTION.fullmatch(line)
    options = set((rule["options"] or "").lower().split(",")) if rule else set()
    if not rule or not (options <= _WHOLE or options == {"badfilter"}):
        context.left_out["about less than a whole domain"] += 1
        return None
    action = Action.ALLOW if rule["exception"] else Action.BLOCK
    if "badfilter" in options:  # cancels the rule that it repeats
        action = Action.NEUTRAL
    use = context.settings.use
    if objection := actions.objection_to(Said(action, line), use, is_expected=True):
        raise objection
    excluded = actions.fate_of(action, use) is not Fate.ENTRY
    if excluded:
        context.leave_out("@@" if rule["exception"] else "||")
    if kind_of(rule["host"]) is Kind.HOST:
        return Entry(parse_targets(rule["host"])[0], excluded=excluded)
    return NameEntry(parse_name(f".{rule['host']}"), excluded=excluded)
