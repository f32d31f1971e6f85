"""Works standings and listings out again, after some of what led to them has been cancelled.

The record is two sequences: infractions, and the history rows of what people decided. Each
infraction notes the history row that came last before it, so the two merge into one order. A replay
feeds a target's part of that order, less what was cancelled, to an empty ledger, and so learns the
standing and the listing that the target would have had. It then corrects the real listing.

Addresses go first. One that no longer reaches the top of its ladder, or was not banned when it was
counted in a crowd, no longer counts against its prefix: those infractions are cancelled in turn,
and the prefixes are replayed next. A prefix that falls from the top reopens its AS in the same way.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from dnsbl_server.escalation.ledger import (
    CROWD,
    NEIGHBOURS,
    RESTART,
    Infraction,
    Ledger,
    Standing,
    prefix_of,
)
from dnsbl_server.escalation.policy import Policy
from dnsbl_server.model import LOCAL, Author, Change, Listing, outlasts
from dnsbl_server.store import Transaction, infractions, listings, purging, standings
from dnsbl_server.store.infractions import StoredInfraction
from dnsbl_server.store.listings import HistoryRow
from dnsbl_server.targets import Asn, Network, Target, parse_network

TARGETS_AT_ONCE = 5000


@dataclass(frozen=True)
class Replay:
    """One correction. It lengthens no listing but those of `restored`.

    Afterwards the caller runs `ladders.charge_systems`, since ASes may have to be judged again.
    """

    transaction: Transaction
    policy: Policy
    author: Author
    action: str
    reason: str
    restored: Collection[Target] = ()

    async def run(self, targets: Iterable[Target], name: str = LOCAL) -> None:
        """Replays the targets, and then the prefixes and ASes that had suffered for them."""
        pending = set(targets)
        for kind in ("address", "prefix", "asn"):
            level = sorted(target for target in pending if target.kind == kind)
            for start in range(0, len(level), TARGETS_AT_ONCE):
                pending |= await self._replay(level[start : start + TARGETS_AT_ONCE], name)

    async def _replay(self, targets: list[Target], name: str) -> set[Target]:
        transaction = self.transaction
        old = await standings.get(transaction, targets) if name == LOCAL else {}
        steps: list[StoredInfraction | HistoryRow] = [
            *await infractions.counted_against(transaction, old),
            *await purging.decisions_about(transaction, name, targets),
        ]
        ledger = Ledger(
            self.policy, 0, {t: standing.restarted() for t, standing in old.items()}, {}
        )
        tops = Counter[Target]()
        for step in sorted(steps, key=_order):
            if isinstance(step, HistoryRow):
                ledger.listings[step.change.listing.target] = step.change.listing
                continue
            ledger.now = step.recorded
            tops[step.infraction.target] += ledger.record(step.infraction)
            if step.infraction.rule == RESTART:
                del tops[step.infraction.target]
        await standings.put(transaction, ledger.standings)
        await standings.pardon(transaction, old)
        current = await listings.get(transaction, name, targets)
        changes = [self._correction(now, ledger.listings.get(t)) for t, now in current.items()]
        await listings.apply(transaction, [change for change in changes if change])
        return await self._withdraw(old, ledger, tops)

    def _correction(self, current: Listing, due: Listing | None) -> Change | None:
        now = self.transaction.now
        if due is None or due.removed:
            if current.removed:
                return None
            return Change(self.action, current.ended(self.author, "", now), "", self.reason)
        if current.target not in self.restored and (
            current.removed or not outlasts(current.expires, due.expires)
        ):
            return None
        if due == current:
            return None
        listing = due._replace(actor=self.author.actor, source=self.author.source)
        return Change(self.action, listing, "", self.reason)

    async def _withdraw(
        self, old: dict[Target, Standing], ledger: Ledger, tops: Counter[Target]
    ) -> set[Target]:
        """Cancels what the targets no longer count against others, and returns those others."""
        unfounded = []
        for charge in await infractions.caused_by(self.transaction, old):
            if cause := charge.infraction.cause:
                tops[cause] -= 1
                if tops[cause] < 0:
                    unfounded.append(charge)
        bans = defaultdict(list)
        for change in ledger.changes:
            bans[change.listing.target].append(change.listing)

        def was_not_banned(address: Network, time: int) -> bool:
            return address in old and not any(
                ban.since <= time and ban.is_active(time) for ban in bans[address]
            )

        unfounded += await crowds_with(self.transaction, old, was_not_banned)
        unfounded += await self._neighbours_without(old, ledger)
        fallen = {
            target: standing
            for target, standing in old.items()
            if target.kind == "prefix" and standing.topped and not ledger.standings[target].topped
        }
        await standings.dequeue_prefixes(self.transaction, fallen)
        unfounded += await self._reopen_systems(fallen)
        await infractions.cancel(self.transaction, (entry.id for entry in unfounded))
        return {entry.infraction.target for entry in unfounded}

    async def _neighbours_without(
        self, old: dict[Target, Standing], ledger: Ledger
    ) -> list[StoredInfraction]:
        """The bans of neighbourhoods that rested on an offence which is now cancelled."""
        window, times = self.policy.numbers.neighbour_window, defaultdict(list)
        for infraction in ledger.infractions:
            if infraction.rule != RESTART:
                times[infraction.target].append(infraction.time)
        networks = {
            self.policy.neighbourhood(address, standing.length)
            for address, standing in old.items()
            if isinstance(address, Network) and standing.length
        }
        return [
            stored
            for stored in await infractions.counted_against(self.transaction, networks)
            if stored.infraction.rule == NEIGHBOURS and stored.infraction.target.kind == "prefix"
            for end in [stored.infraction.time]
            if any(
                member in old and not any(end - window < time <= end for time in times[member])
                for member in map(parse_network, stored.infraction.detail.split())
            )
        ]

    async def _reopen_systems(self, fallen: dict[Target, Standing]) -> list[StoredInfraction]:
        """The infractions of ASes that rested on these prefixes. They are to be judged again."""
        systems = {Asn(standing.asn) for standing in fallen.values() if standing.asn}
        charges = [
            entry
            for entry in await infractions.counted_against(self.transaction, systems)
            if entry.infraction.cause
        ]
        causes = await standings.get(
            self.transaction, filter(None, (charge.infraction.cause for charge in charges))
        )
        again: list[Infraction] = [
            charge._replace(target=charge.cause)
            for *_, charge in charges
            if charge.cause and causes[charge.cause].topped
        ]
        await standings.queue_prefixes(self.transaction, again)
        return charges


async def crowds_with(
    transaction: Transaction,
    addresses: dict[Target, Standing],
    is_wrong: Callable[[Network, int], bool],
) -> list[StoredInfraction]:
    """The crowds in the prefixes of these addresses that had a member which they should not."""
    prefixes = {
        prefix
        for address, standing in addresses.items()
        if isinstance(address, Network) and standing.length
        if (prefix := prefix_of(address, standing.length))
    }
    return [
        entry
        for entry in await infractions.counted_against(transaction, prefixes)
        if entry.infraction.rule == CROWD
        and any(
            is_wrong(parse_network(member), entry.infraction.time)
            for member in entry.infraction.detail.split()
        )
    ]


def _order(step: StoredInfraction | HistoryRow) -> tuple[int, int]:
    return (step.id, 0) if isinstance(step, HistoryRow) else (step.after, step.id)
