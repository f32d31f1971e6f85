"""Query counts in memory that all of a server's processes share. Each worker writes its own."""

import mmap
from collections import Counter
from collections.abc import Iterable

from dnsbl_server.config import MAX_ZONES

# The order is native/engine/engine.h's too.
RCODES = ("NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED", "BADVERS", "OTHER")
COLUMNS = (
    *RCODES,
    "ignored",  # no reply: a scrap, a reply, or an ACL's wish
    "rate_limited",
    "shed",  # odd packets beyond the budget
    "slow",  # handled by Python; also counted by their outcome
    "bytes_in",
    "bytes_out",
)
IGNORED, RATE_LIMITED, SHED, SLOW, BYTES_IN, BYTES_OUT = range(len(RCODES), len(COLUMNS))
NO_ZONE = ""
_ROWS = 4 * MAX_ZONES  # room for the zones that reloads add and remove
_WORKER_BYTES = _ROWS * len(COLUMNS) * 8


def rcode_column(rcode: int) -> int:
    return rcode if rcode <= 5 else RCODES.index("BADVERS" if rcode == 16 else "OTHER")


class Counters:
    """Make it before forking. A zone keeps its row for the life of the server."""

    def __init__(self, workers: int) -> None:
        self._memory = mmap.mmap(-1, workers * _WORKER_BYTES)
        self._workers = workers
        self.rows = {NO_ZONE: 0}

    def add_zones(self, names: Iterable[str]) -> None:
        for name in names:
            if len(self.rows) < _ROWS:
                self.rows.setdefault(name, len(self.rows))

    def of_worker(self, worker: int) -> memoryview:
        """Row after row of COLUMNS."""
        start = worker * _WORKER_BYTES
        return memoryview(self._memory)[start : start + _WORKER_BYTES].cast("Q")

    def totals(self) -> dict[str, Counter[str]]:
        """By zone and column, summed over the workers."""
        views = [self.of_worker(worker) for worker in range(self._workers)]
        return {
            zone: Counter(
                {
                    name: sum(view[row * len(COLUMNS) + column] for view in views)
                    for column, name in enumerate(COLUMNS)
                }
            )
            for zone, row in self.rows.items()
        }
