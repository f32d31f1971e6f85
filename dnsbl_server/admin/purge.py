"""Undoes what one rule, source or actor did, as if it had never happened."""

from typing import NamedTuple

from dnsbl_server.admin import rules
from dnsbl_server.bans import ladders
from dnsbl_server.bans.replay import Replay
from dnsbl_server.config import Config
from dnsbl_server.config.ingest import BUILT_IN_RULES
from dnsbl_server.escalation.ledger import RESTART
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.model import ALLOW, LOCAL, Author, Listing, outlasts
from dnsbl_server.routing.router import Router
from dnsbl_server.store import Transaction, allowlist, infractions, open_store, purging
from dnsbl_server.store.purging import PURGE, Selection


class Effect(NamedTuple):
    before: Listing
    after: Listing


class Purged(NamedTuple):
    infractions: int
    decisions: int  # changes that people or other programs had made
    effects: list[Effect]  # on the listings that are active before or after


class _PreviewOnlyError(Exception):
    """Rolls the transaction back."""


def rules_of(config: Config) -> list[str]:
    """The rules now in force. The record may also name a pattern that has been removed."""
    return [*(rule for rule in BUILT_IN_RULES if rule != RESTART), *config.ingest.patterns]


async def purge(
    config: Config, author: Author, selection: Selection, reason: str, *, preview: bool
) -> Purged:
    """The preview is the real thing, rolled back."""
    if not preview:
        rules.check(config.accountability, author, reason)
    router = Router(config.routing)
    await router.load_table()
    async with open_store(config.database) as store:
        try:
            async with store.write() as transaction:
                purged = await _undo(transaction, config, router, author, selection, reason)
                if preview:
                    raise _PreviewOnlyError
                _check_restorations(config, purged, transaction.now)
        except _PreviewOnlyError:
            pass
    return purged


async def _undo(
    transaction: Transaction,
    config: Config,
    router: Router,
    author: Author,
    selection: Selection,
    reason: str,
) -> Purged:
    policy, now = policy_of(config), transaction.now
    last = await purging.last_history_id(transaction)
    offences = await purging.infractions_in(transaction, selection)
    decisions = await purging.decisions_in(transaction, selection)
    await infractions.cancel(transaction, (number for number, _ in offences))
    await purging.undo_decisions(transaction, decisions)
    for name in (ALLOW, LOCAL):
        undone = {e.change.listing.target for e in decisions if e.change.listing.list == name}
        offenders = {target for _, target in offences} if name == LOCAL else set()
        await Replay(transaction, policy, author, PURGE, reason, undone).run(
            undone | offenders, name
        )
    await ladders.charge_systems(
        transaction, policy, router, await allowlist.load(transaction, now)
    )
    effects = [
        Effect(before, after)
        for before, after in await purging.changed_since(transaction, last)
        if before.is_active(now) != after.is_active(now)
        or (after.is_active(now) and before.expires != after.expires)
    ]
    return Purged(len(offences), len(decisions), effects)


def _check_restorations(config: Config, purged: Purged, now: int) -> None:
    """Undoing a delisting lists the target again, which one person may not be allowed to do."""
    for before, after in purged.effects:
        is_longer = not before.is_active(now) or outlasts(after.expires, before.expires)
        if after.list == LOCAL and after.is_active(now) and is_longer:
            why = rules.approval_needed(config.accountability, after.target, after.expires, now)
            if why:
                raise rules.RefusedError(
                    f"this would list {after.target} again, which needs a second administrator"
                    f" ({why}): use `dnsbl report` for it first; nothing was changed"
                )
