"""One module for each program whose log is read. Each declares itself as `PROGRAM`."""

import importlib
import pkgutil
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from dnsbl_server.maillog.events import Line, LogEvent
from dnsbl_server.maillog.sessions import Sessions


class Program(NamedTuple):
    """What a parser declares about the program whose log it reads."""

    name: str
    tags: str  # a regular expression for its syslog tags
    parse: Callable[[Line, Sessions], list[LogEvent]]
    # A line reaches `parse` only if it holds one of the marks, each of 6 characters or more.
    marks: tuple[str, ...]
    login_marks: tuple[str, ...] = ()  # more, with the setting `sasl`
    accepted_marks: tuple[str, ...] = ()  # more, when accepted mail is read
    borrowed_marks: tuple[str, ...] = ()  # other programs' lines that those need beside them
    # How a rejection begins. The operator is told of one for which `parse` returns nothing.
    rejection: re.Pattern[str] | None = None
    opening: re.Pattern[str] | None = None  # how lines begin in its own files, which have no tag
    from_json: Callable[[Mapping[str, Any]], str | None] | None = None  # its JSON log, as a line
    is_filter: bool = False  # it judges messages that a mail server logs too


PROGRAMS: tuple[Program, ...] = tuple(
    importlib.import_module(f"{__name__}.{module.name}").PROGRAM
    for module in pkgutil.iter_modules(__path__)
)
_NAMES = [program.name for program in sorted(PROGRAMS, key=lambda one: one.is_filter)]
NAMES = f"{', '.join(_NAMES[:-1])} or {_NAMES[-1]}"


@lru_cache(maxsize=256)
def tagged(tag: str) -> Program | None:
    """The program that logs under this syslog tag."""
    return next((one for one in PROGRAMS if re.fullmatch(one.tags, tag)), None)


def writer_of(message: str) -> Program | None:
    """The program whose own log file, which has no tags, holds such a line."""
    return next((one for one in PROGRAMS if one.opening and one.opening.match(message)), None)
