"""How long to wait before trying again."""


class Backoff:
    """Pauses that grow with each failure in a row, up to a limit."""

    def __init__(self, first: float, longest: float, factor: float = 2) -> None:
        self._first, self._longest, self._factor = first, longest, factor
        self.failures = 0

    def after(self, failures: int) -> float:
        """The pause after that many failures, for a count that is kept elsewhere."""
        return min(self._first * self._factor ** min(max(failures - 1, 0), 64), self._longest)

    def failed(self) -> float:
        """Counts a failure, and returns the pause before the next try."""
        self.failures += 1
        return self.after(self.failures)

    def reset(self) -> None:
        self.failures = 0
