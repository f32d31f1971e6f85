"""Which of `dnsbl doctor`'s checks fail for longer than a moment, and what is news about them."""

import asyncio
import zlib
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import NamedTuple

from dnsbl_server.escalation.wording import number_of
from dnsbl_server.notifications.message import Notice, Topic

# Each result's status, check, detail and advice.
Examine = Callable[[], Awaitable[Sequence[tuple[str, str, str, str | None]]]]


class Health(NamedTuple):
    failures: dict[str, Notice]  # by a key that starts with the check's name
    passing: frozenset[str]  # the checks that ran, and found no failure


async def _look(examine: Examine) -> Health:
    results, failures = await examine(), {}
    for status, check, detail, advice in results:
        if status == "failed":
            # A detail starts with what it is about, and goes on with counts and ages that change.
            fault = zlib.crc32(f"{detail.partition(' ')[0]} {advice}".encode(errors="replace"))
            quotes = [("Found", detail), ("To do", advice or "")]
            failures[f"{check}:{fault:08x}"] = Notice(f"The check '{check}' fails.", quotes)
    return Health(failures, frozenset(one[1] for one in results) - set(map(_check_of, failures)))


async def confirmed(examine: Examine, known: Collection[str], pause: float) -> Health:
    """A new failure counts if it is still there after the pause, so a restart raises no alarm."""
    first = await _look(examine)
    if first.failures.keys() <= set(known):
        return first
    await asyncio.sleep(pause)
    second = await _look(examine)
    lasting = {key: one for key, one in second.failures.items() if key in (*first.failures, *known)}
    return Health(lasting, second.passing)


def news(health: Health, told: Collection[str]) -> tuple[list[Topic], tuple[str, ...]]:
    """What to say, and the failures that the reader then knows of."""
    topics = []
    if fresh := [notice for key, notice in health.failures.items() if key not in told]:
        topics.append(Topic("check", number_of(len(fresh), "failing check"), fresh))
    # A check that could not run, because an earlier one failed, has not been mended.
    if mended := sorted(health.passing.intersection(map(_check_of, told))):
        notices = [Notice(f"The check '{check}' passes again.") for check in mended]
        topics.append(Topic("check", f"{number_of(len(mended), 'check')} mended", notices))
    remaining = {key for key in told if _check_of(key) not in health.passing}
    return topics, tuple(sorted(remaining | health.failures.keys()))


def _check_of(key: str) -> str:
    return key.rpartition(":")[0]
