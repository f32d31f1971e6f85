"""[escalation]"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

from dnsbl_server import categories
from dnsbl_server.config.values import Count, Duration, Positive, between, from_text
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


def _parse_category(text: str) -> str:
    if text not in categories.REJECTIONS:
        raise ValueError(f"{text!r} is not one of {', '.join(categories.REJECTIONS)}")
    return text


Category = Annotated[str, from_text(_parse_category)]
# Rejections that say nothing about the client.
_NEVER_OFFENCES = (categories.OUR_FAULT, categories.GREYLISTING, categories.IGNORED)


@dataclass(frozen=True, kw_only=True)
class EscalationSettings:
    strong_bans: tuple[Duration, ...] = (DAY, WEEK, 30 * DAY)
    ipv6_address: Annotated[int, between(64, 128)] = 64

    prefixes: bool = True
    prefix_first: Positive = 3
    prefix_first_ban: Duration = DAY
    prefix_next_ban: Duration = WEEK
    prefix_permanent: Positive = 25
    crowd_ban: Duration = DAY
    ipv4_widest: Annotated[int, between(8, 31)] = 16
    ipv6_widest: Annotated[int, between(16, 63)] = 32
    ipv4_unrouted: Annotated[int, between(8, 31)] = 24
    ipv6_unrouted: Annotated[int, between(16, 63)] = 48

    neighbour_window: Duration = 30 * DAY
    neighbour_bans: tuple[Duration, ...] = (DAY, 2 * WEEK, 30 * DAY)

    as_percent: Annotated[int, between(0, 100)] = 50
    as_bans: tuple[Duration, ...] = (WEEK, 30 * DAY)

    count_private: bool = False
    harvest: Annotated[int, between(2, 20)] = 6
    # A Postfix smtpd process remembers an answer for up to 100 connections, 100 seconds apart.
    grace: Duration = 3 * HOUR

    # None takes the profile's value.
    count_temporary: bool | None = None
    count_own: bool | None = None
    spacing: Duration | None = None
    forget: Annotated[int, _duration_or("never")] | None = None
    permanent: Annotated[int, _duration_or("forever")] | None = None
    address_bans: tuple[Duration, ...] | None = None
    crowd: Count | None = None
    offences: tuple[Category, ...] | None = None
    strong: tuple[Category, ...] | None = None
    count_while_banned: bool | None = None
    spam_factor: Count | None = None
    neighbours: Count | None = None
    good_senders: bool | None = None
    providers: bool | None = None
    spare_logins: bool | None = None
    pause: bool | None = None

    def __post_init__(self) -> None:
        if never := [one for one in self.offences or () if one in _NEVER_OFFENCES]:
            raise ValueError(f"offences: {never[0]} says nothing about the client")
        if self.neighbours == 1:
            raise ValueError("neighbours must be at least 2, or 0 to turn the rule off")
        if not (self.neighbour_bans and all(self.neighbour_bans)):
            raise ValueError("neighbour_bans needs bans of at least 1s")
        if self.prefix_first > self.prefix_permanent:
            raise ValueError("prefix_first must not be more than prefix_permanent")
        if self.ipv4_unrouted < self.ipv4_widest or self.ipv6_unrouted < self.ipv6_widest:
            raise ValueError("an unrouted prefix must not be wider than the widest prefix")
