"""Options and output that the commands share."""

import json
import os
import pwd
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from dnsbl_server.cli.terminal import Table, width_of, wrapped
from dnsbl_server.errors import UsageError
from dnsbl_server.model import Author
from dnsbl_server.targets import Target, parse_target, unbracketed
from dnsbl_server.text import printable
from dnsbl_server.times import parse_duration, parse_instant

ConfigOption = Annotated[
    Path | None, typer.Option("--config", "-c", metavar="FILE", help="Configuration file.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
ZoneOption = Annotated[
    str | None, typer.Option("--zone", metavar="NAME", help="The zone, if not the first.")
]


def text_option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


def target_of(text: str) -> Target:
    """A target as it is typed, or pasted from a log."""
    return parse_target(unbracketed(text))


def instant_of(option: str, text: str, now: int) -> int:
    instant = parse_instant(text, now)
    if text.strip().isdecimal() and instant == now - int(text):
        _warn_of_seconds(option, text)
    return instant


def length_of(text: str) -> int:
    """The seconds that --for gives."""
    if not (seconds := parse_duration(text)):
        raise UsageError("--for must be at least 1 second")
    _warn_of_seconds("--for", text)
    return seconds


def _warn_of_seconds(option: str, text: str) -> None:
    """A bare number means seconds, which is seldom what was meant."""
    if (number := text.strip()).isdecimal():
        say(
            f"warning: {option} {number} means {number} seconds;"
            f" write {number}m, {number}h or {number}d for minutes, hours or days"
        )


def current_author(source: str = "cli") -> Author:
    """The person at the command: the account that logged in, seen through sudo and su.

    The kernel's login id is asked first, because whoever runs us can set $SUDO_UID.
    """
    uid = os.getuid()
    try:
        login = int(Path("/proc/self/loginuid").read_text())
    except (OSError, ValueError):
        login = None
    if login is not None and login != 2**32 - 1:
        uid = login
    elif os.environ.get("SUDO_UID", "").isdecimal():
        uid = int(os.environ["SUDO_UID"])
    try:
        return Author(pwd.getpwuid(uid).pw_name, source)
    except (KeyError, OverflowError):
        return Author(f"uid {uid}", source)


def say(message: str) -> None:
    """Tells the user what happened. Results go to stdout; this goes to stderr."""
    print(wrapped(printable(message), width_of(sys.stderr)), file=sys.stderr)


def print_lines(lines: Iterable[str], indent: int | None = None) -> None:
    """Results in words. On a terminal, a line that is too long goes on at `indent`."""
    width = width_of(sys.stdout)
    for line in lines:
        print(wrapped(printable(line), width, indent))


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Put the column with the longest text last: on a terminal, that one is wrapped."""
    Table(headings).print([[printable(str(cell)) for cell in row] for row in rows])


def one_of(words: Sequence[str]) -> Callable[[str | None], str | None]:
    """An option's callback. The words need not be a type that typer knows."""

    def check(value: str | None) -> str | None:
        if value is not None and value not in words:
            raise typer.BadParameter(f"{value!r} is not one of {', '.join(words)}")
        return value

    return check
