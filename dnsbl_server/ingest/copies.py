"""Where rotation leaves the earlier copies of a log, and how they are named."""

import os
import re
import stat
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dnsbl_server.ingest.logfile import PACKED

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_NUMBER = rf"[._-](?:(?:{_MONTH}[._-]?)?[0-9](?:[0-9T._-]|{_MONTH})*|old)"
# Before an extension, a short number counts only after a dot: mx-2.log may be another host's log.
_INNER_NUMBER = r"(?:\.[0-9]+|[._-](?=(?:[0-9]-?){6})[0-9][0-9T_-]*)"
_ORIGINAL = re.compile(rf"(.+?)(?:{_INNER_NUMBER}(\.[^.]+)|{_NUMBER})(?:{PACKED})?")


class Copy(NamedTuple):
    path: Path
    status: os.stat_result
    is_numbered: bool  # else its name only begins with the log's, as an editor's backup does


def copies_in(directories: Iterable[Path], names: Collection[str]) -> list[Copy]:
    """The files that are named after a log with one of these names, newest first."""
    forms = [re.escape(name) + rf"{_NUMBER}(?:\.[a-z]+)??" for name in names]
    forms += [re.escape(name) + f"(?={PACKED})" for name in names]
    for stem, extension in map(os.path.splitext, names):
        forms += [re.escape(stem) + _INNER_NUMBER + re.escape(extension)] if extension else []
    numbered, found = re.compile(rf"(?:{'|'.join(forms)})(?:{PACKED})?"), []
    for directory in directories:
        for name in _names_in(directory):
            is_numbered = bool(numbered.fullmatch(name))
            if is_numbered or (name.startswith(tuple(names)) and name not in names):
                with suppress(OSError):
                    if stat.S_ISREG((status := (directory / name).stat()).st_mode):
                        found.append(Copy(directory / name, status, is_numbered))
    return sorted(found, key=lambda copy: (-copy.status.st_mtime_ns, copy.path))


def subdirectories(directory: Path) -> list[Path]:
    with suppress(OSError), os.scandir(directory) as entries:
        return [Path(entry) for entry in entries if entry.is_dir()]
    return []


def original_of(path: str) -> str | None:
    """The log that this would be a rotated copy of."""
    directory, name = os.path.split(path)
    match = _ORIGINAL.fullmatch(re.sub(rf"{PACKED}\Z", "", name))
    return os.path.join(directory, match[1] + (match[2] or "")) if match else None


def _names_in(directory: Path) -> list[str]:
    try:
        return os.listdir(directory)
    except OSError:
        return []
