"""Undoes what one rule, source or actor did, as if it had never happened.

The work is found on a snapshot, and done for a few hundred targets in each transaction, so that
other writers get their turns. A purge that is interrupted is finished by running it again.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from dnsbl_server import categories
from dnsbl_server.admin import rules
from dnsbl_server.bans import ladders
from dnsbl_server.bans.replay import Replay
from dnsbl_server.config import Config
from dnsbl_server.config.ingest import BUILT_IN_RULES
from dnsbl_server.escalation.ledger import ACTOR, NEIGHBOURS, RESTART
from dnsbl_server.escalation.policy import Policy, policy_of
from dnsbl_server.model import ALLOW, LOCAL, Author, Listing, outlasts
from dnsbl_server.routing.router import Router
from dnsbl_server.store import (
    Store,
    Transaction,
    allowlist,
    infractions,
    open_store,
    purging,
    retention,
)
from dnsbl_server.store.listings import HistoryRow
from dnsbl_server.store.purging import PURGE, Selection
from dnsbl_server.targets import Target

ROWS_PER_STEP = 1000


class Effect(NamedTuple):
    before: Listing
    after: Listing


class Purged(NamedTuple):
    infractions: int
    decisions: int  # changes that people or other programs had made
    effects: list[Effect]  # on the listings that are active before or after
    settled: int | None = None  # infractions before this time may match, but have been pruned


@dataclass
class _Step:
    infractions: list[tuple[int, Target]] = field(default_factory=list)
    decisions: list[HistoryRow] = field(default_factory=list)


def rules_of(config: Config) -> list[str]:
    """The rules and categories now in force. The record may also name a pattern that is gone."""
    built_in = [rule for rule in BUILT_IN_RULES if rule != RESTART]
    return list(dict.fromkeys([*built_in, NEIGHBOURS, *categories.ABUSE, *config.ingest.patterns]))


async def purge(
    config: Config, author: Author, selection: Selection, reason: str, *, preview: bool
) -> Purged:
    """The preview is the real thing, done to a copy."""
    if not preview:
        rules.check(config.accountability, author, reason)
    router = Router(config.routing)
    await router.load_table()
    undo = partial(_undo, config, router, author, selection, reason)
    async with open_store(config.database) as store:
        # A refusal must come before the first step is committed.
        if preview or config.accountability.second_approval:
            async with store.scratch_copy() as copy:
                purged = await undo(copy, is_checked=not preview)
            if preview:
                return purged
        return await undo(store, is_checked=True)


async def _undo(
    config: Config,
    router: Router,
    author: Author,
    selection: Selection,
    reason: str,
    store: Store,
    *,
    is_checked: bool,
) -> Purged:
    policy, changed = policy_of(config), dict[tuple[str, bytes], Effect]()
    async with store.read() as reader:
        offences = await purging.infractions_in(reader, selection)
        decisions = await purging.decisions_in(reader, selection)
        settled = await retention.settled_before(reader)
    # The ASes are judged last, when all their prefixes are as they should be.
    for step in [*_steps(offences, decisions), None]:
        async with store.write() as transaction:
            now, last = transaction.now, await purging.last_history_id(transaction)
            if step:
                await _undo_step(transaction, policy, author, reason, step)
            else:
                allowed = await allowlist.load(transaction, now)
                await ladders.charge_systems(transaction, policy, router, allowed)
            for before, after in await purging.changed_since(transaction, last):
                key = after.list, after.target.key
                changed[key] = Effect(changed[key].before if key in changed else before, after)
                if is_checked:
                    _check_restoration(config, changed[key], now)
    effects = [
        Effect(before, after)
        for _, (before, after) in sorted(changed.items())
        if before.is_active(now) != after.is_active(now)
        or (after.is_active(now) and before.expires != after.expires)
    ]
    reaches_back = settled and selection.since < settled and selection.actor in (None, ACTOR)
    return Purged(len(offences), len(decisions), effects, settled if reaches_back else None)


def _steps(offences: list[tuple[int, Target]], decisions: list[HistoryRow]) -> Iterator[_Step]:
    """A target is never split, and neighbours go together, so a prefix is seldom redone."""
    targets: dict[bytes, _Step] = defaultdict(_Step)
    for number, target in offences:
        targets[target.key].infractions.append((number, target))
    for row in decisions:
        targets[row.change.listing.target.key].decisions.append(row)
    step = _Step()
    for key in sorted(targets):
        step.infractions += targets[key].infractions
        step.decisions += targets[key].decisions
        if len(step.infractions) + len(step.decisions) >= ROWS_PER_STEP:
            yield step
            step = _Step()
    yield step


async def _undo_step(
    transaction: Transaction, policy: Policy, author: Author, reason: str, step: _Step
) -> None:
    await infractions.cancel(transaction, (number for number, _ in step.infractions))
    await purging.undo_decisions(transaction, step.decisions)
    listings = [row.change.listing for row in step.decisions]
    for name in (ALLOW, LOCAL):
        undone = {listing.target for listing in listings if listing.list == name}
        offenders = {target for _, target in step.infractions} if name == LOCAL else set()
        replay = Replay(transaction, policy, author, PURGE, reason, undone)
        await replay.run(undone | offenders, name)


def _check_restoration(config: Config, effect: Effect, now: int) -> None:
    """Undoing a delisting lists the target again, which one person may not be allowed to do."""
    before, after = effect
    is_longer = not before.is_active(now) or outlasts(after.expires, before.expires)
    if after.list == LOCAL and after.is_active(now) and is_longer:
        why = rules.approval_needed(config.accountability, after.target, after.expires, now)
        if why:
            raise rules.RefusedError(
                f"this would list {after.target} again, which needs a second administrator"
                f" ({why}): use `dnsbl report` for it first; nothing was changed"
            )
