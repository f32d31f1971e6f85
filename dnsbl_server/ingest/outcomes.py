"""Joins what the parser made of each line with what the recorder then decided, for `--why`."""

from collections.abc import Iterable
from typing import NamedTuple

from dnsbl_server import categories
from dnsbl_server.bans import safeguards
from dnsbl_server.bans.recorder import Counted
from dnsbl_server.maillog.parser import Fate, Observation


class Outcome(NamedTuple):
    observation: Observation
    reason: str  # why it did not count; empty too for what is no rejection
    counted: Counted | None


class LineOutcome(NamedTuple):
    number: int
    fate: Fate
    outcomes: list[Outcome]


def is_unknown_reply(observation: Observation, reason: str) -> bool:
    """Whether a rejection was passed over only because no rule knows its reply."""
    return (
        observation.category == categories.UNKNOWN
        and reason in (safeguards.UNKNOWN_REPLY, observation.excuse)
        and bool(reason and observation.cause)
    )


class Outcomes:
    def __init__(self) -> None:
        self._reasons: dict[int, str] = {}  # by identity, since two lines may be the same

    def note(self, observation: Observation, reason: str) -> None:
        self._reasons[id(observation)] = reason

    def of_lines(
        self, fates: Iterable[Fate], first: int, counted: list[Counted]
    ) -> list[LineOutcome]:
        """For one batch. `counted` is in the order of the lines."""
        reasons, self._reasons, offences = self._reasons, {}, iter(counted)

        def outcome(observation: Observation) -> Outcome:
            reason = reasons.get(id(observation))
            if reason == "":
                offence = next(offences)
                return Outcome(offence.offence, "", offence)
            return Outcome(observation, reason or "", None)

        return [
            LineOutcome(number, fate, [outcome(one) for one in fate.observations])
            for number, fate in enumerate(fates, first)
        ]
