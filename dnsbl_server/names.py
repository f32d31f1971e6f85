"""Domain names as text and in wire form.

A wire name here is lower-case, length-prefixed labels without the final root label, so that names
can be joined by adding them and made relative by cutting off a suffix. The empty name is `b""`.
"""

import re
from collections.abc import Iterable, Iterator

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.text import quoted

MAX_WIRE_LENGTH = 254
_HOST_LABEL = re.compile(r"[a-z0-9_-]{1,63}")


def parse_domain(text: str) -> str:
    """A host or zone name in lower-case ASCII, without the final dot."""
    name = text.strip().removesuffix(".")
    try:  # the codec is slow to load, and would leave ASCII as it is
        name = (name if name.isascii() else name.encode("idna").decode()).lower()
    except UnicodeError:
        name = ""
    if len(name) >= MAX_WIRE_LENGTH or not all(map(_HOST_LABEL.fullmatch, name.split("."))):
        raise InvalidValueError(f"{quoted(text)} is not a domain name")
    return name


def to_wire(name: str) -> bytes:
    return join_labels(name.encode().split(b".")) if name else b""


def to_text(wire: bytes) -> str:
    return b".".join(split_labels(wire)).decode(errors="backslashreplace")


def join_labels(labels: Iterable[bytes]) -> bytes:
    return b"".join(bytes([len(label)]) + label.lower() for label in labels)


def split_labels(wire: bytes) -> list[bytes]:
    return [name[1 : 1 + name[0]] for name in suffixes(wire) if name]


def flipped(wire: bytes) -> bytes:
    """The labels in the opposite order, in which a name sorts just before its subdomains."""
    if 2 * wire[::2].count(1) == len(wire):  # all nibbles, as in most long names
        return memoryview(wire).cast("H")[::-1].tobytes()
    result = b""
    while wire:
        end = 1 + wire[0]
        result, wire = wire[:end] + result, wire[end:]
    return result


def suffixes(wire: bytes) -> Iterator[bytes]:
    """The name itself, then each ancestor, ending with the empty name."""
    while wire:
        yield wire
        wire = wire[1 + wire[0] :]
    yield b""


def relative_to(wire: bytes, origin: bytes) -> bytes | None:
    """What stands before `origin` in the name, or None if the name is not under it."""
    return wire[: len(wire) - len(origin)] if origin in suffixes(wire) else None
