"""[notifications]"""

import re
from dataclasses import dataclass
from typing import Annotated, Literal, get_args

from dnsbl_server.config.values import Duration, Nameserver, from_text
from dnsbl_server.text import quoted
from dnsbl_server.times import DAY, MINUTE

Event = Literal["removal", "approval", "network", "pause", "check", "digest"]
MAX_URLS = 16


def _read_url(value: object) -> str:
    """The error does not quote it, because it may hold a password."""
    if not (isinstance(value, str) and re.fullmatch(r"[A-Za-z0-9]+://[^\0\n]*", value)):
        raise ValueError('expected an Apprise URL in quotes, such as "mailto://localhost?to=..."')
    return value


def _parse_time_of_day(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])", text.strip())):
        raise ValueError(f'{quoted(text)} is not a time of day such as "08:00"')
    return int(match[1]), int(match[2])


@dataclass(frozen=True, kw_only=True)
class NotificationSettings:
    urls: tuple[Annotated[str, _read_url], ...] = ()
    command: tuple[str, ...] = ()  # the program and its arguments
    events: tuple[Event, ...] = get_args(Event)
    batch: Duration = MINUTE
    digest_at: Annotated[tuple[int, int], from_text(_parse_time_of_day)] = (8, 0)
    check_every: Duration = 15 * MINUTE
    resolvers: tuple[Nameserver, ...] = ()  # none is those of the system

    def __post_init__(self) -> None:
        if len(self.urls) > MAX_URLS:
            raise ValueError(f"urls has more than {MAX_URLS} entries")
        if self.command and not re.fullmatch(r"\S+|/.*/[^/\s]+", self.command[0]):
            raise ValueError(
                'command is not given to a shell: write each word apart, as ["/bin/prog", "-x"]'
            )
        if any("\0" in word for word in self.command):
            raise ValueError("command holds a NUL")
        for name in ("batch", "check_every"):
            if not 0 < getattr(self, name) <= DAY:
                raise ValueError(f"{name} must be from 1s to 1d")

    @property
    def is_on(self) -> bool:
        return bool(self.urls or self.command)
