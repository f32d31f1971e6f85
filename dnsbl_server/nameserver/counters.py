"""Query counts in memory that all of a server's processes share. Each worker writes its own."""

import logging
import mmap
from collections import Counter

from dnsbl_server.config import MAX_ZONES, Config
from dnsbl_server.config.access_keys import MAX_KEYS
from dnsbl_server.index.keys import KEY_COUNTER

log = logging.getLogger(__name__)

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
# An access key's row ends with the state of its rate limit, which C and Python thus share.
SECOND, IN_SECOND, ROW_LENGTH = range(len(COLUMNS), len(COLUMNS) + 3)
IGNORED, RATE_LIMITED, SHED, SLOW, BYTES_IN, BYTES_OUT = range(len(RCODES), len(COLUMNS))
NO_ZONE = ""
_ROWS = 4 * (MAX_ZONES + MAX_KEYS)  # room for those that reloads add and remove
_WORKER_BYTES = _ROWS * ROW_LENGTH * 8


def rcode_column(rcode: int) -> int:
    return rcode if rcode <= 5 else RCODES.index("BADVERS" if rcode == 16 else "OTHER")


class Counters:
    """Make it before forking. A zone or an access key keeps its row for the life of the server."""

    def __init__(self, workers: int) -> None:
        self._memory = mmap.mmap(-1, workers * _WORKER_BYTES)
        self._workers = workers
        self.rows = {NO_ZONE: 0}

    def add_rows(self, config: Config) -> None:
        for name in (*config.zones, *(KEY_COUNTER + name for name in config.access_keys)):
            if name not in self.rows and len(self.rows) == _ROWS:
                log.error("new zones and access keys are not counted or limited until a restart")
                return
            self.rows.setdefault(name, len(self.rows))

    def of_worker(self, worker: int) -> memoryview:
        """Row after row of ROW_LENGTH numbers."""
        start = worker * _WORKER_BYTES
        return memoryview(self._memory)[start : start + _WORKER_BYTES].cast("Q")

    def totals(self) -> dict[str, Counter[str]]:
        """By row and column, summed over the workers. A key's row starts with KEY_COUNTER."""
        views = [self.of_worker(worker) for worker in range(self._workers)]
        return {
            zone: Counter(
                {
                    name: sum(view[row * ROW_LENGTH + column] for view in views)
                    for column, name in enumerate(COLUMNS)
                }
            )
            for zone, row in self.rows.items()
        }
