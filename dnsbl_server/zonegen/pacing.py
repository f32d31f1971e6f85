"""Runs long work in the event loop without keeping requests waiting."""

import asyncio
import time
from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")
_TURN_SECONDS = 0.02
# Long enough for a request to get through the several turns of the loop that it takes.
_PAUSE_SECONDS = 0.001


class Pacer:
    def __init__(self) -> None:
        self._turn_began = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._turn_began > _TURN_SECONDS

    async def pause(self) -> None:
        if self.is_due:
            await asyncio.sleep(_PAUSE_SECONDS)
            self._turn_began = time.monotonic()

    async def run(self, work: Generator[None, None, T]) -> T:
        """The result of a generator that yields wherever it can be paused."""
        try:
            while True:
                next(work)
                if self.is_due:
                    await self.pause()
        except StopIteration as end:
            result: T = end.value
            return result


def finish(work: Generator[None, None, T]) -> T:
    """The same without the pauses."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        result: T = end.value
        return result
