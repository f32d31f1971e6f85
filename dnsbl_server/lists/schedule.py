"""When a list may be fetched again. The state is on disk, so no restart or `check` hurries it.

A publisher that has answered, however badly, is not asked again sooner than `refresh`, and each
further failure doubles the pause. One that could not be reached has been put to no trouble, so the
first tries come sooner. `Retry-After` can only lengthen a pause.
"""

from dataclasses import dataclass, field

from dnsbl_server.backoff import Backoff
from dnsbl_server.errors import DnsblError
from dnsbl_server.times import DAY, HOUR, MINUTE, WEEK, format_instant

MAX_RETRY_AFTER = WEEK
_MOST_MISSED = 8  # refreshes, to which a pause may grow


class FetchError(DnsblError):
    def __init__(self, message: str, *, was_answered: bool, retry_after: float = 0) -> None:
        super().__init__(message)
        self.was_answered, self.retry_after = was_answered, retry_after


@dataclass
class FetchState:
    url: str = ""  # a digest of the list's source
    tried: float = 0
    confirmed: float = 0  # when the good version was last fetched, or found unchanged
    error: str = ""  # of the last try
    conditions: dict[str, str] = field(default_factory=dict)  # for the good version
    failures: int = 0  # tries since one last ended in a good version
    was_answered: bool = True  # the last try
    retry_after: float = 0  # seconds from `tried`
    # The newest download, while it waits to be judged or after it has been refused.
    received: float = 0
    new_conditions: dict[str, str] = field(default_factory=dict)
    judged_with: str = ""  # a digest of the settings that refused it
    # What expanding SPF records had to pass over, and which domains it could not refresh.
    remarks: list[str] = field(default_factory=list)
    shortfall: str = ""

    def pause(self, refresh: int, *, has_copy: bool) -> float:
        """Without a good copy the list's zones cannot answer, which is worth some haste."""
        if not self.failures:
            return refresh if has_copy else 0
        if self.was_answered:
            first = refresh if has_copy else min(refresh, HOUR)
            backoff = Backoff(first, max(refresh, min(_MOST_MISSED * refresh, DAY)))
        else:
            backoff = Backoff(5 * MINUTE if has_copy else MINUTE, refresh)
        return max(backoff.after(self.failures), min(self.retry_after, MAX_RETRY_AFTER))

    def is_due(self, refresh: int, now: float, *, has_copy: bool) -> bool:
        """Also after the clock has stepped back, or the wait could be any length."""
        return not -MINUTE <= now - self.tried < self.pause(refresh, has_copy=has_copy)

    def problem(self, refresh: int) -> str:
        """The last try's error, and when the next is."""
        if not self.error:
            return ""
        pause = self.pause(refresh, has_copy=bool(self.confirmed))
        return f"{self.error} (next try at {format_instant(int(self.tried + pause))})"
