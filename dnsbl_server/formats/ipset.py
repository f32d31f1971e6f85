"""What `ipset save` writes, and scripts of the same commands."""

import re
from collections.abc import Sequence

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats import actions
from dnsbl_server.formats.actions import Action, Fate, Said
from dnsbl_server.formats.entries import (
    Context,
    Entry,
    Lines,
    Rows,
    content_of,
    listable,
    parse_targets,
)
from dnsbl_server.formats.groups import Groups
from dnsbl_server.targets import Network
from dnsbl_server.text import quoted

_COMMAND = re.compile(
    r"\s*(?:\S*ipset\s+)?(?:(?:-!|-exist|-q)\s+)*"
    r"(create|-N|add|-A|flush|-F|swap|destroy|-X|COMMIT)(?:\s+|$)(?:(?:-!|-exist)\s+)?(.*)",
    re.IGNORECASE,
)
_COMMENT = re.compile(r'\scomment\s+("[^"]*"|\S+)|\s#.*', re.IGNORECASE)
_STORAGE = re.compile(r"(hash|bitmap|list):[a-z,]+|(ip|net)hash")
_TYPES = ("hash:ip", "hash:net", "bitmap:ip", "iphash", "nethash")
_FLAGS = ("nomatch", "-exist", "-!")
_VALUED = ("timeout", "packets", "bytes", "skbmark", "skbprio", "skbqueue")


def claims(head: Sequence[str]) -> bool:
    lines = content_of(head)
    commands = [match[2].lower().split() for match in map(_COMMAND.match, lines) if match]
    # The second word is a type or an entry. In an iptables rule it is an option.
    fitting = sum(
        len(x) > 1 and bool(re.match(r"[0-9a-f]*[.:]", x[1]) or _STORAGE.match(x[1]))
        for x in commands
    )
    return 2 * fitting >= len(lines) > 0


def read(lines: Lines, context: Context) -> Rows:
    sets = _Sets(context)
    for number, line in lines:
        if content_of([line]):
            try:
                entries = sets.take(line)
            except InvalidValueError as error:
                yield number, error
            else:
                yield from ((number, entry) for entry in entries)


class _Sets:
    def __init__(self, context: Context) -> None:
        self._context, self._groups = context, Groups(context, "set")
        self._created: dict[str, list[str]] = {}  # the words after each set's name

    def take(self, line: str) -> list[Entry]:
        if not (match := _COMMAND.match(line)):
            raise InvalidValueError(f"{quoted(line.strip())} is not a line of `ipset save`")
        command = match[1].lower()
        if command not in ("create", "-n", "add", "-a"):
            return []
        name, *words = _COMMENT.sub("", match[2]).split() or [""]
        words = [word.lower() for word in words]
        if not words:
            raise InvalidValueError(f"{quoted(line.strip())} is not complete")
        if command in ("create", "-n"):
            self._created[name] = words
            return []
        return self._add(name, words[0], words[1:]) if self._groups.is_wanted((name,)) else []

    def _add(self, name: str, spelling: str, options: list[str]) -> list[Entry]:
        storage, *created = self._created.get(name, ["hash:net"])
        if storage not in _TYPES:
            raise InvalidValueError(
                f"a set of the type {quoted(storage)} does not list whole addresses;"
                " `rows` can name the sets to read"
            )
        valued = [word for word in options if word not in _FLAGS]
        if len(valued) % 2 or not all(word in _VALUED for word in valued[::2]):
            raise InvalidValueError(f"{quoted(' '.join(options))} follows {quoted(spelling)}")
        targets = parse_targets(spelling)
        if length := _number_after("netmask", created):  # each address stands for its network
            targets = [one.widened(length) if isinstance(one, Network) else one for one in targets]
        action, use = self._groups.enter((name,)), self._context.settings.use
        said = Said(Action.NEUTRAL, "nomatch") if "nomatch" in options else action
        if said and (objection := actions.objection_to(said, use, is_expected=True)):
            raise objection
        if said and (fate := actions.fate_of(said.action, use)) is not Fate.ENTRY:
            self._context.leave_out(said.word)
            return [Entry(one, excluded=True) for one in targets if fate is Fate.EXCLUSION]
        # What is left of a timeout runs from when the set is restored; 0 is for good.
        timeout, now = _number_after("timeout", [*options, *created]), self._context.imported_at
        expires = now + timeout if now and timeout else None
        return [Entry(target, expires=expires) for target in listable(targets)]


def _number_after(option: str, words: list[str]) -> int:
    if option not in words:
        return 0
    value = "".join(words[words.index(option) + 1 :][:1])
    if not re.fullmatch("[0-9]{1,10}", value):
        raise InvalidValueError(f"the {option} is {quoted(value)}, which is not a number")
    return int(value)
