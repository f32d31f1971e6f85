"""Applies routing knowledge that came late: an address moves to its real prefix and AS."""

from collections.abc import Mapping

from dnsbl_server.bans import ladders
from dnsbl_server.bans.replay import Replay, crowds_with
from dnsbl_server.escalation.ledger import ACTOR, Standing, prefix_of
from dnsbl_server.escalation.policy import Place, Policy
from dnsbl_server.model import Author
from dnsbl_server.routing.router import Router
from dnsbl_server.store import Transaction, infractions, standings
from dnsbl_server.store.allowlist import Allowlist
from dnsbl_server.store.purging import REROUTE
from dnsbl_server.targets import Network, Target

AUTHOR = Author(ACTOR, "routing")


async def move(
    transaction: Transaction,
    policy: Policy,
    router: Router,
    allowed: Allowlist,
    places: Mapping[Network, Place],
) -> None:
    """What the addresses counted against their old prefixes, they now count against the new."""
    old = await standings.get(transaction, places)
    places = {address: place for address, place in places.items() if address in old}
    strays: dict[Target, Standing] = {
        address: old[address] for address in places if old[address].length != places[address].length
    }
    await standings.put(
        transaction, {a: old[a]._replace(length=length, asn=n) for a, (length, n) in places.items()}
    )
    charges = await infractions.caused_by(transaction, strays)
    wrong = charges + await crowds_with(transaction, strays, lambda address, _: address in strays)
    await infractions.cancel(transaction, (entry.id for entry in wrong))
    replay = Replay(transaction, policy, AUTHOR, REROUTE, "its addresses are in another prefix")
    await replay.run(entry.infraction.target for entry in wrong)

    banned = {a: old[a] for a in places if a in strays and old[a].until}
    earliest = min((standing.since for standing in banned.values()), default=transaction.now)
    ledger = await ladders.open_ledger(
        transaction, transaction.now, policy, allowed, places, earliest
    )
    for address, (length, asn) in places.items():
        prefix = prefix_of(address, length)
        if prefix and (standing := ledger.standings.get(prefix)) and standing.asn != asn:
            ledger.standings[prefix] = standing._replace(asn=asn)
            ledger.changed.add(prefix)
    for *_, charge in charges:
        if charge.cause and (prefix := prefix_of(charge.cause, places[charge.cause].length)):
            ledger.charge(prefix, charge.cause, charge.time, charge.source)
    for address in sorted(banned, key=lambda address: banned[address].since):
        if prefix := prefix_of(address, places[address].length):
            ledger.check_crowd(prefix, address, banned[address].since, AUTHOR.source)
    await ladders.close_ledger(transaction, ledger)
    await ladders.note_systems(transaction, router, {place.asn or 0 for place in places.values()})
    await ladders.charge_systems(transaction, policy, router, allowed)
