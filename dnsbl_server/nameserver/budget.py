"""Gives the Python responder a share of the worker's time, so that it cannot starve the rest."""

import asyncio
import time
from collections import deque
from collections.abc import Callable

SHARE = 0.25
BURST_SECONDS = 0.05
MAX_WAITING = 256


class Budget:
    def __init__(self) -> None:
        self._waiting: deque[Callable[[], None]] = deque()
        self._credit = BURST_SECONDS
        self._counted_at = time.monotonic()
        self.room = MAX_WAITING  # UDP is shed past this; a TCP connection waits its turn

    def submit(self, job: Callable[[], None]) -> None:
        if not self._waiting:
            self._schedule()
        self._waiting.append(job)
        self.room -= 1

    def _schedule(self) -> None:
        """One job a turn of the event loop, with the sockets served in between."""
        now = time.monotonic()
        self._credit = min(BURST_SECONDS, self._credit + SHARE * (now - self._counted_at))
        self._counted_at = now
        asyncio.get_running_loop().call_later(max(0.0, -self._credit / SHARE), self._run_one)

    def _run_one(self) -> None:
        started = time.monotonic()
        try:
            self._waiting[0]()
        finally:
            self._waiting.popleft()
            self.room += 1
            self._credit -= time.monotonic() - started
            if self._waiting:
                self._schedule()
