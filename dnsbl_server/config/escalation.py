"""[escalation]"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

from dnsbl_server.config.values import Count, Duration, Positive, between
from dnsbl_server.times import DAY, HOUR, WEEK, parse_duration


def _duration_or(word: str) -> Callable[[object], int]:
    """The reader of a length of time that can be endless, which it gives as 0."""

    def read(value: object) -> int:
        if str(value).lower() == word:
            return 0
        if seconds := parse_duration(str(value)):
            return seconds
        raise ValueError(f'expected a duration of at least 1s, or "{word}"')

    return read


@dataclass(frozen=True, kw_only=True)
class EscalationSettings:
    address_bans: tuple[Duration, ...] = (HOUR, 6 * HOUR, 12 * HOUR)
    ipv6_address: Annotated[int, between(64, 128)] = 64

    prefixes: bool = True
    prefix_first: Positive = 3
    prefix_first_ban: Duration = DAY
    prefix_next_ban: Duration = WEEK
    prefix_permanent: Positive = 25
    crowd: Count = 5
    crowd_ban: Duration = DAY
    ipv4_widest: Annotated[int, between(8, 31)] = 16
    ipv6_widest: Annotated[int, between(16, 63)] = 32
    ipv4_unrouted: Annotated[int, between(8, 31)] = 24
    ipv6_unrouted: Annotated[int, between(16, 63)] = 48

    as_percent: Annotated[int, between(0, 100)] = 50
    as_bans: tuple[Duration, ...] = (WEEK, 30 * DAY)

    count_private: bool = False
    # None takes the profile's value.
    count_temporary: bool | None = None
    count_own: bool | None = None
    good_senders: bool | None = None
    spacing: Duration | None = None
    forget: Annotated[int, _duration_or("never")] | None = None
    permanent: Annotated[int, _duration_or("forever")] | None = None

    def __post_init__(self) -> None:
        if self.prefix_first > self.prefix_permanent:
            raise ValueError("prefix_first must not be more than prefix_permanent")
        if self.ipv4_unrouted < self.ipv4_widest or self.ipv6_unrouted < self.ipv6_widest:
            raise ValueError("an unrouted prefix must not be wider than the widest prefix")
