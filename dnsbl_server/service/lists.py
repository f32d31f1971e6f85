"""The list files in service, and those of a configuration that waits to take effect.

A `ListSlot` is one list: its compiled image, which lives in a nameless file that workers map, and
the child process that compiles the next one. `ListSlots` has all of them. A new configuration
`propose`s its lists, takes effect once they have loaded, and is `settle`d either way.
"""

import logging
import math
import os
import signal
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import BinaryIO

from dnsbl_server.backoff import Backoff
from dnsbl_server.config import Config
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.config.zones import lists_in_use
from dnsbl_server.errors import DnsblError
from dnsbl_server.filewatch import FileWatch
from dnsbl_server.index.compiled import from_image
from dnsbl_server.index.plan import ServerMode
from dnsbl_server.lists import loader
from dnsbl_server.lists.cache import rung_alarm
from dnsbl_server.service.context import map_image
from dnsbl_server.service.forking import Child, Closable
from dnsbl_server.service.heartbeat import MISSED_BEATS

log = logging.getLogger(__name__)

SETTLE_SECONDS = 0.2  # between two looks at a file that is changing
UNPROMPTED_TICKS = 5  # between looks at files of which inotify has said nothing
MAX_COMPILERS = 4
MAX_RETRY_SECONDS = 300
_UNTRIED = object()


class ListSlot:
    def __init__(self, name: str, settings: ListSettings, cache: Path | None) -> None:
        self.name, self.settings, self._cache = name, settings, cache
        self.image: BinaryIO | None = None
        self.error: str | None = None
        self.job: Child | None = None
        self.is_due = True
        self.was_tried = False
        self.goes_by_clock = True  # it can fall due without a change to its files
        self.started = 0.0
        self._retry_at = math.inf
        self._stopped_looks = 0
        self._backoff = Backoff(1, MAX_RETRY_SECONDS)
        self._draft: BinaryIO | None = None
        self._tried = self._seen = _UNTRIED

    def look(self, now: float) -> None:
        """A changed file is due once it has held still since the last look."""
        seen, self._seen = self._seen, loader.fingerprint(self.settings, self._cache, now)
        self.is_due |= seen == self._seen != self._tried
        self.is_due |= time.monotonic() >= self._retry_at

    def look_at_compiler(self) -> None:
        """A compiler may rightly wait for a download, so only a stopped one counts as silent."""
        self._stopped_looks = self._stopped_looks + 1 if self.job and self.job.is_stopped() else 0
        if self.job and self._stopped_looks >= MISSED_BEATS:
            self.job.signal(signal.SIGKILL)

    @property
    def is_changing(self) -> bool:
        return self._seen != self._tried

    def start(self, now: float, unneeded: Iterable[Closable]) -> None:
        self._tried = self._seen = loader.fingerprint(self.settings, self._cache, now)
        self.is_due, self.started, self._retry_at = False, now, math.inf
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
            self._backoff.reset()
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
        self.error, self._retry_at = error, time.monotonic() + self._backoff.failed()

    def _tidy(self) -> None:
        if self._draft:
            self._draft.close()
        self.job, self._draft, self.was_tried = None, None, True
        alarm = self._cache and rung_alarm(self._cache, self.settings, math.inf)
        self.goes_by_clock = bool(self.settings.source or self.error or alarm)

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


class ListSlots:
    def __init__(self, mode: ServerMode, check_interval: float | None) -> None:
        """Files are looked at every `check_interval` seconds; if that is 0, only on a proposal.

        If it is None, they are looked at when they change, and every few ticks.
        """
        self.serving: dict[str, ListSlot] = {}
        self.awaited: set[ListSlot] = set()  # those that the proposal still waits for
        self._proposed: dict[str, ListSlot] = {}
        self._mode, self._check_interval = mode, check_interval
        self._checked = time.monotonic()
        self._watch = FileWatch() if check_interval is None else None
        self._ticks = 0
        self._is_stirred = False  # a file may have changed since the last look

    def propose(self, config: Config) -> None:
        cache = config.cache if self._mode.uses_database else None
        used = set(lists_in_use(config))
        for name, settings in config.lists.items():
            if name in used or name in self._mode.global_acls:
                slot = self.serving.get(name)
                if slot is None or slot.settings != settings:
                    slot = ListSlot(name, settings, cache)
                slot.look(time.time())
                slot.is_due |= slot.is_changing or slot.error is not None
                is_refresh = settings.source and slot.was_tried  # a download can be slow
                if slot.is_due and not is_refresh:
                    self.awaited.add(slot)
                self._proposed[name] = slot

    def check_proposal(self, *, starting: bool) -> None:
        for name, slot in self._proposed.items():
            is_excused = slot is self.serving.get(name) or (
                starting and slot.settings.may_start_empty
            )
            if not slot.image and not is_excused:
                raise DnsblError(f"list {name}: {slot.error}")

    def settle(self, *, accepted: bool) -> None:
        kept = self._proposed if accepted else self.serving
        for slot in set(self._slots()) - set(kept.values()):
            slot.close()
        self.serving, self._proposed = kept, {}
        if self._watch:
            in_use = [slot.settings for slot in kept.values() if not slot.settings.source]
            self._watch.watch(path for one in in_use for path in (*one.files, one.routes) if path)
            self._is_stirred = True  # one may have changed before it was watched

    def tick(self) -> None:
        self._ticks += 1
        for slot in self._slots():
            if self._watch and (slot.goes_by_clock or not self._ticks % UNPROMPTED_TICKS):
                self._is_stirred = True
            slot.look_at_compiler()

    def watched(self) -> list[int]:
        """The descriptor to wait on for `hear`; none while a look is due anyway."""
        watch = None if self._is_stirred else self._watch
        return [watch.fileno()] if watch and watch.fileno() >= 0 else []

    def hear(self) -> None:
        self._is_stirred |= self._watch is not None and self._watch.has_changed()

    def seconds_to_look(self) -> float:
        """How soon `tend` has to be called."""
        is_blind = self._watch is not None and self._watch.is_blind and bool(self.serving)
        if self._is_stirred or is_blind or any(slot.is_changing for slot in self._slots()):
            return self._checked + SETTLE_SECONDS - time.monotonic()
        return self._checked + (self._check_interval or math.inf) - time.monotonic()

    def tend(self, unneeded: Callable[[], Iterable[Closable]]) -> None:
        """Looks at the files if it is time to, and starts the compilers that are due."""
        slots, now = self._slots(), time.monotonic()
        if now - self._checked >= SETTLE_SECONDS:
            if self._watch:
                everything, self._is_stirred = self._is_stirred or self._watch.is_blind, False
            else:
                everything = 0 < (self._check_interval or 0) <= now - self._checked
            due = [slot for slot in slots if everything or slot.is_changing]
            for slot in due:
                slot.look(time.time())
            if due or everything:
                self._checked = now
        waiting = [slot for slot in slots if slot.is_due and not slot.job]
        waiting.sort(key=lambda slot: (slot not in self.awaited, slot.started))
        for slot in waiting[: MAX_COMPILERS - len(self.jobs())]:
            before = slot.error
            slot.start(time.time(), unneeded())
            if not slot.job:
                self._conclude(slot, before)

    def jobs(self) -> dict[Connection, ListSlot]:
        return {slot.job.pipe: slot for slot in self._slots() if slot.job}

    def take(self, slot: ListSlot) -> bool:
        """Ends a job. Says whether there is news for the workers."""
        image, error = slot.image, slot.error
        slot.finish()
        self._conclude(slot, error)
        return slot in self.serving.values() and (image, error) != (slot.image, slot.error)

    def resources(self) -> list[Closable]:
        held = [resource for slot in self._slots() for resource in slot.resources()]
        return [*held, self._watch] if self._watch else held

    def close(self) -> None:
        for slot in self._slots():
            slot.close()

    def _conclude(self, slot: ListSlot, former_error: str | None) -> None:
        is_news = slot.error != former_error or slot in self.awaited
        if slot.error and is_news and (slot.image or slot.settings.may_start_empty):
            outcome = "the last good list stays" if slot.image else "its zones give SERVFAIL"
            log.error("list %s: %s; %s", slot.name, slot.error, outcome)
        self.awaited.discard(slot)

    def _slots(self) -> list[ListSlot]:
        return list(dict.fromkeys([*self.serving.values(), *self._proposed.values()]))
