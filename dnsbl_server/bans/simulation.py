"""What a profile would have done to the mail in a log, had the mail server used the list.

The real recorder runs on a database that is thrown away. A line whose client is listed at that
moment is not passed on as it was logged: the mail server would have refused the client first. So an
accepted message is lost, and is never seen to be good; and any other rejection becomes one that
this list caused.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from dnsbl_server import categories
from dnsbl_server.bans import ladders
from dnsbl_server.bans.recorder import Batch, Counted, Recorder, SourcedOffence
from dnsbl_server.escalation.outages import Pause
from dnsbl_server.escalation.policy import Policy
from dnsbl_server.maillog.parser import Observation
from dnsbl_server.routing.router import Router
from dnsbl_server.store import Transaction
from dnsbl_server.targets import Network, Target


@dataclass
class BanRecord:
    """All the bans of one target."""

    category: str  # of the last; for a network or an AS, its rule
    name: str
    expires: int | None
    bans: int = 0
    preempted: int = 0
    refused: int = 0


@dataclass
class Outcome:
    preempted: int = 0  # rejections that the list would have made first
    refused: Counter[tuple[str, Network]] = field(default_factory=Counter)  # by name and client
    bans: dict[Target, BanRecord] = field(default_factory=dict)
    pauses: list[Pause] = field(default_factory=list)


class Simulation(Recorder):
    def __init__(self, policy: Policy, router: Router) -> None:
        super().__init__(policy, router)
        self.outcome = Outcome()
        self._stopped: Counter[tuple[Target, bool]] = Counter()  # and whether it was accepted

    async def record(
        self, transaction: Transaction, run: int, seen: Sequence[SourcedOffence]
    ) -> list[Counted]:
        counted, bans = await super().record(transaction, run, seen), self.outcome.bans
        for one in counted:
            for _, listing, rule, _ in one.bans:
                is_own = listing.target == one.target
                name = one.offence.name if is_own else ""
                record = bans.setdefault(listing.target, BanRecord("", name, None))
                if not (record.bans and one.offence.category == categories.OWN_LIST and is_own):
                    record.category = one.offence.category if is_own else rule
                record.expires, record.bans = listing.expires, record.bans + 1
        for (target, was_accepted), count in self._stopped.items():
            if target in bans:
                bans[target].refused += count * was_accepted
                bans[target].preempted += count * (not was_accepted)
        self._stopped.clear()
        return counted

    def of_interest(self, seen: Sequence[SourcedOffence]) -> list[SourcedOffence]:
        return list(seen)

    def may_count(self, observation: Observation) -> bool:
        return self.policy.profile.count_own or super().may_count(observation)

    async def prepare(self, batch: Batch, seen: Sequence[SourcedOffence]) -> None:
        await super().prepare(batch, seen)
        targets = {target for address in batch.places for target in batch.covering(address)}
        await ladders.extend_ledger(batch.transaction, batch.ledger, targets)

    def announce(self, batch: Batch) -> None:
        watch = batch.run.watch
        self.outcome.pauses += (p for p in (*watch.ended, *watch.pauses.values()) if p.id is None)

    def as_logged(self, batch: Batch, observation: Observation, time: int) -> Observation:
        category = observation.category
        # The snippets let logged-in users pass before they ask the list.
        if observation.authenticated or category in (categories.TAGGED, categories.LOGIN):
            return observation
        ledger = batch.ledger
        for target in batch.covering(batch.subjects[observation.client]):
            # A line of the same second belongs to the message that brought the ban.
            if ledger.is_listed(target, time) and ledger.listings[target].since < time:
                break
        else:
            return observation
        if category == categories.ACCEPTED:
            self.outcome.refused[observation.name, observation.client] += 1
        else:
            self.outcome.preempted += 1
        self._stopped[target, category == categories.ACCEPTED] += 1
        rule = "reject" if self.policy.profile.count_own else ""
        return observation._replace(category=categories.OWN_LIST, rule=rule)


def merge_logs(logs: Iterable[Iterator[Observation]]) -> Iterator[Observation]:
    """Logs in order of their first lines, as one. A line that two of them hold comes once.

    A log is opened only when its time is near, so that a year of rotated logs is not held at once.
    """
    waiting, heap = enumerate(logs), list[tuple[int, int, Observation, Iterator[Observation]]]()
    second = None
    times_read: dict[int, Counter[int]] = defaultdict(Counter)  # by digest and log, in one second

    def advance(number: int, log: Iterator[Observation]) -> bool:
        if observation := next(log, None):
            heapq.heappush(heap, (observation.time, number, observation, log))
        return observation is not None

    def open_next() -> int:
        return next((number for number, log in waiting if advance(number, log)), -1)

    newest = open_next()
    while heap:
        if heap[0][1] == newest:
            newest = open_next()
        time, number, observation, log = heapq.heappop(heap)
        advance(number, log)
        if time != second:
            second = time
            times_read.clear()
        counts = times_read[observation.digest]
        counts[number] += 1
        if all(count < counts[number] for other, count in counts.items() if other != number):
            yield observation
