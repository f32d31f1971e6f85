"""Keeps one list of files compiled, in a child process, off the serving path.

The image in service is a file without a name, so nothing done to the disk can damage it.
"""

import os
import tempfile
import time
from collections.abc import Iterable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import BinaryIO

from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.compiled import from_image
from dnsbl_server.lists import loader
from dnsbl_server.service.context import map_image
from dnsbl_server.service.forking import Child, Closable

_UNTRIED = object()
MAX_RETRY_SECONDS = 300


class ListSlot:
    def __init__(self, name: str, settings: ListSettings, cache: Path | None) -> None:
        self.name, self.settings, self._cache = name, settings, cache
        self.image: BinaryIO | None = None
        self.error: str | None = None
        self.job: Child | None = None
        self.is_due = True
        self.was_tried = False
        self.started = 0.0
        self._retry_at: float | None = None
        self._retry_pause = 1
        self._draft: BinaryIO | None = None
        self._tried = self._seen = _UNTRIED

    def look(self, now: float) -> None:
        """A changed file is due once it has held still since the last look."""
        seen, self._seen = self._seen, loader.fingerprint(self.settings, self._cache, now)
        self.is_due |= seen == self._seen != self._tried
        self.is_due |= self._retry_at is not None and time.monotonic() >= self._retry_at

    @property
    def is_changing(self) -> bool:
        return self._seen != self._tried

    def start(self, now: float, unneeded: Iterable[Closable]) -> None:
        self._tried = self._seen = loader.fingerprint(self.settings, self._cache, now)
        self.is_due, self.started, self._retry_at = False, now, None
        try:
            self._draft = _nameless_file()
            others = [one for one in unneeded if one is not self.image]
            self.job = Child(partial(self._compile, self._draft), others)
        except OSError as error:
            self._retry_later(f"cannot start the compiler ({error.strerror})")
            self._tidy()

    def finish(self) -> None:
        """For a job whose pipe is readable. A failure leaves the last good image."""
        assert self.job and self._draft
        try:
            self.error = self.job.pipe.recv()
            self.job.reap()
            self._retry_pause = 1
        except (EOFError, OSError):
            self._retry_later(f"the compiler ended early ({self.job.reap()})")
        if self.error is None and os.fstat(self._draft.fileno()).st_size:
            self.image, self._draft = self._draft, self.image
        self._tidy()

    def resources(self) -> list[Closable]:
        return [one for one in (self.image, self._draft, self.job and self.job.pipe) if one]

    def close(self) -> None:
        if self.job:
            self.job.reap()
        for resource in self.resources():
            resource.close()

    def _retry_later(self, error: str) -> None:
        """For a failure that is the machine's, not the list's."""
        self.error, self._retry_at = error, time.monotonic() + self._retry_pause
        self._retry_pause = min(2 * self._retry_pause, MAX_RETRY_SECONDS)

    def _tidy(self) -> None:
        if self._draft:
            self._draft.close()
        self.job, self._draft, self.was_tried = None, None, True

    def _compile(self, draft: BinaryIO, pipe: Connection) -> None:
        if self.was_tried:
            os.nice(19)  # queries come first
        previous = from_image(map_image(self.image.fileno()), verify=False) if self.image else None
        try:
            image = loader.load(
                self.name, self.settings, self._cache, previous, starting=not self.was_tried
            )
            draft.write(image or b"")
            draft.flush()
        except (DnsblError, OSError, MemoryError) as error:
            pipe.send(str(error) or "out of memory")
        else:
            pipe.send(None)


def _nameless_file() -> BinaryIO:
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("dnsbl-list"), "wb")
    return tempfile.TemporaryFile()
