"""Turns a batch of log lines into infractions and bans, inside the caller's transaction.

A batch goes through four steps: drop the clients that are exempt and the lines that were read
before; load a ledger with all that the rest can affect; take the lines in order through the
safeguards and up the ladders; write the ledger back.
"""

import logging
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from dnsbl_server import categories
from dnsbl_server.bans import ladders, rerouting, safeguards
from dnsbl_server.bans.allowlists import OutsideAllowlists
from dnsbl_server.bans.safeguards import Safeguards
from dnsbl_server.escalation.ledger import LIFT, Infraction, Ledger, prefix_of
from dnsbl_server.escalation.outages import OutageWatch, Pause
from dnsbl_server.escalation.policy import Place, Policy
from dnsbl_server.escalation.senders import GOOD_MESSAGES, Sender
from dnsbl_server.maillog.events import counterpart
from dnsbl_server.maillog.parser import Observation
from dnsbl_server.maillog.stamps import FUTURE_SLACK
from dnsbl_server.model import ALLOW, Change
from dnsbl_server.routing.router import Router
from dnsbl_server.store import (
    Transaction,
    allowlist,
    duplicates,
    journal,
    pauses,
    routes,
    senders,
    standings,
    tallies,
)
from dnsbl_server.store.allowlist import Allowlist
from dnsbl_server.targets import Asn, Network, Target
from dnsbl_server.times import DAY, format_instant
from dnsbl_server.tuples import make

MAX_KEPT_CHARACTERS = 1000
MAX_RECENT_BANS = 5000  # that a pause can take back
SENDERS_BETWEEN_TRIMS = 10_000
NOT_REJECTIONS = (categories.ACCEPTED, categories.TAGGED)
_RULES = {categories.SPAM: "spam", categories.LOGIN: "sasl", categories.TRAP: "trap"}

log = logging.getLogger(__name__)

SourcedOffence = tuple[str, Observation]  # with the name of its source


class Counted(NamedTuple):
    source: str
    offence: Observation  # with the rule and the category that it counted under
    target: Network
    infractions: int
    bans: list[Change]


class _RecentBan(NamedTuple):
    time: int
    cause: str
    targets: list[Target]


@dataclass
class _Run:
    """What is remembered of one log between its batches."""

    number: int
    watch: OutageWatch = field(default_factory=OutageWatch)
    recent_bans: deque[_RecentBan] = field(default_factory=lambda: deque(maxlen=MAX_RECENT_BANS))


@dataclass
class Batch:
    """One transaction's lines, and what becomes of them."""

    transaction: Transaction
    run: _Run
    subjects: dict[Network, Network]  # what is banned for each client
    places: dict[Network, Place]  # of each subject
    ledger: Ledger
    counted: list[Counted] = field(default_factory=list)
    toppers: dict[Target, Counted] = field(default_factory=dict)  # what took each prefix to the top
    tallies: Counter[tuple[int, str, str]] = field(default_factory=Counter)

    def covering(self, address: Network) -> list[Target]:
        """The targets whose automatic ban would list the address, narrowest first."""
        length, asn = self.places[address]
        wider = (self.ledger.policy.neighbourhood(address, length), prefix_of(address, length))
        return [*dict.fromkeys([address, *filter(None, wider)]), *([Asn(asn)] if asn else [])]


class Recorder:
    def __init__(self, policy: Policy, router: Router) -> None:
        self.policy = policy
        self.router = router
        self.passed_over = Counter[str]()  # the rejections that did not count, by reason
        self.on_outcome: Callable[[Observation, str], None] | None = None
        self._outside = OutsideAllowlists(policy.config)
        self._allowed = Allowlist([])
        self._position: journal.Position | None = None
        self._runs: dict[int, _Run] = {}
        self._untrimmed = SENDERS_BETWEEN_TRIMS

    async def record(
        self, transaction: Transaction, run: int, seen: Sequence[SourcedOffence]
    ) -> list[Counted]:
        """Returns the offences that counted."""
        if not (seen := self.of_interest(seen)):
            return []
        now, policy = transaction.now, self.policy
        allowed = await self._allowlist(transaction)
        clients = {observation.client for _, observation in seen}
        excused = {client: why for client in clients if (why := self._excuse(client, allowed))}
        subjects = {client: policy.subject(client) for client in clients - excused.keys()}
        found, wanted = await self.router.find(transaction, set(subjects.values()), now)
        if systems := {asn for _, asn in found.values() if allowed.entry_for(Asn(asn))}:
            for client, subject in subjects.items():
                if subject in found and found[subject].asn in systems:
                    excused[client] = safeguards.ALLOWLISTED
        if not (seen := await self._unread(transaction, run, seen, excused)):
            return []
        unrouted = {version: policy.place(version, None) for version in (4, 6)}
        places = {
            a: policy.place(a.version, found[a]) if a in found else unrouted[a.version]
            for a in {subjects[observation.client] for _, observation in seen}
        }
        suspects = Counter([subjects[one.client] for _, one in seen if self.may_count(one)])
        earliest = min(now, *[observation.time for _, observation in seen])
        ledger = await self._open_ledger(transaction, allowed, places, earliest, suspects)
        batch = Batch(transaction, self._runs.setdefault(run, _Run(run)), subjects, places, ledger)
        await self.prepare(batch, seen)
        await self._count(batch, seen, earliest)
        await self._write(batch, allowed)
        offenders = suspects.keys() & ledger.changed
        await ladders.note_systems(
            transaction, self.router, {found[a].asn for a in offenders & found.keys()}
        )
        await routes.want(transaction, offenders.intersection(wanted))
        return batch.counted

    def as_logged(self, batch: Batch, observation: Observation, time: int) -> Observation:
        """What the mail server logged. A simulation puts what it would have logged in its place."""
        return observation

    def of_interest(self, seen: Sequence[SourcedOffence]) -> list[SourcedOffence]:
        """Without safeguards, only offences and this list's own rejections go on record."""
        if safeguards.keeps_senders(self.policy):
            return list(seen)
        kept = []
        for source, observation in seen:
            if observation.rule or observation.category == categories.OWN_LIST:
                kept.append((source, observation))
            else:
                self._tell(observation, safeguards.no_offence(observation, self.policy))
        return kept

    def may_count(self, observation: Observation) -> bool:
        offences = self.policy.profile.offences
        if offences is None or observation.rule == "trap":
            return bool(observation.rule)
        category = observation.category
        return category in offences or category == categories.UNKNOWN_RECIPIENT

    def _excuse(self, client: Network, allowed: Allowlist) -> str:
        if self.policy.is_exempt(client):
            return safeguards.EXEMPT
        is_allowed = allowed.entry_for(client) or self._outside.allow(client)
        return safeguards.ALLOWLISTED if is_allowed else ""

    def _tell(self, observation: Observation, spared: str) -> None:
        if observation.category in NOT_REJECTIONS:
            return
        if spared:
            self.passed_over[spared] += 1
        if self.on_outcome:
            self.on_outcome(observation, spared)

    async def _allowlist(self, transaction: Transaction) -> Allowlist:
        now = transaction.now
        position, changes = await journal.changes_since(transaction, self._position, now)
        if changes is None or ALLOW in changes:
            self._allowed = await allowlist.load(transaction, now)
        self._position = position
        await self._outside.refresh()
        return self._allowed

    async def _unread(
        self,
        transaction: Transaction,
        run: int,
        seen: Sequence[SourcedOffence],
        excused: dict[Network, str],
    ) -> list[SourcedOffence]:
        """The lines that no other run has read, of the clients that are not excused."""
        rejections = [
            one for _, one in seen if one.category not in NOT_REJECTIONS
            if one.client not in excused
        ]  # fmt: skip
        digests, times = [one.digest for one in rejections], [one.time for one in rejections]
        are_new = iter(await duplicates.are_new(transaction, run, digests, times))
        unread = []
        for source, observation in seen:
            if observation.client in excused:
                self._tell(observation, excused[observation.client])
            elif observation.category in NOT_REJECTIONS or next(are_new):
                unread.append((source, observation))
            else:
                self._tell(observation, safeguards.COUNTED_BEFORE)
        return unread

    async def _open_ledger(
        self,
        transaction: Transaction,
        allowed: Allowlist,
        places: dict[Network, Place],
        earliest: int,
        suspects: Counter[Network],
    ) -> Ledger:
        """First makes `places` and the store agree on where each suspect is."""
        open_ledger = partial(
            ladders.open_ledger, transaction, transaction.now, self.policy, allowed
        )
        ledger = await open_ledger({a: places[a] for a in suspects}, earliest, suspects)
        differing = {
            address: standing.place
            for address in suspects
            if (standing := ledger.standings.get(address))
            and standing.length
            and standing.place != places[address]
        }
        if not differing:
            return ledger
        moved = {a: places[a] for a in differing if places[a].asn is not None}
        places.update({a: place for a, place in differing.items() if a not in moved})
        if moved:
            await rerouting.move(transaction, self.policy, self.router, allowed, moved)
        return await open_ledger({a: places[a] for a in suspects}, earliest, suspects)

    async def prepare(self, batch: Batch, seen: Sequence[SourcedOffence]) -> None:
        """Loads the senders, and the bans that what they turn out to be could lift."""
        transaction, known = batch.transaction, batch.ledger.senders
        if not (safeguards.keeps_senders(self.policy) or known.trusts_names):
            return
        records = known.by_address
        records.update(await senders.get(transaction, batch.places.keys() - records.keys()))
        if self.policy.profile.pause:
            batch.run.watch.pauses = await pauses.of_run(transaction, batch.run.number)
            batch.run.watch.ended = []
        stranger, vouched = Sender(), set()
        for client, category, name in {(one.client, one.category, one.name) for _, one in seen}:
            address = batch.subjects[client]
            sender = records.get(address, stranger)
            if (
                known.trusted_domain(name)
                or category == categories.OWN_LIST
                or (category == categories.ACCEPTED and (sender.bad or sender.good < GOOD_MESSAGES))
            ):
                vouched.add(address)
        targets = {target for address in vouched for target in batch.covering(address)}
        await ladders.extend_ledger(transaction, batch.ledger, targets)

    async def _count(self, batch: Batch, seen: Sequence[SourcedOffence], earliest: int) -> None:
        transaction, ledger, policy = batch.transaction, batch.ledger, self.policy
        rejections = [one for _, one in seen if one.category not in NOT_REJECTIONS]
        messages = {one.message for one in rejections if one.message is not None}
        told = await duplicates.times_counted(transaction, {*messages, *map(counterpart, messages)})
        refused = {
            one.client
            for one in rejections
            if one.category == categories.OWN_LIST and self.may_count(one)
        }
        ends = await standings.listings_ended(
            transaction, policy.stored_lists, refused, earliest - policy.numbers.grace
        )
        guards, now = Safeguards(ledger, batch.run.watch, batch.run.number, ends), transaction.now
        learns = policy.learns_senders
        for source, observation in seen:
            address, time = batch.subjects[observation.client], observation.time
            if time > now:
                time = now
            observation = self.as_logged(batch, observation, time)
            category = observation.category
            if category not in NOT_REJECTIONS:
                category, spared = guards.judge(observation, address, time)
                if not spared and _is_told_twice(observation, address, time, told):
                    spared = safeguards.REPEATED
                self._charge(batch, source, observation, time, category, spared)
                batch.tallies[time - time % DAY, tallies.SEEN, observation.category] += 1
            elif learns and guards.learn(observation, address, time):
                batch.tallies[time - time % DAY, tallies.SEEN, category] += 1
            if guards.vouched_for:
                self._lift(batch, batch.covering(address), time, guards.vouched_for)
                guards.vouched_for = ""
            if guards.new_pause:
                await self._take_back(batch, guards.new_pause)
                guards.new_pause = None

    def _charge(
        self,
        batch: Batch,
        source: str,
        observation: Observation,
        time: int,
        category: str,
        spared: str,
    ) -> None:
        """Puts a rejection on record, and up the ladders unless it is spared."""
        ledger, address = batch.ledger, batch.subjects[observation.client]
        rule = observation.rule or _RULES.get(category, "reject")
        infraction = make(Infraction, (
            address, time, rule, source, observation.line[:MAX_KEPT_CHARACTERS], 0 if spared else 1,
            None, observation.digest, batch.run.number, observation.message, category, spared,
            observation.name,
        ))  # fmt: skip
        if spared:
            ledger.infractions.append(infraction)
            self._tell(observation, spared)
            return
        before, tops = len(ledger.changes), len(ledger.topped_prefixes)
        if not ledger.offend(address, infraction, batch.places[address]):
            self._tell(observation, safeguards.FORGIVEN)
            return
        if self.on_outcome:
            self.on_outcome(observation, "")
        bans, offence = ledger.changes[before:], observation
        if offence.rule != rule or offence.category != category:
            offence = offence._replace(rule=rule, category=category)
        count = ledger.standings[address].infractions
        counted = make(Counted, (source, offence, address, count, bans))
        batch.counted.append(counted)
        for top in ledger.topped_prefixes[tops:]:
            batch.toppers[top.target] = counted
        for _, listing, ban_rule, _ in bans:
            kind = category if listing.target == address else ban_rule
            batch.tallies[time - time % DAY, tallies.BAN, kind] += 1
        if bans and self.policy.profile.pause:
            targets = [ban.listing.target for ban in bans]
            batch.run.recent_bans.append(
                _RecentBan(time, safeguards.cause_of(observation), targets)
            )

    def _lift(self, batch: Batch, targets: Iterable[Target], time: int, why: str) -> None:
        for target in targets:
            if target in batch.ledger.listings:
                batch.ledger.lift(target, time, why)

    async def _take_back(self, batch: Batch, pause: Pause) -> None:
        """The first victims of a fault were banned before it could be told from abuse."""
        targets = [
            target
            for time, cause, banned in batch.run.recent_bans
            if cause == pause.cause and time >= batch.run.watch.trouble_since
            for target in banned
        ]
        await ladders.extend_ledger(batch.transaction, batch.ledger, targets)
        self._lift(batch, targets, pause.since, f"banning was paused for {pause.cause}")

    async def _write(self, batch: Batch, allowed: Allowlist) -> None:
        transaction, ledger, watch = batch.transaction, batch.ledger, batch.run.watch
        await ladders.close_ledger(transaction, ledger)
        await pauses.put(transaction, batch.run.number, [*watch.ended, *watch.pauses.values()])
        self.announce(batch)
        self._untrimmed += len(ledger.senders.changed)
        if ledger.senders.changed and self._untrimmed >= SENDERS_BETWEEN_TRIMS:
            self._untrimmed = 0
            await senders.trim(transaction)
        if ledger.topped_prefixes:
            bans = await ladders.charge_systems(transaction, self.policy, self.router, allowed)
            for prefix, changes in bans.items():
                for _, listing, rule, detail in changes:
                    batch.tallies[listing.since - listing.since % DAY, tallies.BAN, rule] += 1
                    if prefix not in batch.toppers:  # it had been waiting for its AS's routes
                        log.info("%s: %s, because of %s", listing.target, detail, prefix)
                if prefix in batch.toppers:
                    batch.toppers[prefix].bans.extend(changes)
        await tallies.add(transaction, batch.tallies)

    def announce(self, batch: Batch) -> None:
        for pause in [*batch.run.watch.ended, *batch.run.watch.pauses.values()]:
            if pause.id is None:
                log.warning(
                    "banning for %s is paused from %s, as the fault may be ours: %s",
                    *(pause.cause, format_instant(pause.since), pause.detail),
                )
            if pause.ended:
                log.info("banning for %s goes on from %s", pause.cause, format_instant(pause.ended))
        for action, listing, *_ in batch.ledger.changes:
            if action == LIFT:
                log.info("%s: its ban is lifted: %s", listing.target, listing.reason)


def _is_told_twice(
    observation: Observation, address: Network, time: int, told: dict[tuple[int, bytes], list[int]]
) -> bool:
    """rspamd and the mail server both tell of a message, and a trap may get it many times."""
    if (message := observation.message) is None:
        return False
    own, other = told[message, address.key], told[counterpart(message), address.key]
    times = own + other if observation.rule == "trap" else other
    if any(abs(time - earlier) <= FUTURE_SLACK for earlier in times):
        return True
    own.append(time)
    return False
