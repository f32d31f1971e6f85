"""What the ingester asks of a source of log lines."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

BATCH_BYTES = 2 * 1024**2


class Loss(NamedTuple):
    """Lines that never reached the parser."""

    reason: str  # a key of `store.sources.LOSSES`
    detail: str  # for the log
    times: int = 1


class Lines(NamedTuple):
    chunks: list[tuple[str, bytes]]  # whole lines, each lot with the name of where it is from
    position: str | None  # from which to go on after these lines
    losses: Sequence[Loss] = ()


class LogSource(Protocol):
    name: str
    problem: str  # why it cannot be read now; empty if it can

    async def open(self, position: str | None, *, from_start: bool) -> Lines:
        """Goes to a saved position. Without one, returns the last lines that it passes over."""

    async def read(self) -> Lines:
        """The lines that have come, without waiting for any."""

    async def wait(self, timeout: float) -> None:
        """Returns when there may be more to read. The time-out is the safety net."""

    def wake(self) -> None:
        """Ends the present wait, or else the next one."""

    async def drain(self) -> Lines:
        """Stops, and returns the lines that could not be read again later."""


class Bell:
    """`wait` and `wake` for what happens inside this process."""

    def __init__(self) -> None:
        self._rung = asyncio.Event()

    async def wait(self, timeout: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._rung.wait()
        self._rung.clear()

    def wake(self) -> None:
        self._rung.set()
