"""What the ingester asks of a source of log lines."""

from typing import NamedTuple, Protocol

# How long a read waits when there is nothing new. It bounds the delay from a line to its ban.
POLL_SECONDS = 0.04
BATCH_BYTES = 2 * 1024**2


class Lines(NamedTuple):
    chunks: list[tuple[str, bytes]]  # whole lines, each lot with the name of where it is from
    position: str | None  # from which to go on after these lines


class LogSource(Protocol):
    name: str
    problem: str  # why it cannot be read now; empty if it can

    async def open(self, position: str | None, *, from_start: bool) -> Lines:
        """Goes to a saved position. Without one, returns the last lines that it passes over."""

    async def read(self) -> Lines:
        """The next lines, or none after a short wait."""

    async def drain(self) -> Lines:
        """Stops, and returns the lines that could not be read again later."""
