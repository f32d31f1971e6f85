"""Sleeps until a file changes, by inotify(7).

A wake-up is only a hint to look. It may come for nothing, and none comes for a write from another
machine or for a directory that does not exist yet, so every wait has a time-out as its safety net.
Where inotify is missing or used up, waits are cut short instead.
"""

import asyncio
import ctypes
import errno
import os
import struct
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

WRITTEN, TOUCHED, CLOSED = 0x2, 0x4, 0x8  # IN_MODIFY, IN_ATTRIB, IN_CLOSE_WRITE
TICK_SECONDS = 2  # between the looks that are made whether or not anything has happened
BLIND_SECONDS = 0.05  # the longest wait without inotify

_GONE = 0x400 | 0x800  # IN_DELETE_SELF, IN_MOVE_SELF
_NAMING = 0x40 | 0x80 | 0x100 | 0x200  # IN_MOVED_FROM, IN_MOVED_TO, IN_CREATE, IN_DELETE
_IGNORED, _MASK_ADD = 0x8000, 0x20000000
_EVENT = struct.Struct("iIII")  # watch, mask, cookie, length of the name that follows
_UNWATCHABLE = (errno.ENOENT, errno.ENOTDIR)  # looking more often would find nothing either
_libc = ctypes.CDLL(None, use_errno=True)


def seconds_to_tick() -> float:
    """Waking costs an idle process far more than looking, so all slow polls fall due together."""
    early = 0.02  # a timer that has fired a moment too soon must not be set for the same tick
    return TICK_SECONDS + early - (time.monotonic() + early) % TICK_SECONDS


class FileWatch:
    """Follows names, as `tail -F` does: a file may be missing, replaced or rotated.

    Start watching first, then look at the files, then wait. No change is then missed.
    """

    def __init__(self, paths: Iterable[Path] = (), events: int = WRITTEN | TOUCHED) -> None:
        start = getattr(_libc, "inotify_init1", None)
        self._descriptor: int = start(os.O_NONBLOCK | os.O_CLOEXEC) if start else -1
        self._events = events
        self._names: dict[int, set[bytes]] = {}  # by watch: which names matter in a directory
        self._is_woken = False
        self._waiter: asyncio.Future[None] | None = None
        self.is_blind = True
        self.watch(paths)

    def watch(self, paths: Iterable[Path]) -> None:
        """Replaces the paths. For a directory, names that come and go in it count as changes."""
        self._paths = list(paths)
        if self._descriptor < 0:
            return
        names, self.is_blind = defaultdict[int, set[bytes]](set), False
        for path in self._paths:
            names[self._add(path.parent, _NAMING)].add(os.fsencode(path.name))
            names[self._add(path, self._events | _GONE | _NAMING)].add(b"")  # any name
        names.pop(-1, None)
        for watch in self._names.keys() - names.keys():
            _libc.inotify_rm_watch(self._descriptor, watch)
        self._names = dict(names)

    async def wait(self, timeout: float, poll: Callable[[], bool] | None = None) -> bool:
        """Returns once anything has changed since the last wait (True), or after the time-out.

        `poll` is called at every tick meanwhile, and ends the wait if it finds a change. The
        time-out may then be infinite.
        """
        loop = asyncio.get_running_loop()
        waiter = self._waiter = loop.create_future()
        deadline = time.monotonic() + timeout

        timer: asyncio.TimerHandle

        def look_later() -> asyncio.TimerHandle:
            left = deadline - time.monotonic()
            pause = BLIND_SECONDS if self.is_blind else seconds_to_tick() if poll else left
            return loop.call_later(min(left, pause), look, left <= pause or not poll)

        def look(is_last: bool) -> None:
            nonlocal timer
            if poll and poll():
                self.wake()
            elif not is_last:
                timer = look_later()
            elif not waiter.done():
                waiter.set_result(None)

        timer = look_later()
        # The reader is there only meanwhile, so that a busy file costs nothing between waits.
        if self._descriptor >= 0:
            loop.add_reader(self._descriptor, self._on_readable)
        try:
            await (asyncio.sleep(0) if self._is_woken else waiter)
        finally:
            timer.cancel()
            if self._descriptor >= 0:
                loop.remove_reader(self._descriptor)
        woken, self._is_woken = self._is_woken, False
        return woken

    def wake(self) -> None:
        """Ends the present wait, or else the next one."""
        self._is_woken = True
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def fileno(self) -> int:
        """For a caller without an event loop: when it is readable, call `has_changed`."""
        return self._descriptor

    def has_changed(self) -> bool:
        """Takes the events that have come, without waiting."""
        changed = renamed = False
        with suppress(OSError):
            data, offset = os.read(self._descriptor, 1 << 16), 0
            while offset < len(data):
                watch, mask, _, size = _EVENT.unpack_from(data, offset)
                offset += _EVENT.size + size
                name, wanted = data[offset - size : offset].rstrip(b"\0"), self._names.get(watch)
                if watch < 0 or (wanted and (name in wanted or b"" in wanted or mask & _IGNORED)):
                    changed = True  # a negative watch says that events were lost
                    renamed |= mask not in (WRITTEN, CLOSED)
        if renamed:
            self.watch(self._paths)
        return changed

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
        self._descriptor, self.is_blind = -1, True

    def _on_readable(self) -> None:
        if self.has_changed():
            self.wake()

    def _add(self, path: Path, mask: int) -> int:
        watch: int = _libc.inotify_add_watch(self._descriptor, os.fsencode(path), mask | _MASK_ADD)
        self.is_blind |= watch < 0 and ctypes.get_errno() not in _UNWATCHABLE
        return watch
