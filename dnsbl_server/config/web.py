"""[web]"""

from dataclasses import dataclass

from dnsbl_server.config.values import Cidr, Count, Domain, Endpoint, Listener, Positive
from dnsbl_server.model import LOOPBACK
from dnsbl_server.targets import Network


@dataclass(frozen=True, kw_only=True, repr=False)
class WebSettings:
    """The public lookup page."""

    listen: Listener = Endpoint("127.0.0.1", 8053)
    zones: tuple[Domain, ...] = ()  # none is all
    proxies: tuple[Cidr, ...] = (LOOPBACK, Network.host(6, 1))
    lookups_per_minute: Positive = 60
    removals_per_hour: Count = 5  # 0 takes the form away
    self_removal: bool = False

    def __post_init__(self) -> None:
        if self.self_removal and not self.removals_per_hour:
            raise ValueError("self_removal needs the form, which removals_per_hour = 0 takes away")
