"""Reads one version of a list from disk, and knows a compiled list's version again."""

import time
from collections.abc import Sequence
from pathlib import Path

from dnsbl_server import __version__
from dnsbl_server.config.lists import DatasetSettings, ListSettings, label_of
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.compiled import CompiledList
from dnsbl_server.lists.cache import digest
from dnsbl_server.lists.compiler import compile_list, findings_of
from dnsbl_server.lists.files import ListFile
from dnsbl_server.lists.guard import objection

READ_ATTEMPTS = 3
PAUSE_SECONDS = 0.3


def stamp(settings: ListSettings, paths: Sequence[Path]) -> list[list[int] | None]:
    """Changes whenever one of the files does."""
    return [_stamp(path) for path in (*paths, *filter(None, [settings.routes]))]


def read_version(
    name: str, settings: ListSettings, paths: Sequence[Path], old: CompiledList | None
) -> CompiledList:
    """Raises DnsblError if the files cannot be read, or are not fit to replace `old`."""
    label = label_of(settings.url) if settings.url else ""
    whole = label or ", ".join(map(str, paths))
    unzip = not isinstance(settings, DatasetSettings) or settings.unzip
    for _ in range(READ_ATTEMPTS):
        before = stamp(settings, paths)
        modified = max((one[-1] // 10**9 for one in before[: len(paths)] if one), default=0)
        files = [ListFile(path, settings.max_size, label=label, unzip=unzip) for path in paths]
        try:
            compiled = compile_list(name, settings, files, int(time.time()), modified)
        except MemoryError:
            raise DnsblError(f"{whole}: there is not enough memory to compile it") from None
        if stamp(settings, paths) == before:
            if reason := objection(settings, compiled, old):
                raise DnsblError(f"{whole} is refused: {reason}")
            compiled.notes.update(settings=_identity(settings), stamp=before)
            return compiled
        time.sleep(PAUSE_SECONDS)
    raise DnsblError(f"{whole}: it keeps changing while it is read")


def is_made_with(compiled: CompiledList, settings: ListSettings) -> bool:
    return compiled.notes.get("settings") == _identity(settings)


def is_current(compiled: CompiledList, settings: ListSettings, paths: Sequence[Path]) -> bool:
    if not is_made_with(compiled, settings) or compiled.notes["stamp"] != stamp(settings, paths):
        return False
    expiry = findings_of(compiled).next_expiry
    return expiry is None or time.time() < expiry


def _identity(settings: ListSettings) -> str:
    return digest((__version__, settings))


def _stamp(path: Path) -> list[int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_ino, status.st_size, status.st_ctime_ns, status.st_mtime_ns]
