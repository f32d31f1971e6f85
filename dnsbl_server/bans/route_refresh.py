"""Keeps routing knowledge current. The waiting is all done outside transactions."""

import asyncio
import time
from typing import NamedTuple

from dnsbl_server.bans import ladders, rerouting
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.policy import Policy, policy_of
from dnsbl_server.model import ALLOW, LOCAL
from dnsbl_server.routing.announced import PARALLEL_LOOKUPS, learn_routes, listable_networks
from dnsbl_server.routing.router import Router
from dnsbl_server.routing.table import Route
from dnsbl_server.store import (
    Store,
    StoreError,
    allowlist,
    bans,
    listings,
    open_store,
    routes,
    standings,
)
from dnsbl_server.targets import Asn, Network, key_range
from dnsbl_server.threads import in_background

ADDRESSES_AT_ONCE = 2000
_EVERY_KEY = (b"\1", b"\xff")


class Round(NamedTuple):
    answered: int
    moved: int
    problem: str  # why a lookup failed, if one did


async def place_addresses(
    store: Store,
    policy: Policy,
    router: Router,
    *,
    unrouted_only: bool = False,
    inside: Network | None = None,
) -> int:
    """Moves the addresses on record to where the known routes say. Returns how many moved."""
    low, high = key_range(inside) if inside else _EVERY_KEY
    moved = 0
    while True:
        async with store.read() as reader:
            page = await standings.addresses_between(
                reader, low, high, ADDRESSES_AT_ONCE, unrouted_only=unrouted_only
            )
            found, wanted = await router.find(reader, page, int(time.time()))
        if not page:
            return moved
        places = {address: policy.place(address.version, route) for address, route in found.items()}
        places = {a: place for a, place in places.items() if place != page[a].place}
        if places or wanted:
            async with store.write() as transaction:
                allowed = await allowlist.load(transaction, transaction.now)
                await rerouting.move(transaction, policy, router, allowed, places)
                await routes.want(transaction, wanted)
        low, moved = max(page).key, moved + len(places)


async def look_up_some(store: Store, policy: Policy, router: Router) -> Round:
    """Makes a few of the online lookups that are due, and applies the answers."""
    async with store.read() as reader:
        addresses = await routes.due(reader, int(time.time()), PARALLEL_LOOKUPS)
    if not (addresses and router.settings.online):
        return Round(0, 0, "")
    from dnsbl_server.routing import online  # slow to import

    async def ask(address: Network) -> Route | DnsblError | None:
        try:
            return await in_background(online.origin_of, router.settings, address)
        except online.LookupFailedError as error:
            return error

    results = dict(zip(addresses, await asyncio.gather(*map(ask, addresses)), strict=True))
    failures = {a: result for a, result in results.items() if isinstance(result, DnsblError)}
    answers = {a: result for a, result in results.items() if not isinstance(result, DnsblError)}
    async with store.write() as transaction:
        await routes.answered(transaction, answers)
        await routes.failed(transaction, failures)
    numbers = {route.asn for route in answers.values() if route and route.asn}
    moved = 0
    for address, route in answers.items():
        if route:
            moved += await place_addresses(store, policy, router, inside=routes.block_of(address))
    await _ask_names(store, router, numbers)
    return Round(len(answers), moved, str(next(iter(failures.values()), "")))


async def refresh_systems(
    store: Store, policy: Policy, router: Router, *, again: bool = False
) -> list[str]:
    """Brings the networks of listed and allowed ASes up to date. Returns what went wrong."""
    async with store.read() as reader:
        now = int(time.time())
        active = {name: await bans.active_systems(reader, name, now) for name in (LOCAL, ALLOW)}
        waiting = {
            Asn(queued.asn) for queued in await standings.queued_prefixes(reader) if queued.asn
        }
    problems = []
    for asn in sorted(waiting.union(*active.values())):
        try:
            await learn_routes(router, store, asn.number, again=again)
        except StoreError:
            raise
        except DnsblError as error:
            problems.append(str(error))
            continue
        async with store.read() as reader:
            table = await router.around(reader, asn.number)
        networks = await in_background(listable_networks, table, asn.number) if table else []
        # An AS that announces nothing now must stop listing what has gone to others. But one
        # empty answer from a registry is too little to go on, and an allowance does no harm.
        is_gone = bool(router.table) and not router.settings.online
        async with store.write() as transaction:
            for name, systems in active.items():
                if asn in systems and (networks or (is_gone and name == LOCAL)):
                    await listings.set_as_networks(transaction, name, asn, networks)
    if waiting:
        async with store.write() as transaction:
            allowed = await allowlist.load(transaction, transaction.now)
            await ladders.charge_systems(transaction, policy, router, allowed)
    return problems


async def name_systems(store: Store, router: Router, *, ask: bool = False) -> None:
    """Gives the ASes on record the table's names and route counts. `ask` looks up the rest."""
    async with store.write() as transaction:
        numbers = {*await routes.systems(transaction)}
        numbers |= {
            asn.number for asn in await bans.active_systems(transaction, LOCAL, transaction.now)
        }
        await ladders.note_systems(transaction, router, numbers)
    if ask and router.settings.online:
        await _ask_names(store, router, numbers)


async def _ask_names(store: Store, router: Router, numbers: set[int]) -> None:
    from dnsbl_server.routing import online

    async with store.read() as reader:
        known = await routes.systems(reader, numbers)
    unnamed = sorted(numbers - {system.asn for system in known.values() if system.provider})
    for start in range(0, len(unnamed), PARALLEL_LOOKUPS):
        part = unnamed[start : start + PARALLEL_LOOKUPS]
        names = await asyncio.gather(
            *(in_background(online.provider_of, router.settings, number) for number in part)
        )
        async with store.write() as transaction:
            await routes.note_systems(transaction, map(routes.System, part, names))
        if len(part) > 1 and not any(names):
            return  # the service is down


async def catch_up(store: Store, policy: Policy, router: Router) -> tuple[int, list[str]]:
    """Makes every lookup that is due, unless the service is down. Returns moves and problems."""
    moved, problems = 0, list[str]()
    while True:
        done = await look_up_some(store, policy, router)
        moved += done.moved
        if done.problem and not problems:
            problems.append(done.problem)
        if not done.answered:
            return moved, problems


async def refresh(config: Config) -> tuple[int, list[str]]:
    """Brings everything up to date at once. Returns how many addresses moved, and problems."""
    if not (config.routing.table or config.routing.online):
        raise DnsblError(
            f'there is no routing data: under [routing] in {config.path}, set table = "FILE"'
            " or online = true"
        )
    policy, router = policy_of(config), Router(config.routing)
    await router.load_table()
    async with open_store(config.database) as store:
        moved = await place_addresses(store, policy, router)
        async with store.write() as transaction:
            await routes.hurry(transaction)
        more, problems = await catch_up(store, policy, router)
        problems += await refresh_systems(store, policy, router, again=True)
        await name_systems(store, router, ask=not problems)
    return moved + more, problems
