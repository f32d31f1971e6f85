"""What each client's mail has been like, and whether that spares it.

A mailing list or a forwarder passes on some spam, and a blocklist cannot refuse that without the
rest. So spam bans a client only when nearly all of its mail is spam. Other abuse, such as trying
to relay, is nothing that a forwarder passes on: there the client's mail has to be mostly good.
"""

import struct
from bisect import bisect_left
from collections.abc import Set
from dataclasses import dataclass
from itertools import starmap

from dnsbl_server.escalation.providers import domain_among
from dnsbl_server.targets import Network
from dnsbl_server.times import DAY

MEMORY = 90 * DAY  # a client that is silent this long is a stranger again
# Both counts are halved at this total, so that a server's past does not cover its hijacking.
MOST_MESSAGES = 200
GOOD_MESSAGES = 3  # the fewest that make a good sender
SPAM_FOR_FIRST_MESSAGE = 4  # what one accepted message excuses
SPAM_FOR_EACH_FURTHER = 9
MAX_RECENT = 20  # of each kind
MAX_SPANS = 8

INCIDENT, DEFERRED, MAILBOX, REFUSAL = range(4)
_RECENT = struct.Struct("!BIq")  # kind, checksum, until when it is remembered
_SPAN = struct.Struct("!4q")  # first and last time, the run, and a run that is reading it again


@dataclass(slots=True)
class Sender:
    good: int = 0  # accepted messages
    bad: int = 0  # offences, whether they counted or were spared
    convicted: bool = False  # its last offence was not excused by its good mail
    spans: bytes = b""  # the stretches of time in which runs have read its accepted mail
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
        """Counts a message, unless another run has read it already."""
        if self._was_read(time, run):
            return False
        self.good += 1
        self.convicted = self.convicted and self.good <= self.bad
        self._age()
        return True

    def take_back(self, time: int, run: int) -> bool:
        """A filter's verdict may be logged just before its message, and in another log."""
        spans = _SPAN.iter_unpack(self.spans)
        if any(again == run and first <= time <= last for first, last, _, again in spans):
            return False
        self.good = max(self.good - 1, -1)
        return True

    def _was_read(self, time: int, run: int) -> bool:
        """Messages are not kept, so a log that comes again is known by its times.

        An import repeats what the running ingester followed. Any run repeats another from the
        moment at which it meets that one's first message: so the logs of two mail servers may
        overlap, and both count. Two followed logs tell of one message in the same second.
        """
        spans, own = list(_SPAN.iter_unpack(self.spans)), None
        for index, (first, last, reader, again) in enumerate(spans):
            if reader == run:
                own = index
            elif first <= time <= last and (
                again == run or time == first or (reader >= 0 and (run < 0 or time == last))
            ):
                spans[index] = first, last, reader, run
                self.spans = b"".join(starmap(_SPAN.pack, spans))
                return True
        first, last, _, again = (time, time, run, 0) if own is None else spans.pop(own)
        spans.append((min(first, time), max(last, time), run, again))
        self.spans = b"".join(starmap(_SPAN.pack, spans[-MAX_SPANS:]))
        return False

    def offend(self) -> None:
        self.bad += 1
        self._age()

    def remember(self, kind: int, checksum: int, time: int, seconds: int) -> int:
        """Returns how many of that kind it now has, or 0 if it had this one already."""
        new = _RECENT.pack(kind, checksum, time + seconds)
        if not self.recent:
            self.recent = new
            return 1
        kept = [item for item in _RECENT.iter_unpack(self.recent) if item[2] > time]
        alike = [item for item in kept if item[0] == kind]
        if any(item[1] == checksum for item in alike):
            return 0
        if len(alike) >= MAX_RECENT:
            kept.remove(alike[0])
        self.recent = b"".join(starmap(_RECENT.pack, kept)) + new
        return len(alike) + 1

    def remembers(self, kind: int, checksum: int, time: int) -> bool:
        items = _RECENT.iter_unpack(self.recent)
        return any((kind, checksum) == (one, other) and end > time for one, other, end in items)

    def forget(self, kind: int) -> None:
        others = (item for item in _RECENT.iter_unpack(self.recent) if item[0] != kind)
        self.recent = b"".join(starmap(_RECENT.pack, others))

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

    @property
    def trusts_names(self) -> bool:
        return bool(self._trusted)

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
