"""The groups that a file keeps its rows in: the keys of a JSON document, the sets of an ipset.

Nothing says that two groups mean the same, so a file with several is read only if their names
settle it, or the list's `rows` does.
"""

import re

from dnsbl_server.errors import DnsblError
from dnsbl_server.formats import actions
from dnsbl_server.formats.actions import Fate, Said
from dnsbl_server.formats.entries import Context, field_name
from dnsbl_server.text import quoted

Path = tuple[str, ...]
_FAMILY = re.compile(r"(ip)?v?[46]")


class UnclearFileError(DnsblError):
    """Casts doubt on rows that have been read already, so the whole file is refused."""


class Groups:
    def __init__(self, context: Context, noun: str) -> None:
        self._context, self._noun = context, noun
        self._wanted = [
            f".{'.'.join(map(field_name, x.split('.')))}." for x in context.settings.rows
        ]
        self._has_wanted = False
        self._entered: dict[Path, Said | None] = {}
        self._listed: dict[str, Path] = {}  # by what is left of a name without its family

    def is_wanted(self, path: Path) -> bool:
        if not self._wanted or path in self._entered:
            return True
        dotted = f".{'.'.join(map(field_name, path))}."
        is_wanted = any(wanted in dotted for wanted in self._wanted)
        self._has_wanted |= is_wanted
        return is_wanted

    def check_wanted(self) -> None:
        """At the end of the file. Raises UnclearFileError."""
        if self._wanted and not self._has_wanted:
            names = " or ".join(map(quoted, self._context.settings.rows))
            raise UnclearFileError(f"`rows` names {names}, but there is no such {self._noun}")

    def has_entered(self, path: Path) -> bool:
        return path in self._entered

    def enter(self, path: Path) -> Said | None:
        """The action that the group's name gives its rows. Raises UnclearFileError."""
        if path in self._entered:
            return self._entered[path]
        named = (Said(x, name) for name in reversed(path) if (x := actions.action_of_name(name)))
        said = self._entered[path] = next(named, None)
        name = ".".join(path)
        if path and actions.fate_of(said and said.action, self._context.settings.use) is Fate.ENTRY:
            self._listed.setdefault("" if said else "." + _FAMILY.sub("", field_name(name)), path)
            self._context.describe(f"rows of the {self._noun} {quoted(name)}")
        if len(self._listed) > 1 and not self._wanted:
            first, second = (quoted(".".join(path)) for path in self._listed.values())
            raise UnclearFileError(
                f"there are rows in more than one {self._noun}, {first} and {second}:"
                " name those to read in `rows`"
            )
        return said
