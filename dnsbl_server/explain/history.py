"""What is on record against an address, its prefix and its AS, and what would come next."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from dnsbl_server import categories
from dnsbl_server.bans import safeguards
from dnsbl_server.bans.ladders import open_ledger
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.ledger import FRESH, Infraction, Ledger, prefix_of
from dnsbl_server.escalation.policy import Place, Policy, policy_of
from dnsbl_server.escalation.wording import describe_ban
from dnsbl_server.model import LOCAL, Listing
from dnsbl_server.routing.router import Router
from dnsbl_server.routing.tablefile import read_table
from dnsbl_server.store import Reader, allowlist, bans, listings, rejections, routes, standings
from dnsbl_server.store.allowlist import Allowlist
from dnsbl_server.store.bans import Offenders
from dnsbl_server.store.listings import HistoryRow
from dnsbl_server.store.rejections import Rejection
from dnsbl_server.targets import Asn, Network, Target
from dnsbl_server.times import format_instant

SHOWN = 20  # of the newest infractions, and of the newest changes, of each target
SHOWN_UNCOUNTED = 10
ALLOWLISTED = "nothing, since it is allowlisted"
_BANNED = "nothing more, since it is banned already"


class Ladder(NamedTuple):
    """Where one target stands, and how it got there."""

    target: Target
    steps: int  # the infractions that stand against it now
    listing: Listing | None
    record: list[Rejection]  # the newest that count and the newest that do not, oldest first
    changes: list[HistoryRow]
    provider: str | None
    offenders: Offenders | None  # of a prefix or an AS


class History(NamedTuple):
    ladders: list[Ladder]  # the narrowest first
    is_routed: bool
    next_offence: str  # what it brings
    protection: str = ""  # why the safeguards would spare the address


async def history_of(reader: Reader, config: Config, target: Target, now: int) -> History:
    """An address has three ladders, a prefix its own and its AS's, and an AS its own alone."""
    policy = policy_of(config)
    if isinstance(target, Asn) or target.kind == "prefix":
        asn = (await standings.get(reader, [target])).get(target, FRESH).asn
        return History(await _ladders(reader, [target, asn and Asn(asn)], policy, now), True, "")
    address = policy.subject(target)
    place = await _place(reader, config, address, now)
    targets = [address, prefix_of(address, place.length), place.asn and Asn(place.asn)]
    block = policy.neighbourhood(address, place.length)
    if policy.profile.neighbours and block not in targets and await standings.get(reader, [block]):
        targets.insert(1, block)  # inside a wider prefix, it is banned for its offenders
    allowed, protection = await allowlist.load(reader, now), ""
    if allowed.entry_for(target) or (place.asn and allowed.entry_for(Asn(place.asn))):
        outlook = ALLOWLISTED
    elif policy.is_exempt(target):
        outlook = "nothing, since it is a private, reserved or translated address"
    else:
        outlook = await _outlook(reader, policy, allowed, address, place, now)
        if protection := await safeguards.protection(reader, policy, address, now):
            outlook = f"nothing if it is spared; otherwise {outlook}"
    ladders = await _ladders(reader, targets, policy, now)
    return History(ladders, place.asn is not None, outlook, protection)


async def _place(reader: Reader, config: Config, address: Network, now: int) -> Place:
    standing = (await standings.get(reader, [address])).get(address)
    if standing and standing.asn is not None:
        return standing.place
    try:
        table = read_table(path, around=address) if (path := config.routing.table) else None
    except DnsblError:
        table = None  # the answer matters more than the prefix
    found, _ = await Router(config.routing, table).find(reader, [address], now)
    if standing and standing.length and not found:
        return standing.place
    return policy_of(config).place(address.version, found.get(address))


async def _ladders(
    reader: Reader, wanted: Sequence[Target | int | None], policy: Policy, now: int
) -> list[Ladder]:
    targets = [target for target in wanted if isinstance(target, Network | Asn)]
    known, listed = await standings.get(reader, targets), await listings.get(reader, LOCAL, targets)
    events, found = await listings.history_of(reader, targets), []
    for target in targets:
        standing, forget = known.get(target, FRESH), policy.profile.forget
        numbers = [target.number] if isinstance(target, Asn) else []
        systems = await routes.systems(reader, numbers)
        record = await rejections.latest(reader, target, SHOWN, counted=True)
        is_address = target.kind == "address"
        if is_address:
            record += await rejections.latest(reader, target, SHOWN_UNCOUNTED, counted=False)
        found.append(
            Ladder(
                target,
                0 if forget and now - standing.latest >= forget else standing.infractions,
                listed.get(target),
                sorted(record, key=lambda one: one.time),
                [event for event in events if event.change.listing.target == target][-SHOWN:],
                next((system.provider for system in systems.values()), None),
                None if is_address else await bans.offenders_in(reader, target),
            )
        )
    return found


async def _outlook(
    reader: Reader, policy: Policy, allowed: Allowlist, address: Network, place: Place, now: int
) -> str:
    """Tries an offence of each category out, on ledgers that are never put back."""
    profile, brings = policy.profile, defaultdict[str, list[str]](list)
    untouched = await open_ledger(reader, now, policy, allowed, {address: place}, now)
    time = max(now, untouched.standings.get(address, FRESH).latest + profile.spacing)
    if not profile.count_while_banned and untouched.is_listed(address, time):
        if (end := untouched.listings[address].expires) is None:
            return _BANNED
        time = end
    for category in profile.offences or categories.ABUSE:
        ledger = await open_ledger(reader, time, policy, allowed, {address: place}, time)
        ledger.offend(address, Infraction(address, time, "reject", "", category=category), place)
        brings[_effects(ledger, address, category)].append(category)
    start = f"from {format_instant(time)} on, " if time > now else ""
    usual, *special = sorted(brings, key=lambda effects: -len(brings[effects]))
    return start + usual + "".join(f". For {', '.join(brings[one])}: {one}" for one in special)


def _effects(ledger: Ledger, address: Network, category: str) -> str:
    effects = [
        f"{detail} for {listing.target}"
        + (f", until {format_instant(listing.expires)}" if listing.expires else "")
        for _, listing, _, detail in ledger.changes
    ]
    if not effects:
        rung = ledger.policy.rung("address", ledger.standings[address].infractions, category)
        effects = [_BANNED if rung != 0 else describe_ban(ledger.policy, rung)]
    effects += [f"a count against {item.target}" for item in ledger.infractions if item.cause]
    return "; ".join(effects)
