"""Fits text and tables to a terminal, which would break long lines in the middle of a word.

Output to a pipe or a file is left alone: one line for each message or row, for grep.
"""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from typing import TextIO

_GAP = "  "
_INDENT = "    "
_NARROWEST_PROSE = 28
# A command in backticks stays on one line, so that it can be copied.
_WORD = re.compile(r" *(?:`[^`]{1,70}`|[^ ])+")


def width_of(stream: TextIO) -> int | None:
    """None if it is not a terminal."""
    try:
        return os.get_terminal_size(stream.fileno()).columns or None
    except (OSError, ValueError):
        return None


def wrapped(line: str, width: int | None, indent: int | None = None) -> str:
    """Breaks a line between words. What follows is indented; by default, 2 more than the line."""
    if width is None or len(line) <= width:
        return line
    if indent is None:
        indent = len(line) - len(line.lstrip(" ")) + 2
    lines = [""]
    for word in _words(line, width - indent):
        if len(lines[-1]) > indent and len(lines[-1]) + len(word) > width:
            lines.append(" " * indent + word.lstrip(" "))
        else:
            lines[-1] += word
    return "\n".join(lines)


def _words(line: str, room: int) -> Iterator[str]:
    """Each with the spaces before it. One that no line has room for is split after its commas."""
    for word in _WORD.findall(line):
        yield from filter(None, re.split("(?<=,)", word)) if len(word) > room else [word]


class Table:
    """Aligned columns, printed a batch of rows at a time. They widen as they must.

    On a terminal the last column is wrapped, and columns for which there is no room go on an
    indented line of their own, under headings that are folded in the same way.
    """

    def __init__(self, headings: Sequence[str]) -> None:
        self._headings = headings
        self._widths = [len(heading) for heading in headings]
        self._room = width_of(sys.stdout)
        self._folds: list[range] = []  # the columns on each line of a row

    @property
    def is_empty(self) -> bool:
        return not self._folds

    def print(self, rows: Sequence[Sequence[str]]) -> None:
        for column, cells in enumerate(zip(*rows, strict=True)):
            self._widths[column] = max(self._widths[column], *map(len, cells))
        if (folds := self._fold()) != self._folds:
            self._folds, rows = folds, [self._headings, *rows]
        if self._room is None:
            layout = "".join(f"%-{width}s{_GAP}" for width in self._widths[:-1]) + "%s"
            lines = [(layout % tuple(row)).rstrip() for row in rows]
        else:
            lines = [line for row in rows for line in self._lines(row)]
        if lines:
            print("\n".join(lines))

    def _fold(self) -> list[range]:
        *fixed, prose = self._widths
        starts, used = [0], 0
        for column, width in enumerate([*fixed, min(prose, _NARROWEST_PROSE)]):
            if self._room and column and used + width > self._room:
                starts.append(column)
                used = len(_INDENT)
            used += width + len(_GAP)
        return list(map(range, starts, [*starts[1:], len(self._widths)]))

    def _lines(self, row: Sequence[str]) -> Iterator[str]:
        for *leading, last in self._folds:
            start = _INDENT if last not in self._folds[0] else ""
            start += "".join(row[column].ljust(self._widths[column]) + _GAP for column in leading)
            if line := (start + row[last]).rstrip():
                yield wrapped(line, self._room, len(start))
