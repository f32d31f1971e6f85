"""Finds the rows in JSON of any size, without holding it whole.

Each value is first decoded in one go from a window of the text. If that gives a row, it is done.
If it gives something that holds rows, or the window ends first, the value is entered instead, and
its members or items are taken in the same way, one after the other. So an object to a line, one
long array, and arrays under keys are all the same to the reader.

After a syntax error among the outermost values, reading goes on at the next of them. Under a key it
stops, because what follows could no longer be told from the rows of another key.
"""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from dnsbl_server.config.lists import Use
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats import actions, columns
from dnsbl_server.formats.cells import ADDRESSES, Kind, kind_of
from dnsbl_server.formats.entries import CutShortError, Lines, field_name
from dnsbl_server.formats.groups import Path, UnclearFileError
from dnsbl_server.text import quoted

WINDOW = 64 * 1024  # a row is no longer than this
MAX_DEPTH = 16
_LOOKED_AT = 20  # items, to tell whether an array holds rows
_GAP = re.compile(r"(?:[\s,\ufeff]++|[#;][^\n]*+\n)*")
_CUT_TOKEN = re.compile(r"[\w.+\\-]*\s*")
_INDENT = re.compile(r"[ \t]*")
_REPLIES = ("ok", "accepted")
_UNFINISHED = object()
# An object with an address under one of these is a row. The others may say where a feed is from.
_SUBJECTS = {*columns.TARGETS, *columns.LOOSE_TARGETS} - {"source", "host", "client"}

Scalars = dict[str, object]


class Row(NamedTuple):
    line: int
    path: Path  # the keys above it
    around: Scalars  # what the objects above it say about all their rows
    value: object
    key: str = ""  # the address that it is filed under, if it is


class _SyntaxError(InvalidValueError):
    pass


def is_entry(value: object) -> bool:
    """Whether an item of an array under some key looks like part of a list."""
    if isinstance(value, dict):
        names = (*columns.TARGETS, *columns.DOMAINS, "asn")
        return any(field_name(key) in names or is_entry(item) for key, item in value.items())
    if isinstance(value, list):
        return any(map(_is_address, value))
    return _is_address(value) or (isinstance(value, str) and kind_of(value) is Kind.ASN)


def is_key_of_names(key: str) -> bool:
    return field_name(key).removesuffix("s") in (*columns.DOMAINS, "host")


class Walker:
    def __init__(
        self,
        pieces: Lines,
        is_wanted: Callable[[Path], bool],
        is_inherited: Callable[[str], bool],
        use: Use,
    ) -> None:
        self._pieces = (
            text[at : at + WINDOW] for _, text in pieces for at in range(0, len(text), WINDOW)
        )
        self._is_wanted, self._is_inherited = is_wanted, is_inherited
        self._usual = actions.WANTED.get(use)
        self._decode = json.JSONDecoder().raw_decode
        self._text, self._at = "", 0
        self._line, self._counted = 1, 0  # the number of the line at that position

    @property
    def line(self) -> int:
        self._line += self._text.count("\n", self._counted, self._at)
        self._counted = self._at
        return self._line

    def rows(self) -> Iterator[Row | tuple[int, InvalidValueError]]:
        try:
            yield from self._items((), {}, 0)
        except CutShortError as error:
            yield max(1, self.line - self._text[: self._at].endswith("\n")), error
        except _SyntaxError as error:
            yield self.line, CutShortError(f"{error}, so the rest is not read")

    def _items(
        self, path: Path, around: Scalars, depth: int
    ) -> Iterator[Row | tuple[int, InvalidValueError]]:
        """Of an array or, at depth 0, of the file."""
        while opening := self._peek(is_end_allowed=not depth):
            if opening == "]":
                self._at += 1
                if depth:
                    return
                continue
            line = self.line
            try:
                value, end = self._value()
            except _SyntaxError as error:
                if path:
                    raise
                yield line, error
                self._skip_damage()
                continue
            if value is _UNFINISHED or self._holds_rows(value, path, depth):
                yield from self._enter(value, path, around, depth)
            else:
                self._at = end
                yield Row(line, path, around, value)

    def _enter(
        self, value: object, path: Path, around: Scalars, depth: int
    ) -> Iterator[Row | tuple[int, InvalidValueError]]:
        if depth == MAX_DEPTH:
            raise _SyntaxError(f"the JSON is nested more than {MAX_DEPTH} deep")
        self._at += 1
        if self._text[self._at - 1] == "[":
            yield from self._items(path, around, depth + 1)
            return
        known = value.items() if isinstance(value, dict) else ()
        around = around | {key: item for key, item in known if self._is_shared(key, item)}
        has_rows = False
        while self._peek() != "}":
            key = self._key()
            line, (item, end) = self.line, self._value()
            # A number as a key only counts the rows.
            inner = path if key.isdigit() else (*path, key)
            if _is_address(key) and item is not _UNFINISHED:
                self._at, has_rows = end, True
                yield Row(line, path, around, item, key)
            elif (
                item is _UNFINISHED
                or isinstance(item, list)
                or self._holds_rows(item, inner, depth)
            ):
                has_rows = True
                self._is_wanted(inner)  # so that even an empty array is known to be there
                yield from self._enter(item, inner, around, depth + 1)
            else:
                self._at = end
                if key.isdigit() and isinstance(item, dict):
                    yield Row(line, path, around, item)
                elif value is _UNFINISHED:
                    around = self._with_member(around, key, item, has_rows, path)
        self._at += 1

    def _with_member(
        self, around: Scalars, key: str, item: object, has_rows: bool, path: Path
    ) -> Scalars:
        """For an object that is too long to have been seen whole."""
        if field_name(key) in _SUBJECTS and _is_address(item) and self._is_wanted(path):
            if len(self._text) - self._at < WINDOW // 2:  # the end of the file is the cause
                raise _cut_short()
            raise _SyntaxError(f"a row is longer than {WINDOW:,} characters")
        if not self._is_shared(key, item):
            return around
        # To be told only now that a blocklist blocks changes nothing.
        if has_rows and (
            self._is_inherited(key) or actions.action_in(str(item)) is not self._usual
        ):
            raise UnclearFileError(f"{quoted(key)} comes after the many rows that it is about")
        return around | {key: item}

    def _is_shared(self, key: str, item: object) -> bool:
        if isinstance(item, dict | list) or _is_address(key):
            return False
        if field_name(key) in actions.LABELS:
            return bool(actions.action_in(str(item))) or self._is_inherited(key)
        # As in {"type": "whitelist"}. A reply's {"status": "ok"} is not about its rows.
        phrase = actions.phrase_of(str(item))
        return (phrase in actions.CLEAR and phrase not in _REPLIES) or self._is_inherited(key)

    def _holds_rows(self, value: object, path: Path, depth: int) -> bool:
        if isinstance(value, list):
            if any(isinstance(item, dict | list) for item in value) or not value:
                return True
            # The file's own array is one of targets, unless it is plainly a row.
            return not depth and not any(map(_is_detail, value))
        if not isinstance(value, dict):
            return False
        if not self._is_wanted(path):
            return True
        return _has_rows(value, MAX_DEPTH) and not any(
            _is_address(item) and (field_name(key) in _SUBJECTS or bool(depth and not path))
            for key, item in value.items()
        )

    def _value(self) -> tuple[Any, int]:
        """The value here and where it ends, or _UNFINISHED for one that has to be entered."""
        opening = self._peek()
        try:
            return self._decode(self._text, self._at)
        except (ValueError, RecursionError) as error:
            is_cut = isinstance(error, json.JSONDecodeError) and (
                error.msg.startswith("Unterminated") or _CUT_TOKEN.fullmatch(self._text, error.pos)
            )
            if opening == "[" or (opening == "{" and is_cut):
                return _UNFINISHED, self._at
            if is_cut and opening == '"' and len(self._text) - self._at < WINDOW:
                raise _cut_short() from None
            raise self._not_json() from None

    def _key(self) -> str:
        key, self._at = self._value()
        if not isinstance(key, str) or self._peek() != ":":
            raise self._not_json()
        self._at += 1
        self._peek()
        return key

    def _not_json(self) -> _SyntaxError:
        shown = self._text[self._at : self._at + 100].strip().partition("\n")[0]
        return _SyntaxError(f"{quoted(shown)} is not JSON")

    def _peek(self, *, is_end_allowed: bool = False) -> str:
        """The next character that matters, with a window of text after it."""
        while True:
            self._fill()
            gap = _GAP.match(self._text, self._at)
            if not gap or gap.end() == self._at:
                break
            self._at = gap.end()
        if self._at == len(self._text) and not is_end_allowed:
            raise _cut_short()
        return self._text[self._at : self._at + 1]

    def _fill(self) -> None:
        while len(self._text) - self._at < WINDOW and (piece := next(self._pieces, "")):
            kept = max(0, self._at - 200)  # enough to tell the indentation
            self._line = self.line
            self._text = self._text[kept:] + piece
            self._at = self._counted = self._at - kept

    def _skip_damage(self) -> None:
        """To the next line; after a damaged object, to the next that is no more deeply indented."""
        indent = _INDENT.match(self._text, self._text.rfind("\n", 0, self._at) + 1)
        pattern = r"\n"
        if self._text[self._at] == "{":
            depth = min(len(indent[0]) if indent else 0, 200)
            pattern = rf"\n(?=[ \t]{{0,{depth}}}\{{|\])"
        resumption = re.compile(pattern)
        while not (match := resumption.search(self._text, self._at)):
            if len(self._text) - self._at < WINDOW:
                self._at = len(self._text)
                return
            self._at = len(self._text) - 300
            self._fill()
        self._at = match.end()


def _cut_short() -> CutShortError:
    return CutShortError("the JSON ends before it is complete")


def _is_address(value: object) -> bool:
    return isinstance(value, str) and kind_of(value) in ADDRESSES


def _is_detail(value: object) -> bool:
    return not isinstance(value, str) or value.lower() in actions.KNOWN


def _has_rows(value: Scalars, depth: int) -> bool:
    for key, item in value.items():
        if (key[:1].isdigit() or ":" in key) and _is_address(key):
            return True
        if key.isdigit() and isinstance(item, dict) and is_entry(item):
            return True
        if isinstance(item, list):
            first = item[:_LOOKED_AT]
            if any(map(is_entry, first)) or (first and is_key_of_names(key)):
                return True
            item = {"": next((one for one in first if isinstance(one, dict)), None)}
        if isinstance(item, dict) and depth and _has_rows(item, depth - 1):
            return True
    return False
