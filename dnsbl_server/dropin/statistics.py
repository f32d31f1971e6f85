"""rbldnsd's statistics: the lines of -s, and what SIGUSR1 and SIGUSR2 log."""

import logging
import time
from collections import Counter
from pathlib import Path

from dnsbl_server.nameserver.counters import NO_ZONE, RCODES, Counters

log = logging.getLogger(__name__)
ALL = "*"
Totals = dict[str, Counter[str]]


class Statistics:
    def __init__(self, counters: Counters, file: str | None, interval: int) -> None:
        """A `file` that starts with + gets differences."""
        self._counters, self._interval = counters, interval
        self._path = Path(file.removeprefix("+")) if file else None
        self._is_relative = bool(file and file.startswith("+"))
        self._at_reset: Totals = {}
        self._at_write: Totals = {}
        self._since = self._written = time.monotonic()
        self._append([])

    def tick(self) -> None:
        if 0 < self._interval <= time.monotonic() - self._written:
            self.write()

    def write(self) -> None:
        totals, self._written = self._totals(), time.monotonic()
        counts = _since(totals, self._at_write if self._is_relative else self._at_reset)
        self._at_write = totals
        self._append([":".join([zone, *map(str, _figures(one))]) for zone, one in counts.items()])

    def log(self) -> None:
        seconds = time.monotonic() - self._since
        for zone, one in _since(self._totals(), self._at_reset).items():
            total, listed, unlisted, received, sent = _figures(one)
            log.info(
                "stats for %dsec%s: tot=%d ok=%d nxd=%d err=%d in=%d out=%d",
                *(seconds, "" if zone == ALL else f" zone {zone}", total, listed, unlisted),
                *(total - listed - unlisted, received, sent),
            )

    def reset(self) -> None:
        """A bare time in the file marks where the counts start again from zero."""
        self.write()
        self._at_reset, self._since = self._at_write, time.monotonic()
        self._append([])

    def _totals(self) -> Totals:
        totals = self._counters.totals()
        overall = sum(totals.values(), Counter[str]())
        return {**{zone: one for zone, one in totals.items() if zone != NO_ZONE}, ALL: overall}

    def _append(self, fields: list[str]) -> None:
        try:
            if self._path:
                with self._path.open("a") as file:
                    file.write(" ".join([str(int(time.time())), *fields]) + "\n")
        except OSError as error:
            log.error("%s: cannot write the statistics: %s", self._path, error.strerror)


def _since(totals: Totals, earlier: Totals) -> Totals:
    return {zone: one - earlier.get(zone, Counter()) for zone, one in totals.items()}


def _figures(counts: Counter[str]) -> tuple[int, int, int, int, int]:
    total = sum(counts[rcode] for rcode in RCODES)
    return total, counts["NOERROR"], counts["NXDOMAIN"], counts["bytes_in"], counts["bytes_out"]
