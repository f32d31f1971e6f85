"""What each client's mail has been like, and whether that spares it.

A mailing list or a forwarder passes on some spam, and a blocklist cannot refuse that without the
rest. So spam bans a client only when nearly all of its mail is spam. Other abuse, such as trying
to relay, is nothing that a forwarder passes on: there the client's mail has to be mostly good.
"""

import struct
from bisect import bisect_left
from collections.abc import Set
from dataclasses import dataclass

from dnsbl_server.escalation.providers import domain_among
from dnsbl_server.targets import Network
from dnsbl_server.times import DAY

MEMORY = 90 * DAY  # a client that is silent this long is a stranger again
# Both counts are halved at this total, so that a server's past does not cover its hijacking.
MOST_MESSAGES = 200
GOOD_MESSAGES = 3  # the fewest that make a good sender
SPAM_FOR_FIRST_MESSAGE = 4  # what one accepted message excuses
SPAM_FOR_EACH_FURTHER = 9
MAX_RECENT = 32

INCIDENT, MAILBOX, REFUSAL = range(3)
_RECENT = struct.Struct("!BIq")  # kind, checksum, until when it is remembered


@dataclass(slots=True)
class Sender:
    good: int = 0  # accepted messages
    bad: int = 0  # offences, whether they counted or were spared
    convicted: bool = False  # its last offence was not excused by its good mail
    first: int = 0  # the time of its oldest and newest accepted message
    latest: int = 0
    run: int = 0  # that read the last one
    seen: int = 0
    name: str = ""  # the last forward-confirmed one
    recent: bytes = b""  # its last incidents, unknown mailboxes and refusal by this list

    @property
    def is_good(self) -> bool:
        return self.good >= GOOD_MESSAGES and self.good > self.bad

    def excuses(self, *, forwardable: bool) -> bool:
        """Whether its good mail outweighs its offences."""
        if not (forwardable and self.good > 0):
            return self.good > self.bad
        return self.bad <= SPAM_FOR_FIRST_MESSAGE + SPAM_FOR_EACH_FURTHER * (self.good - 1)

    def accept(self, time: int, run: int) -> bool:
        """Counts a message, unless another run has read that stretch of time already."""
        if run != self.run and self.first <= time <= self.latest:
            return False
        if time > self.latest:
            self.latest = time
        if time < self.first or not self.first:
            self.first = time
        self.good, self.run = self.good + 1, run
        self.convicted = self.convicted and self.good <= self.bad
        self._age()
        return True

    def take_back(self, time: int, run: int) -> bool:
        """A filter's verdict may be logged just before its message, and in another log."""
        if run < 0 and run != self.run and self.first <= time <= self.latest:
            return False  # an import of what has been read already
        self.good = max(self.good - 1, -1)
        return True

    def offend(self) -> None:
        self.bad += 1
        self._age()

    def remember(self, kind: int, checksum: int, time: int, seconds: int) -> int:
        """Returns how many of that kind it now has, or 0 if it had this one already."""
        if not self.recent:
            self.recent = _RECENT.pack(kind, checksum, time + seconds)
            return 1
        kept = [item for item in _RECENT.iter_unpack(self.recent) if item[2] > time]
        others = [item for item in kept if item[:2] != (kind, checksum)]
        if len(others) < len(kept):
            return 0
        others.append((kind, checksum, time + seconds))
        self._keep(others)
        return sum(item[0] == kind for item in others)

    def remembers(self, kind: int, time: int) -> bool:
        return any(
            one == kind and until > time for one, _, until in _RECENT.iter_unpack(self.recent)
        )

    def forget(self, kind: int) -> None:
        self._keep([item for item in _RECENT.iter_unpack(self.recent) if item[0] != kind])

    def _keep(self, items: list[tuple[int, ...]]) -> None:
        self.recent = b"".join(_RECENT.pack(*item) for item in items[-MAX_RECENT:])

    def _age(self) -> None:
        if self.good + self.bad >= MOST_MESSAGES:
            self.good, self.bad = self.good // 2, self.bad // 2


class Senders:
    """The senders that one batch is about, and those in the networks that it could ban."""

    def __init__(self, trusted: Set[str], *, counts_good_mail: bool) -> None:
        self.by_address: dict[Network, Sender] = {}
        self.changed: set[Network] = set()
        self._trusted, self._counts_good_mail = trusted, counts_good_mail
        self._sorted: list[Network] = []

    def see(self, address: Network, time: int) -> Sender:
        """The client's record, to be changed."""
        sender = self.by_address.get(address)
        if sender is None or time - sender.seen > MEMORY:
            sender = self.by_address[address] = Sender()
        if time > sender.seen:
            sender.seen = time
        self.changed.add(address)
        return sender

    def trusted_domain(self, name: str) -> str:
        """The provider's or allowed domain that a host name is in, if any."""
        return name and domain_among(name, self._trusted)

    def shield_in(self, network: Network, time: int) -> Network | None:
        """A client whose good mail a ban on the network would refuse."""
        if len(self._sorted) != len(self.by_address):
            self._sorted += list(self.by_address)[len(self._sorted) :]
            self._sorted.sort()
        for position in range(bisect_left(self._sorted, network), len(self._sorted)):
            if not network.contains(address := self._sorted[position]):
                break
            sender = self.by_address[address]
            if time - sender.seen <= MEMORY and (
                (self._counts_good_mail and sender.good > 0 and not sender.convicted)
                or self.trusted_domain(sender.name)
            ):
                return address
        return None
