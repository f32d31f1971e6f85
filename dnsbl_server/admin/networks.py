"""Gives the listing of an AS the networks that it stands for."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dnsbl_server.admin.manual import Outcome
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.model import Listing
from dnsbl_server.store import Store, Transaction, listings
from dnsbl_server.targets import Asn, Network, Target


class Routes(NamedTuple):
    networks: list[Network]
    problem: str = ""  # why there are none


Found = Mapping[Asn, Routes]


async def look_up(config: Config, store: Store, targets: Iterable[Target]) -> Found:
    """What each AS among the targets announces. This can be slow: hold no transaction."""
    ases = [target for target in targets if isinstance(target, Asn)]
    if not ases:
        return {}
    from dnsbl_server.routing.announced import networks_of  # slow to import, and seldom needed

    found = {}
    for asn in dict.fromkeys(ases):
        try:
            found[asn] = Routes(await networks_of(config, store, asn))
        except DnsblError as error:
            found[asn] = Routes([], str(error))
    return found


async def record(transaction: Transaction, found: Found, outcomes: Iterable[Outcome]) -> None:
    for status, listing, *_ in outcomes:
        asn = listing.target
        if status not in ("listed", "kept") or not isinstance(asn, Asn) or asn not in found:
            continue
        # A failed lookup must not empty a running listing; a new one must not inherit old routes.
        if found[asn].networks or (status == "listed" and await _is_new(transaction, listing)):
            await listings.set_as_networks(transaction, listing.list, asn, found[asn].networks)


async def _is_new(transaction: Transaction, listing: Listing) -> bool:
    """Whether the change just made began the listing, rather than prolonged it."""
    events = await listings.history_of(transaction, [listing.target])
    states = [event.change.listing for event in events if event.change.listing.list == listing.list]
    return len(states) < 2 or not states[-2].is_active(transaction.now)
