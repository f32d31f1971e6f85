"""Who a visitor is, and how much they may ask."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.targets import Network, parse_address

MAX_VISITORS = 100_000
_SUBSCRIBER_LENGTH = 48  # one IPv6 customer may hold that much


def visitor(peer: str, forwarded_for: str, proxies: Sequence[Network]) -> Network:
    """The last hop that is not one of our proxies. What stands before it may be made up."""
    address = parse_address(peer.partition("%")[0])
    hops = forwarded_for.split(",")
    while hops and any(proxy.contains(address) for proxy in proxies):
        try:
            address = parse_address(hops.pop())
        except InvalidValueError:
            break
    return address.widened(_SUBSCRIBER_LENGTH)


class _Window(NamedTuple):
    end: float
    taken: int


class RateLimit:
    """So many turns for each visitor in a period that starts with the first of them."""

    def __init__(self, period: int) -> None:
        self._period = period
        self._windows = OrderedDict[Network, _Window]()  # oldest first

    def take(self, who: Network, allowed: int, now: float) -> int:
        """Takes a turn and returns 0, or returns the seconds to wait for one."""
        windows = self._windows
        while windows and (len(windows) > MAX_VISITORS or next(iter(windows.values())).end <= now):
            windows.popitem(last=False)
        end, taken = windows.get(who, (now + self._period, 0))
        if taken >= allowed:
            return math.ceil(end - now)
        windows[who] = _Window(end, taken + 1)
        return 0

    def give_back(self, who: Network) -> None:
        if window := self._windows.get(who):
            self._windows[who] = window._replace(taken=window.taken - 1)
