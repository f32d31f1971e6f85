"""Takes a ledger from the store and puts it back, and counts prefixes against their ASes."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from dnsbl_server.escalation.ledger import ACTOR, ASN, BAN, Infraction, Ledger, prefix_of
from dnsbl_server.escalation.policy import Place, Policy
from dnsbl_server.escalation.providers import PROVIDERS
from dnsbl_server.escalation.senders import Senders
from dnsbl_server.model import LOCAL, Change, Listing
from dnsbl_server.routing.announced import listable_networks
from dnsbl_server.routing.router import Router
from dnsbl_server.routing.table import RouteTable
from dnsbl_server.store import (
    Reader,
    Transaction,
    infractions,
    listings,
    names,
    routes,
    senders,
    standings,
)
from dnsbl_server.store.allowlist import Allowlist
from dnsbl_server.store.purging import PURGE, REROUTE
from dnsbl_server.store.standings import QueuedPrefix
from dnsbl_server.targets import Asn, Network, Target


async def open_ledger(
    reader: Reader,
    now: int,
    policy: Policy,
    allowed: Allowlist,
    places: Mapping[Network, Place],
    earliest: int,
    offences: Mapping[Network, int] | None = None,
) -> Ledger:
    """A ledger for infractions of these addresses, from the earliest time on.

    Told how many offences each address has, it leaves out the prefixes that they cannot affect.
    """
    members: dict[Network, list[Network]] = defaultdict(list)
    for address, place in places.items():
        if prefix := prefix_of(address, place.length):
            members[prefix].append(address)
    known = await standings.get(reader, places)
    ledger = Ledger(policy, now, known, {}, lambda address: bool(allowed.entry_for(address)))
    numbers, crowds = policy.numbers, ledger.crowds
    if numbers.prefixes and numbers.crowd_ban:
        for prefix, address, *ban in await standings.banned_inside(reader, members, earliest):
            crowds[prefix][address] = ban[0], ban[1]
    for prefix, addresses in members.items():
        if (
            offences is None
            or len(addresses) + len(crowds.get(prefix, ())) > policy.profile.crowd
            or any(ledger.may_reach_top(address, offences[address]) for address in addresses)
        ):
            ledger.prefixes.update(dict.fromkeys(addresses, prefix))
    if numbers.prefixes and policy.profile.neighbours:
        await _find_neighbours(reader, ledger, places, earliest)
    networks = {*ledger.prefixes.values(), *ledger.neighbourhoods.values()}
    known.update(await standings.get(reader, networks))
    ledger.listings.update(await _listings(reader, [*places, *networks]))
    ledger.senders = await open_senders(reader, now, policy, networks)
    return ledger


async def extend_ledger(reader: Reader, ledger: Ledger, targets: Iterable[Target]) -> None:
    """Adds those of the targets that have a listing."""
    found = await _listings(reader, {one for one in targets if one not in ledger.listings})
    ledger.listings.update(found)
    ledger.standings.update(await standings.get(reader, found.keys() - ledger.standings.keys()))


async def open_senders(
    reader: Reader, now: int, policy: Policy, networks: Collection[Network]
) -> Senders:
    """With the clients that could keep these networks from being banned."""
    trusted = {allowed.name for allowed in await names.active(reader, now)}
    if policy.profile.providers:
        trusted |= PROVIDERS
    known = Senders(trusted, counts_good_mail=policy.profile.good_senders)
    if policy.learns_senders or trusted or policy.profile.offences is not None:
        known.by_address.update(await senders.known_inside(reader, networks))
    return known


async def _find_neighbours(
    reader: Reader, ledger: Ledger, places: Mapping[Network, Place], earliest: int
) -> None:
    policy, members = ledger.policy, defaultdict(list)
    for address, place in places.items():
        if (network := policy.neighbourhood(address, place.length)).kind == "prefix":
            members[network].append(address)
    after = earliest - policy.numbers.neighbour_window
    for network, address, time, count in await standings.offenders_inside(reader, members, after):
        ledger.offenders[network][address] = time, count
    for network, addresses in members.items():
        if len({*addresses, *ledger.offenders.get(network, ())}) > 1:
            ledger.neighbourhoods.update(dict.fromkeys(addresses, network))


async def _listings(reader: Reader, targets: Iterable[Target]) -> dict[Target, Listing]:
    """A ban that a purge has shortened carries the purger's name, but is no person's listing."""
    found = await listings.get(reader, LOCAL, targets)
    named = [target for target, one in found.items() if one.actor != ACTOR and not one.removed]
    actors: dict[Target, dict[str, str]] = defaultdict(dict)  # who gave each reason
    last: dict[Target, str] = {}
    for row in await listings.history_of(reader, named):
        action, listing, *_ = row.change
        if listing.list == LOCAL:
            last[listing.target] = action
            if action not in (PURGE, REROUTE):
                actors[listing.target][listing.reason] = ACTOR if action == BAN else listing.actor
    for target, action in last.items():
        if action == PURGE and actors[target].get(found[target].reason, ACTOR) == ACTOR:
            found[target] = found[target]._replace(actor=ACTOR)
    return found


async def close_ledger(transaction: Transaction, ledger: Ledger) -> None:
    await infractions.add(transaction, ledger.infractions)
    await standings.put(transaction, {key: ledger.standings[key] for key in ledger.changed})
    await listings.apply(transaction, ledger.changes)
    await standings.queue_prefixes(transaction, ledger.topped_prefixes)
    known = ledger.senders
    await senders.put(transaction, {key: known.by_address[key] for key in known.changed})


async def note_systems(transaction: Transaction, router: Router, numbers: Iterable[int]) -> None:
    """Puts these ASes on record, with what the table says about them."""
    table = router.table
    await routes.note_systems(
        transaction,
        [routes.System(n, table.providers.get(n), table.route_counts.get(n)) for n in numbers if n],
    )


async def charge_systems(
    transaction: Transaction, policy: Policy, router: Router, allowed: Allowlist
) -> dict[Target, list[Change]]:
    """Counts prefixes that have reached the top. Those whose AS's routes are unknown wait.

    Returns the bans of ASes, by the prefix that brought them.
    """
    by_system: dict[int, list[QueuedPrefix]] = defaultdict(list)
    for queued in await standings.queued_prefixes(transaction):
        if queued.asn:
            by_system[queued.asn].append(queued)
    changes: dict[Target, list[Change]] = {}
    for number, queue in by_system.items():
        if table := await router.around(transaction, number):
            if not allowed.entry_for(Asn(number)):
                changes |= await _charge_system(transaction, policy, table, Asn(number), queue)
            await standings.dequeue_prefixes(transaction, (queued.prefix for queued in queue))
    return changes


async def _charge_system(
    transaction: Transaction,
    policy: Policy,
    table: RouteTable,
    asn: Asn,
    queue: list[QueuedPrefix],
) -> dict[Target, list[Change]]:
    waiting = {queued.prefix for queued in queue}
    prefixes = waiting.union(*map(policy.prefixes_in, table.announced_by(asn.number)))
    ledger = Ledger(
        policy,
        transaction.now,
        await standings.get(transaction, [asn, *prefixes]),
        await _listings(transaction, [asn, *prefixes]),
    )
    announced = table.announced_by(asn.number)
    known = await open_senders(transaction, transaction.now, policy, announced)
    bans: dict[Target, list[Change]] = {}
    for prefix, time, source, _ in queue:
        waiting.remove(prefix)
        family = [other for other in prefixes if other.version == prefix.version]
        permanent = sum(ledger.is_permanent(other, time) for other in set(family) - waiting)
        if policy.is_majority(permanent, len(family)) and not any(
            known.shield_in(route, time) for route in announced
        ):
            detail = f"{permanent} of {len(family)} IPv{prefix.version} prefixes"
            before = len(ledger.changes)
            ledger.record(Infraction(asn, time, ASN, source, detail, cause=prefix))
            bans[prefix] = ledger.changes[before:]
    if ledger.changes:
        networks = listable_networks(table, asn.number)
        await listings.set_as_networks(transaction, LOCAL, asn, networks)
    await close_ledger(transaction, ledger)
    return bans
