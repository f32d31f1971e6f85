"""Recognises log lines that have been counted before.

A run is one import, or all the following of one source; the tables keep it in the column `reading`.
A line that other runs have counted N times is passed over the first N times that this one sees it.
So a log read twice adds nothing, and two identical lines in one log are two offences.

When a line's row is pruned, its digest moves to `pruned_lines`. When that is dropped in turn, the
horizon moves past the line's time, and no line from before the horizon counts.
"""

import hashlib
import os
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from dnsbl_server.store.database import Reader, Transaction
from dnsbl_server.times import WEEK


def run_of(source: str) -> int:
    return int.from_bytes(hashlib.sha256(os.fsencode(source)).digest()[:7])


def new_import() -> int:
    """Negative, unlike the run of a source, and in order of age."""
    return -time.time_ns()


async def are_new(
    transaction: Transaction, run: int, digests: Sequence[int], times: Sequence[int] = ()
) -> list[bool]:
    """For each line in turn, whether it counts. The caller records those that do."""
    ((horizon, has_pruned),) = await transaction.rows(
        "SELECT horizon, EXISTS (SELECT 1 FROM pruned_lines) FROM pruned"
    )
    verdicts = await _are_unseen(transaction, run, digests, has_pruned)
    if horizon and times:
        return [is_new and when > horizon for is_new, when in zip(verdicts, times, strict=True)]
    return verdicts


async def _are_unseen(
    transaction: Transaction, run: int, digests: Sequence[int], has_pruned: bool
) -> list[bool]:
    wanted = sorted(set(digests))
    counted: dict[int, int] = dict(
        await transaction.rows_in(
            "SELECT digest, count(*) FROM infractions"
            " WHERE reading != ? AND digest IN ({keys}) AND digest NOT NULL GROUP BY digest",
            wanted,
            run,
        )
    )
    if has_pruned:
        for digest, count in await transaction.rows_in(
            "SELECT digest, count FROM pruned_lines WHERE digest IN ({keys})", wanted
        ):
            counted[digest] = counted.get(digest, 0) + count
    if not counted:
        return [True] * len(digests)
    rows = await transaction.rows_in(
        "SELECT digest, skipped FROM repeats WHERE reading = ? AND digest IN ({keys})",
        counted,
        run,
    )
    skipped, verdicts = Counter[int](dict(rows)), []
    for digest in digests:
        verdicts.append(skipped[digest] >= counted.get(digest, 0))
        if not verdicts[-1]:
            skipped[digest] += 1
    await transaction.execute_many(
        "INSERT OR REPLACE INTO repeats VALUES (?, ?, ?)",
        ((run, digest, count) for digest, count in skipped.items()),
    )
    return verdicts


async def end_import(transaction: Transaction, run: int) -> None:
    """Drops its notes, and those of imports that were killed long ago."""
    await transaction.execute(
        "DELETE FROM repeats WHERE reading = ?1 OR reading BETWEEN ?1 + ?2 AND -1",
        (run, WEEK * 10**9),
    )


async def times_counted(
    reader: Reader, messages: Iterable[int]
) -> dict[tuple[int, bytes], list[int]]:
    """When each of these messages was counted, by message and by the key of the address."""
    times = defaultdict(list)
    for message, key, when in await reader.rows_in(
        "SELECT message, key, time FROM infractions WHERE message IN ({keys}) AND weight", messages
    ):
        times[message, key].append(when)
    return times
