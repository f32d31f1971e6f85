"""Applies [retention]: takes out of the database what is older than it allows.

Each step is a short transaction, and a pass that is cut short leaves nothing half done.
"""

import asyncio
import time
from collections import Counter

from dnsbl_server.bans import replay
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.policy import Policy, policy_of
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.store import Store, StoreError, checkpoints, disk, retention
from dnsbl_server.targets import from_key

TARGETS_PER_STEP = 200
READER_WAIT_SECONDS = 30
QUICK_BYTES = 200 * 10**6  # which take a second or two to write afresh
_NOUNS = {
    "log_lines": ("log line", ""),
    "requesters": ("requester's details", "requesters' details"),
    "infractions": ("infraction", ""),
    "ladders": ("forgotten ladder", ""),
    "history": ("history row", ""),
    "listings": ("ended listing", ""),
    "requests": ("decided request", ""),
    "senders": ("silent sender", ""),
    "other": ("other row", ""),
}
KINDS = tuple(_NOUNS)


async def prune(config: Config, store: Store, now: int | None = None) -> Counter[str]:
    """One pass. Returns how many of each of KINDS it removed."""
    now = int(time.time()) if now is None else now
    settings, done = config.retention, Counter[str]()
    if settings.log_lines:
        before = now - settings.log_lines
        done["log_lines"] = await retention.sweep(store, retention.LOG_LINES, before=before)
        for what in retention.LINE_REMNANTS:
            await retention.sweep(store, what, before=before)
        if done["log_lines"]:
            async with store.write() as transaction:
                await retention.note(transaction, "log_lines", before)
    if settings.requesters:
        before = now - settings.requesters
        done["requesters"] = await retention.sweep(store, retention.REQUESTERS, before=before)
    if settings.ended:
        done += await _prune_ended(store, policy_of(config), now, settings.ended)
    if done := +done:
        await store.empty_wal()  # if a reader is in the way, the next pass will do it
    return done


async def _prune_ended(store: Store, policy: Policy, now: int, age: int) -> Counter[str]:
    before, done, forget = now - age, Counter[str](), policy.profile.forget
    # A stamp without a year makes a line seem a year younger, so digests are kept for longer.
    horizon = before - max(age, retention.YEAR)
    done["infractions"] = await retention.sweep(store, retention.UNCOUNTED, before=before)
    times = {"before": before, "horizon": horizon, "forgotten": now - forget if forget else 0}
    # An AS frees the prefixes that counted against it, and a prefix its addresses.
    while ladders := await retention.sweep(store, retention.LADDERS, **times):
        done["ladders"] += ladders
    done["infractions"] += await _fold(store, policy, before)
    for kind, what in retention.ENDED:
        done[kind] += await retention.sweep(store, what, before=before)
    done["other"] += await retention.sweep(store, retention.DIGESTS, before=horizon)
    return done


async def _fold(store: Store, policy: Policy, before: int) -> int:
    """Replaces the infractions that were recorded before then by a checkpoint for each target.

    They go by when they were recorded, so that the import of an old log can still be purged.
    """
    done, values = 0, dict[str, object](before=before)
    async for keys in retention.found_in_steps(store, retention.FOLDABLE, values, TARGETS_PER_STEP):
        async with store.write() as transaction:
            targets = [from_key(key) for (key,) in keys]
            made, folded = await replay.checkpoints_at(transaction, policy, targets, before)
            await checkpoints.put(transaction, made)
            rows = [(number,) for number in folded]
            done += await retention.apply(transaction, retention.FOLDED, rows, {})
            await retention.note(transaction, "settled", before)
    return done


async def wipe(store: Store) -> None:
    """Makes sure that what was deleted is in neither the database's file nor its -wal file."""
    try:
        await store.compact()
    except StoreError as error:
        raise DnsblError(
            f"{error}\nThe rows are gone, but pieces of them may still be in the file. Writing it"
            " afresh needs room for a copy beside it and one in $TMPDIR; then run `dnsbl prune`"
        ) from None
    deadline = time.monotonic() + READER_WAIT_SECONDS
    while not await store.empty_wal():
        if time.monotonic() > deadline:
            raise DnsblError(
                f"{store.path}: the rows are gone, but another program is still reading an old"
                " state, which keeps them in the files; run `dnsbl prune` when it has ended"
            )
        await asyncio.sleep(0.2)


async def wipe_if_quick(store: Store) -> None:
    """For the ingester, which must neither hold bans up for long nor fill the disk."""
    async with store.read() as reader:
        size = await retention.bytes_in_use(reader)
    room = disk.free_bytes(store.path)
    if size > QUICK_BYTES or (room is not None and room < 3 * size):
        why = "too large" if size > QUICK_BYTES else "on too full a disk"
        raise DnsblError(
            f"{store.path} is {why} to be written afresh unasked, so stray copies of a few pruned"
            " lines may be in it; `dnsbl prune` removes them"
        )
    await wipe(store)


def describe(done: Counter[str]) -> str:
    return ", ".join(number_of(done[kind], *_NOUNS[kind]) for kind in KINDS if done[kind])
