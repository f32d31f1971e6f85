"""What rspamd's rbldnsd takes after an entry's value: `@ key=require;ts=1730000000;delay=1h`."""

import re
from typing import NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.text import quoted
from dnsbl_server.times import parse_duration

# An @ that no NAME= follows is part of the text, as it is to the original rbldnsd.
_ANY = re.compile(r"(?:^|[ \t]+)@[ \t]*(?=[\w.-]+=)", re.ASCII)
_KNOWN = re.compile(r"(?:^|[ \t]+)@[ \t]*(?=(?:[\w.-]+=[^:;]*[:;] *)*(?:key|ts|delay)=)", re.ASCII)


class Parameters(NamedTuple):
    needs_key: bool = False
    cools_until: int = 0
    keys_skip_cooling: bool = False


def has_parameters(text: str) -> bool:
    return bool(_ANY.search(text))


def split_parameters(text: str, *, known_only: bool) -> tuple[str, Parameters | None]:
    """The value, and its parameters. Unknown names are for the fork's extensions, and have no
    effect; with `known_only`, they are not enough to make parameters of a text."""
    match = (_KNOWN if known_only else _ANY).search(text) if "@" in text else None
    if not match:
        return text, None
    given = re.split(r"[ \t][#;]", text[match.end() :], maxsplit=1)[0]
    keys, values = set(), {}
    for pair in re.split("[:;]", given):
        name, _, value = (part.strip() for part in pair.partition("="))
        if name == "key" and value not in ("require", "nodelay"):
            raise InvalidValueError(f"{quoted(pair)} is not key=require or key=nodelay")
        if name == "ts" and not re.fullmatch("[0-9]{1,12}", value):
            raise InvalidValueError(f"{quoted(pair)} is not a time in seconds since 1970")
        if "=" in value and name not in ("key", "ts"):
            raise InvalidValueError(f"{quoted(pair)}: put a ; between parameters")
        keys.update([value] if name == "key" else [])
        values[name] = value
    cools_until = 0
    if "delay" in values:
        if "ts" not in values:
            raise InvalidValueError("delay= without ts= is a delayed reply, which is not supported")
        cools_until = int(values["ts"]) + parse_duration(values["delay"])
    return text[: match.start()], Parameters("require" in keys, cools_until, "nodelay" in keys)
