"""Notices when one cause of rejections is a fault of ours, and no evidence against anyone.

A dead resolver, an empty user database or a third-party list that lists everyone all look the same
in the log: clients whose mail used to be accepted are rejected, and for one cause. The watch keeps
the last outcome of the last few clients, and of the last few good senders. Counting clients and
not minutes makes it as quick on a busy server as on a quiet one. Either sign starts a pause:

- half of the recent good senders were rejected for the cause;
- nearly all recent clients were, at most one had mail accepted, and that is unusual here.

A pause ends with the first accepted message that comes an hour after the last such sign, or
else a day after it. A log that shows no accepted mail, such as a filter's own, starts none.
"""

from collections import Counter
from dataclasses import dataclass

from dnsbl_server.targets import Network
from dnsbl_server.times import DAY, HOUR

WINDOW = 20  # clients
# So many good senders must be hit within so long. The second pair is for a quiet server.
GOOD_SENDERS_HIT = ((3, HOUR), (5, DAY))
NEARLY_ALL = 18
FEWEST_NETWORKS = 3  # a run of clients from one or two is a spammer's range
PAUSE_SECONDS, LONGEST_SILENCE = HOUR, DAY
# The usual outcomes are known after this many, and are halved at that many.
_FEWEST_USUAL, _MOST_USUAL = 5, 2000
_ACCEPTED = ""


@dataclass
class Pause:
    cause: str  # a category, and for a third-party list its zone
    since: int
    renewed: int
    detail: str
    ended: int | None = None
    id: int | None = None


class OutageWatch:
    """For one run of one log. `pauses` are those that are open, by cause."""

    def __init__(self) -> None:
        self.pauses: dict[str, Pause] = {}
        self.ended: list[Pause] = []
        self._clients: dict[Network, str] = {}  # oldest first, as is the next
        self._good: dict[Network, tuple[int, str]] = {}
        self._usual = Counter[str]()
        self._usual_total = 0
        self._shows_accepted_mail = False
        self.trouble_since = 0  # how far back the last sign reaches

    def accepted(self, address: Network, time: int, *, is_good: bool) -> None:
        self._note(address, _ACCEPTED, time, is_good)
        self._shows_accepted_mail = True
        if self.pauses:
            self._end_pauses(time, PAUSE_SECONDS)

    def rejected(self, address: Network, cause: str, time: int, *, is_good: bool) -> Pause | None:
        """The pause that this rejection starts, if it starts one."""
        self._note(address, cause, time, is_good)
        if self.pauses:
            self._end_pauses(time, LONGEST_SILENCE)
        self.trouble_since = time - HOUR
        sign = (is_good and self._good_senders_hit(cause, time)) or self._all_hit(cause)
        if not (sign and (self._shows_accepted_mail or cause in self.pauses)):
            return None
        if pause := self.pauses.get(cause):
            pause.renewed = max(pause.renewed, time)
            return None
        pause = self.pauses[cause] = Pause(cause, time, time, sign)
        return pause

    def _end_pauses(self, time: int, after: int) -> None:
        for pause in list(self.pauses.values()):
            if time >= pause.renewed + after:
                pause.ended = time
                self.ended.append(self.pauses.pop(pause.cause))

    def _note(self, address: Network, cause: str, time: int, is_good: bool) -> None:
        clients = self._clients
        leaving = clients.pop(address, None)
        clients[address] = cause
        if len(clients) > WINDOW:
            leaving = clients.pop(next(iter(clients)))
        # A long outage must not become the usual.
        if leaving is not None and leaving not in self.pauses:
            self._usual[leaving] += 1
            self._usual_total += 1
            if self._usual_total >= _MOST_USUAL:
                self._usual = +Counter({one: count // 2 for one, count in self._usual.items()})
                self._usual_total = self._usual.total()
        if is_good:
            self._good.pop(address, None)
            self._good[address] = time, cause
            if len(self._good) > WINDOW:
                del self._good[next(iter(self._good))]

    def _good_senders_hit(self, cause: str, time: int) -> str:
        for fewest, seconds in GOOD_SENDERS_HIT:
            recent = [one for when, one in self._good.values() if abs(time - when) <= seconds]
            hit = recent.count(cause)
            if hit >= fewest and 2 * hit >= len(recent):
                self.trouble_since = time - seconds
                return f"{hit} of the last {len(recent)} good senders were rejected for it"
        return ""

    def _all_hit(self, cause: str) -> str:
        outcomes = list(self._clients.values())
        # One client may have an exception, and so get through whatever is wrong.
        if outcomes.count(cause) < NEARLY_ALL or outcomes.count(_ACCEPTED) > 1:
            return ""
        total, usual = self._usual_total, self._usual
        if total < _FEWEST_USUAL or 2 * usual[cause] >= total or 20 * usual[_ACCEPTED] < total:
            return ""
        hit = [address for address, one in self._clients.items() if one == cause]
        if len({one.widened(24 if one.version == 4 else 48) for one in hit}) < FEWEST_NETWORKS:
            return ""
        return (
            f"{len(hit)} of the last {len(self._clients)} clients were rejected for it,"
            f" where {usual[cause] / total:.0%} is usual"
        )
