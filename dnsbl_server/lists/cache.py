"""What is kept on disk for a list. All of it can be made again, so damage is never an error."""

import fcntl
import hashlib
import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

from dnsbl_server.atomic import replacing
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.compiled import CompiledList, ImageError, from_image
from dnsbl_server.lists.schedule import FetchState

log = logging.getLogger(__name__)
_DIRECTORY = "lists"


def digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


class ListCache:
    def __init__(self, cache: Path, name: str) -> None:
        stem = name if re.fullmatch(r"[a-z0-9_-]{1,64}", name) else f"{digest(name)}.x"
        self.directory = cache / _DIRECTORY
        self.download = self.directory / f"{stem}.download"  # the last good one
        self.new = self.directory / f"{stem}.new"
        self._lock = self.directory / f"{stem}.lock"
        self._image = self.directory / f"{stem}.image"
        self.state = self.directory / f"{stem}.json"

    def read_image(self) -> tuple[bytes, CompiledList] | None:
        try:
            image = self._image.read_bytes()
            return image, from_image(image)
        except ImageError as error:
            log.warning("%s: %s; compiling it again", self._image, error)
        except OSError:
            pass
        return None

    def write_image(self, image: bytes) -> None:
        try:
            self._write(self._image, image)
        except DnsblError as error:
            log.warning("%s; the list will be compiled again at the next start", error)

    def read_state(self, source: str) -> FetchState:
        with suppress(OSError, ValueError, TypeError):
            state = FetchState(**json.loads(self.state.read_bytes()))
            if state.url == digest(source):
                return state
        return FetchState(digest(source))

    def has_copy(self, state: FetchState) -> bool:
        return bool(state.confirmed) and self.download.exists()

    def has_new(self, state: FetchState) -> bool:
        return bool(state.received) and self.new.exists()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps the server and a command from fetching the list at the same time."""
        self.make_directory()
        try:
            handle = os.open(self._lock, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o644)
        except OSError as error:
            raise DnsblError(f"{self._lock}: cannot open it: {error.strerror}") from None
        try:
            fcntl.flock(handle, fcntl.LOCK_EX)
            yield
        finally:
            os.close(handle)

    def write_state(self, state: FetchState) -> None:
        if self.state.is_symlink():  # root runs `check` in the service's directory
            raise DnsblError(f"{self.state}: cannot write it: it is a symbolic link")
        self._write(self.state, json.dumps(asdict(state)).encode())

    def set_alarm(self, settings: ListSettings, when: int) -> None:
        """When an entry next expires. It is kept as the time of a file, to be cheap to read."""
        with suppress(OSError):
            alarm = _alarm(self.directory, settings)
            alarm.touch()
            os.utime(alarm, (when, when))

    def make_directory(self) -> None:
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DnsblError(f"{self.directory}: cannot make it: {error.strerror}") from None

    def _write(self, path: Path, content: bytes) -> None:
        self.make_directory()
        with replacing(path) as file:
            file.write(content)


def rung_alarm(cache: Path, settings: ListSettings, now: float) -> float | None:
    with suppress(OSError):
        if (when := _alarm(cache / _DIRECTORY, settings).stat().st_mtime) <= now:
            return when
    return None


def _alarm(directory: Path, settings: ListSettings) -> Path:
    return directory / f"{digest(settings.files)}.alarm"
