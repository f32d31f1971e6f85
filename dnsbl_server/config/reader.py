"""Turns TOML tables into the dataclasses that describe them, naming the key that is wrong.

Every command reads the configuration, and a validation library's schemas would slow each start.
"""

import dataclasses
import re
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from dnsbl_server.errors import DnsblError

T = TypeVar("T")
_EXPECTED = {
    str: "a string in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
}


class SettingError(DnsblError):
    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"{key}: {problem}" if key else problem)


def key_of(table: str, name: str) -> str:
    """The dotted key of `name` inside `table`, as TOML writes it."""
    name = name if re.fullmatch(r"[\w-]+", name) else f'"{name}"'
    return f"{table}.{name}" if table else name


def read_table(section: type[T], table: object, key: str, base: Path, **fixed: object) -> T:
    """Builds a section. Relative paths, given or default, are taken from `base`."""
    described: Any = section
    fields = {
        field.name: field
        for field in dataclasses.fields(described)
        if "derived" not in field.metadata
    }
    values = dict(fixed)
    for name, value in _expect_table(table, key).items():
        if name not in fields or name in fixed:
            problem = _unknown(name, fields.keys() - fixed.keys())
            if isinstance(value, dict) and re.fullmatch(r"(zones|keys)\.[\w-]+", key):
                problem = f"a name with dots needs quotes: [{_requoted(key, name, value)}]"
            raise SettingError(key_of(key, name), problem)
        values[name] = _read(fields[name].type, value, key_of(key, name), base)
    for name in fields.keys() - values.keys():
        field = fields[name]
        if isinstance(field.default, Path):
            values[name] = base / field.default
        elif field.default is field.default_factory is dataclasses.MISSING:
            raise SettingError(key_of(key, name), "is required")
    try:
        return section(**values)
    except ValueError as error:
        raise SettingError(key, str(error)) from None


def _read(kind: Any, value: object, key: str, base: Path) -> object:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        try:
            return arguments[1](value)
        except ValueError as error:
            raise SettingError(key, str(error)) from None
    if origin in (Union, UnionType):
        (only,) = (argument for argument in arguments if argument is not NoneType)
        return _read(only, value, key, base)
    if origin is Literal:
        if value not in arguments:
            raise SettingError(key, f"expected one of {', '.join(arguments)}, not {value!r}")
        return value
    if origin is tuple:
        items = value if isinstance(value, list) else [value]
        return tuple(_read(arguments[0], item, key, base) for item in items)
    if origin is dict:
        return _read_named(arguments[0], arguments[1], value, key, base)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return read_table(kind, value, key, base)
    if kind is Path:
        text = str(_read(str, value, key, base))
        if not text or "\0" in text:
            raise SettingError(key, f"expected a path, not {text!r}")
        return base / text
    if kind is float and type(value) is int:
        return float(value)
    if type(value) is not kind:
        raise SettingError(key, f"expected {_EXPECTED[kind]}, not {value!r}")
    return value


def _read_named(names: Any, kind: Any, table: object, key: str, base: Path) -> dict[object, object]:
    result = {}
    for spelling, value in _expect_table(table, key).items():
        inner = key_of(key, spelling)
        name = _read(names, spelling, inner, base)
        if name in result:
            raise SettingError(inner, "is given twice")
        result[name] = _read(kind, value, inner, base)
    return result


def _expect_table(value: object, key: str) -> dict[str, object]:
    if not isinstance(value, dict):
        raise SettingError(key, f"expected a table such as [{key}], not {value!r}")
    return value


def _unknown(name: str, known: set[str]) -> str:
    from difflib import get_close_matches

    if close := get_close_matches(name.lower(), known, n=1):
        return f"unknown key; did you mean {close[0]}?"
    return f"unknown key; the keys here are {', '.join(sorted(known))}"


def _requoted(key: str, name: str, value: object) -> str:
    """`zones."bl.example.org"` for what was written `zones.bl.example.org`."""
    while isinstance(value, dict) and (inner := next(iter(value), None)):
        if not isinstance(value := value[inner], dict):
            break
        name += f".{inner}"
    table, _, first = key.partition(".")
    return key_of(table, f"{first}.{name}")
