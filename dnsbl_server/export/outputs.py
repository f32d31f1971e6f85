"""Keeps what a command writes from replacing a file that the installation depends on."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path

from dnsbl_server.config import Config
from dnsbl_server.config.reader import key_of
from dnsbl_server.errors import DnsblError, UsageError
from dnsbl_server.store.backup import COMPANIONS


def check_outputs(config: Config, *paths: Path | None) -> None:
    """For the files that one command is told to write."""
    given = [path for path in paths if path and not _is_stream(path)]
    for position, path in enumerate(given):
        if use := _use_of(config, path):
            raise UsageError(f"{path}: that is {use}; write to another file")
        if any(_is_same(path, other) for other in given[:position]):
            raise UsageError(f"{path}: two outputs cannot go to one file")


def check_maps(config: Config) -> None:
    try:
        check_outputs(config, config.maps.ip, config.maps.asn)
    except UsageError as error:
        raise DnsblError(f"{config.path}: [maps]: {error}") from None


def is_database(config: Config, path: Path) -> bool:
    database = os.path.realpath(config.database)
    return any(_is_same(path, Path(database + suffix)) for suffix in ("", *COMPANIONS))


def _use_of(config: Config, path: Path) -> str:
    if is_database(config, path):
        return "the live database"
    if _is_same(path, config.path):
        return "the configuration"
    if _is_within(path, config.cache):
        return "in the database's cache"
    for key, named in _paths_in(config, ""):
        if not key.startswith("maps.") and _is_within(path, named):
            return f"in use as {key}"
    return ""


def _paths_in(value: object, key: str) -> Iterator[tuple[str, Path]]:
    """Every path among the settings, so that a new setting is protected without being named."""
    if isinstance(value, Path):
        yield key, value
    elif isinstance(value, tuple):
        yield from ((key, item) for item in value if isinstance(item, Path))
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _paths_in(item, key_of(key, name))
    elif is_dataclass(value):
        for field in fields(value):
            yield from _paths_in(getattr(value, field.name), key_of(key, field.name))


def _is_stream(path: Path) -> bool:
    """A terminal or a pipe is written to, not replaced."""
    return path.is_char_device() or path.is_fifo()


def _is_within(path: Path, place: Path) -> bool:
    inside = Path(os.path.realpath(path)).is_relative_to(os.path.realpath(place))
    return inside or _is_same(path, place)


def _is_same(path: Path, other: Path) -> bool:
    with suppress(OSError):
        return path.samefile(other)
    return os.path.realpath(path) == os.path.realpath(other)
