"""Options and output that the commands share."""

import json
import os
import pwd
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from dnsbl_server.model import Author
from dnsbl_server.text import printable

ConfigOption = Annotated[
    Path | None, typer.Option("--config", "-c", metavar="FILE", help="Configuration file.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
ZoneOption = Annotated[
    str | None, typer.Option("--zone", metavar="NAME", help="The zone, if not the first.")
]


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
    print(printable(message), file=sys.stderr)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Aligned columns, one line a row, so that the output suits grep as well as the eye."""
    lines = [list(headings), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def one_of(words: Sequence[str]) -> Callable[[str | None], str | None]:
    """An option's callback. The words need not be a type that typer knows."""

    def check(value: str | None) -> str | None:
        if value is not None and value not in words:
            raise typer.BadParameter(f"{value!r} is not one of {', '.join(words)}")
        return value

    return check
