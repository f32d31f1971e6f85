"""Works standings and listings out again, after some of what led to them has been cancelled.

The record is two sequences: infractions, and the history rows of what people decided. Each
infraction notes the history row that came last before it, so the two merge into one order. A replay
feeds a target's part of that order, less what was cancelled, to an empty ledger, and so learns the
standing and the listing that the target would have had. It then corrects the real listing.

Addresses go first. One that no longer reaches the top of its ladder, or was not banned when it was
counted in a crowd, no longer counts against its prefix: those infractions are cancelled in turn,
and the prefixes are replayed next. A prefix that falls from the top reopens its AS in the same way.

Pruning replaces a target's oldest infractions by a checkpoint, which is a replay stopped part way.
It takes their place in the order. What they had counted against others is settled, and stays.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from dnsbl_server.escalation.ledger import (
    ACTOR,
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
from dnsbl_server.store import (
    Reader,
    Transaction,
    checkpoints,
    infractions,
    listings,
    purging,
    standings,
)
from dnsbl_server.store.checkpoints import Checkpoint
from dnsbl_server.store.infractions import StoredInfraction
from dnsbl_server.store.listings import HistoryRow
from dnsbl_server.targets import Asn, Network, Target, parse_network

TARGETS_AT_ONCE = 5000

Step = StoredInfraction | HistoryRow | Checkpoint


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
        steps = await _steps_of(transaction, name, targets, old)
        ledger, tops = _work_out(self.policy, old, steps)
        await standings.put(transaction, ledger.standings)
        await standings.pardon(transaction, old)
        current = await listings.get(transaction, name, targets)
        changes = [self._correction(now, ledger.listings.get(t)) for t, now in current.items()]
        await listings.apply(transaction, corrections := [change for change in changes if change])
        due = (
            ledger.listings[one.listing.target] for one in corrections if not one.listing.removed
        )
        await purging.keep_automatic(transaction, (ban for ban in due if ban.actor == ACTOR))
        settled = {step.target: step for step in steps if isinstance(step, Checkpoint)}
        return await self._withdraw(old, ledger, tops, settled)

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
        self,
        old: dict[Target, Standing],
        ledger: Ledger,
        tops: Counter[Target],
        settled: dict[Target, Checkpoint],
    ) -> set[Target]:
        """Cancels what the targets no longer count against others, and returns those others."""

        def is_open(target: Target, time: int) -> bool:
            return target in old and (target not in settled or time > settled[target].time)

        unfounded = []
        for charge in await infractions.caused_by(self.transaction, old):
            if (cause := charge.infraction.cause) and is_open(cause, charge.infraction.time):
                tops[cause] -= 1
                if tops[cause] < 0:
                    unfounded.append(charge)
        bans = defaultdict(list, {one.target: [one.ban] for one in settled.values() if one.ban})
        for change in ledger.changes:
            bans[change.listing.target].append(change.listing)

        def was_not_banned(address: Network, time: int) -> bool:
            return is_open(address, time) and not any(
                ban.since <= time and ban.is_active(time) for ban in bans[address]
            )

        unfounded += await crowds_with(self.transaction, old, was_not_banned)
        unfounded += await self._neighbours_without(old, ledger, is_open)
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
        self, old: dict[Target, Standing], ledger: Ledger, is_open: Callable[[Target, int], bool]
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
                is_open(member, end - window)
                and not any(end - window < time <= end for time in times[member])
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


async def checkpoints_at(
    reader: Reader, policy: Policy, targets: list[Target], before: int
) -> tuple[list[Checkpoint], list[int]]:
    """Checkpoints to stand for what was recorded before then, and the ids of those infractions."""
    old = await standings.get(reader, targets)
    steps = await _steps_of(reader, LOCAL, targets, old)
    last = {
        step.infraction.target: step
        for step in steps
        if isinstance(step, StoredInfraction) and step.recorded < before
    }
    early = [
        step
        for step in steps
        if (end := last.get(_target_of(step))) and _order(step) <= _order(end)
    ]
    ledger, _ = _work_out(policy, old, early)
    folded, latest = set(), defaultdict[Target, int](int)
    for step in early:
        if isinstance(step, StoredInfraction):
            folded.add(step.id)
        if not isinstance(step, HistoryRow):
            time = step.time if isinstance(step, Checkpoint) else step.infraction.time
            latest[_target_of(step)] = max(latest[_target_of(step)], time)
    made = []
    for target, end in last.items():
        # What a person listed is in the history, which stays.
        ban, standing = ledger.listings.get(target), ledger.standings[target]
        if ban and (ban.actor != ACTOR or ban.removed):
            ban = None
        made.append(Checkpoint(target, end.after, latest[target], standing, ban))
    return made, sorted(folded)


async def _steps_of(
    reader: Reader, name: str, targets: list[Target], old: dict[Target, Standing]
) -> list[Step]:
    steps: list[Step] = [
        *(await checkpoints.get(reader, old)).values(),
        *await infractions.counted_against(reader, old),
        *await purging.decisions_about(reader, name, targets),
    ]
    return sorted(steps, key=_order)


def _work_out(
    policy: Policy, old: dict[Target, Standing], steps: list[Step]
) -> tuple[Ledger, Counter[Target]]:
    """The ledger after these steps, and how often they took each target to the top."""
    ledger = Ledger(
        policy, 0, {target: standing.restarted() for target, standing in old.items()}, {}
    )
    tops = Counter[Target]()
    for step in steps:
        target = _target_of(step)
        if isinstance(step, HistoryRow):
            ledger.listings[target] = step.change.listing
        elif isinstance(step, Checkpoint):
            length, asn = old[target].place
            ledger.standings[target] = step.standing._replace(length=length, asn=asn)
            if step.ban:
                ledger.listings[target] = step.ban
        else:
            ledger.now = step.recorded
            tops[target] += ledger.record(step.infraction)
            if step.infraction.rule == RESTART:
                del tops[target]
    return ledger, tops


def _target_of(step: Step) -> Target:
    if isinstance(step, Checkpoint):
        return step.target
    return step.change.listing.target if isinstance(step, HistoryRow) else step.infraction.target


def _order(step: Step) -> tuple[int, int]:
    if isinstance(step, HistoryRow):
        return step.id, -1
    return step.after, 0 if isinstance(step, Checkpoint) else step.id
