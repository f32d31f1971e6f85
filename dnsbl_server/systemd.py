"""Tells systemd how a service is doing (sd_notify(3)). Does nothing under any other parent."""

import math
import os
import socket
import time
from contextlib import suppress


def notify(state: str) -> None:
    """Sends a state such as `READY=1`."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


class Watchdog:
    """With `WatchdogSec=`, systemd restarts a service that stops saying that it is alive."""

    def __init__(self) -> None:
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", "") in ("", str(os.getpid()))
        limit = int(microseconds) / 1e6 if is_ours and microseconds.isdecimal() else 0
        self.interval = limit / 4 or math.inf  # call `feed` at least this often
        self._fed = -math.inf

    def feed(self) -> None:
        """Call it where the real work goes round. Most calls only look at the clock."""
        if self.interval < math.inf and (now := time.monotonic()) - self._fed >= self.interval / 2:
            self._fed = now
            notify("WATCHDOG=1")

    async def keep_fed(self) -> None:
        """A task for a service that is alive as long as its event loop turns."""
        import asyncio

        while self.interval < math.inf:
            self.feed()
            await asyncio.sleep(self.interval)
