"""Tells a child that is stopped or hung from one that is only busy.

A child's event loop counts a beat in shared memory at every tick. The supervisor looks once a tick
too, and counts its own looks rather than seconds, so that a pause of the whole machine is nobody's
fault. A child that has missed four beats is judged by its CPU clock:

- If that stands still, it is stopped, or waits for something that does not come.
- If it runs, the child is at work, or starved by other processes. A worker that has queries to
  answer may still use only a few seconds of CPU without a beat: nothing it does takes that long.
"""

import asyncio
import mmap
import sys
import time
from contextlib import suppress

from dnsbl_server.filewatch import seconds_to_tick

MISSED_BEATS = 4
SPIN_SECONDS = 2  # of CPU without a beat, for a worker in service
WORK_SECONDS = 600  # likewise for any other
_PROGRESS_SECONDS = 0.005  # of CPU between two looks; less is only a thread's timer


class Heartbeat:
    """Make it before forking."""

    def __init__(self) -> None:
        self._beats = memoryview(mmap.mmap(-1, 8)).cast("Q")
        self._seen = self.missed = 0
        self._cpu_at_first_miss = self._cpu = 0.0

    def beat(self) -> None:
        """In the child. It goes on for as long as the event loop turns."""
        self._beats[0] += 1
        asyncio.get_running_loop().call_later(seconds_to_tick(), self.beat)

    def look(self, pid: int, *, is_serving: bool) -> str:
        """In the supervisor, once a tick. Says what is wrong, if the child must be replaced."""
        if self._beats[0] != self._seen:
            self._seen, self.missed = self._beats[0], 0
            return ""
        self.missed += 1
        before, self._cpu = self._cpu, cpu_seconds(pid)
        if self.missed == 1:
            self._cpu_at_first_miss = self._cpu
        if self.missed < MISSED_BEATS:
            return ""
        if self._cpu - before < _PROGRESS_SECONDS:
            return "is stopped or hung"
        if self._cpu - self._cpu_at_first_miss > (SPIN_SECONDS if is_serving else WORK_SECONDS):
            return "is running but has stopped responding"
        return ""


def cpu_seconds(pid: int) -> float:
    """Needs no /proc, which a chroot lacks. Where it is unknown, a child counts as always busy."""
    if sys.platform == "linux":
        with suppress(OSError):
            return time.clock_gettime(~pid << 3 | 2)  # as clock_getcpuclockid(3) makes it
    return time.monotonic()
