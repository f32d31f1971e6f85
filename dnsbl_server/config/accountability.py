"""[accountability]"""

from dataclasses import dataclass
from typing import Annotated, Literal

from dnsbl_server.config.values import Duration, between
from dnsbl_server.targets import BITS, WIDEST_LISTING
from dnsbl_server.times import DAY


@dataclass(frozen=True, kw_only=True, repr=False)
class AccountabilitySettings:
    """Who may change the list by hand, and what one person may do alone."""

    administrators: tuple[str, ...] | None = None
    require_reason: bool = False
    second_approval: tuple[Literal["permanent", "wide"], ...] = ()
    # The most that one administrator may list alone.
    longest: Duration = 30 * DAY
    widest_ipv4: Annotated[int, between(WIDEST_LISTING[4], BITS[4])] = 24
    widest_ipv6: Annotated[int, between(WIDEST_LISTING[6], BITS[6])] = 48

    def __post_init__(self) -> None:
        if self.administrators is None:
            return
        if not self.administrators:
            raise ValueError("administrators names nobody; leave it out to admit every account")
        if self.second_approval and len(set(self.administrators)) < 2:
            raise ValueError("second_approval needs at least two administrators")
