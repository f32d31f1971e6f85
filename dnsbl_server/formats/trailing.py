"""Accounts for what follows the target on a line of a plain list.

That text is usually a reason, but the line may as well be the row of a table, or a range in words.
So it is searched in the places where a column would stand: its opening words, and each field that a
tab, comma, semicolon, bar or run of spaces sets apart. An address or a number in the middle of a
sentence is left alone.

native/scan/words.c passes over a line only if nothing here could be found in it. It gets its words
from FIRST_WORDS and WATCHED_WORDS, and mirrors _FIELD_BREAK and _WORD.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from dnsbl_server.formats import actions
from dnsbl_server.formats.actions import Action, Said
from dnsbl_server.formats.cells import ADDRESSES, Kind, kind_of

LENGTH_LABELS = (
    *("mask", "netmask", "masklen", "prefix", "prefixlen"),
    *("cidr", "length", "len", "bits"),
)
_RANGE_LABELS = ("to", "through", "thru", "until", "till")
_JOINERS = ("up", "and", "or", "including", "with", "subnet", "net")
_NEGATIONS = ("no", "not", "never", "non", "ex", "was")
# These end a field as an action even after a word, as in `partner allow`.
_CLOSING = ("allow", "permit", "allowlist", "whitelist", "whitelisted", "dunno")

FIRST_WORDS = (*actions.ACCESS_TABLE, *_RANGE_LABELS, *_JOINERS)
WATCHED_WORDS = (
    *(word.split()[0] for word, action in actions.CLEAR.items() if action is not Action.BLOCK),
    *actions.LABELS,
    *LENGTH_LABELS,
)

_FIELD_BREAK = re.compile(r"[\t,;|]| {2}")
_WORD = re.compile(r"""[^\s,;|()\[\]{}<>"'=]+""")
_ALPHANUMERIC = re.compile(r"[A-Za-z0-9]")
_LEADING_MARKS = re.compile(r"[^A-Za-z0-9:*]*")
_LABEL = re.compile(r"(?:[a-z]+[_-])*([a-z]+):?")
_GLUED_LABEL = re.compile(rf"\b({'|'.join((*actions.LABELS, *LENGTH_LABELS))}):", re.IGNORECASE)


class Sign(NamedTuple):
    """Something that could change what the line lists."""

    kind: Kind
    text: str
    label: str = ""  # `length` or `range`, if a word before it says so


class Trail(NamedTuple):
    signs: tuple[Sign, ...]
    actions: tuple[Said, ...]
    starts_with_name: bool


@lru_cache(maxsize=1024)
def examine(reason: str, comment: str = "") -> Trail:
    """Only whole fields count in the comment. Most lists repeat a few texts."""
    fields, commented = _fields_of(reason), _fields_of(comment)
    return Trail(
        (*_signs_in(fields), *_signs_in(commented, is_comment=True)),
        (*filter(None, [actions.leading_action(reason)]), *_actions_in(fields + commented)),
        bool(fields) and kind_of(fields[0][0]) is Kind.DOMAIN,
    )


def _fields_of(text: str) -> list[list[str]]:
    """The words of each field that has any."""
    fields = _FIELD_BREAK.split(_GLUED_LABEL.sub(r"\1 ", text) if ":" in text else text)
    words = (list(filter(_ALPHANUMERIC.search, _WORD.findall(field))) for field in fields)
    return list(filter(None, words))


def _signs_in(fields: list[list[str]], *, is_comment: bool = False) -> Iterator[Sign]:
    for position, words in enumerate(fields):
        if not (position or is_comment):
            yield from _opening(words)
        elif len(words) == 1:
            yield from _sign(words[0])
        elif len(words) == 2 and _label(words[0]) in LENGTH_LABELS:
            yield from _sign(words[1], "length")


def _actions_in(fields: list[list[str]]) -> Iterator[Said]:
    for words in fields:
        *before, last = words
        texts = [word for word in before if not word[0].isdigit()]
        if action := actions.CLEAR.get(actions.phrase_of(whole := " ".join(words))):
            yield Said(action, whole)
        elif not before:
            continue
        elif _label(before[-1]) in actions.LABELS:
            if action := actions.KNOWN.get(actions.phrase_of(last)):
                yield Said(action, last)
        elif (action := actions.CLEAR.get(last.lower())) and (
            not texts
            or (len(texts) == 1 and last.lower() in _CLOSING and texts[0].lower() not in _NEGATIONS)
        ):
            yield Said(action, last)


def _opening(words: list[str]) -> Iterator[Sign]:
    """Up to the first word of prose, and the one after it, which may be in another language."""
    label = ""
    for position, word in enumerate(words):
        name = _label(word)
        if name in LENGTH_LABELS:
            label = "length"
        elif word.lower() in _RANGE_LABELS:
            label = "range"
        elif word.lower() not in _JOINERS:
            signs = list(_sign(word, label))
            yield from signs
            if not (signs or word[0].isdigit()):
                for following in words[position + 1 : position + 2]:
                    yield from (sign for sign in _sign(following) if sign.kind is not Kind.NUMBER)
                return
            label = ""


def _sign(word: str, label: str = "") -> Iterator[Sign]:
    if (kind := kind_of(word)) in (Kind.NUMBER, Kind.LENGTH):
        yield Sign(kind, word, label)
        return
    marks = _LEADING_MARKS.match(word)
    word = word[marks.end() if marks else 0 :].rstrip(".")
    if (kind := kind_of(word)) in (*ADDRESSES, Kind.MASK):
        yield Sign(kind, word, label)


def _label(word: str) -> str:
    """The last word of a name such as `prefix_length`."""
    return match[1] if (match := _LABEL.fullmatch(word.lower())) else ""
