"""The list files in service, and those of a configuration that waits to take effect."""

import logging
import time
from collections.abc import Callable, Iterable
from multiprocessing.connection import Connection

from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.plan import Manner
from dnsbl_server.service.forking import Closable
from dnsbl_server.service.list_slot import ListSlot

log = logging.getLogger(__name__)

SETTLE_SECONDS = 0.2  # between two looks at a file that is changing
MAX_COMPILERS = 4


class ListKeeper:
    def __init__(self, manner: Manner, check_interval: float) -> None:
        self.serving: dict[str, ListSlot] = {}
        self.awaited: set[ListSlot] = set()  # those that the proposal still waits for
        self._proposed: dict[str, ListSlot] = {}
        self._manner, self._check_interval = manner, check_interval
        self._checked = time.monotonic()

    def propose(self, config: Config) -> None:
        cache = None if self._manner.standalone else config.cache
        used = {name for zone in config.zones.values() for name in zone.lists}
        for name, settings in config.lists.items():
            if name in used or name in self._manner.global_acls:
                slot = self.serving.get(name)
                if slot is None or slot.settings != settings:
                    slot = ListSlot(name, settings, cache)
                slot.look(time.time())
                slot.is_due |= slot.is_changing or slot.error is not None
                if slot.is_due and not (settings.url and slot.was_tried):  # a download can be slow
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

    def tend(self, unneeded: Callable[[], Iterable[Closable]]) -> None:
        """Looks at the files if it is time to, and starts the compilers that are due."""
        slots, now = self._slots(), time.monotonic()
        if now - self._checked >= SETTLE_SECONDS:
            periodic = 0 < self._check_interval <= now - self._checked
            for slot in slots:
                if periodic or slot.is_changing:
                    slot.look(time.time())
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
        return [resource for slot in self._slots() for resource in slot.resources()]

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
