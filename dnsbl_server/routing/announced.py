"""The networks that an AS stands for when it is listed or allowed."""

import asyncio
import time
from collections.abc import Sequence
from functools import lru_cache

from dnsbl_server.config import Config
from dnsbl_server.config.ingest import RoutingSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.policy import NEVER_CLIENTS, PRIVATE
from dnsbl_server.routing.router import Router, is_fresh
from dnsbl_server.routing.table import SEVERAL_ORIGINS, Route, RouteTable
from dnsbl_server.store import Store, routes
from dnsbl_server.targets import Asn, Network
from dnsbl_server.threads import in_background

PARALLEL_LOOKUPS = 8
MAX_REGISTERED_ROUTES = 20_000
# An AS with no more IPv4 space than this many /24s has every one of them looked up.
MAX_PROBED_BLOCKS = 2048


async def networks_of(config: Config, store: Store, asn: Asn) -> list[Network]:
    """What the AS announces, less more specific routes of others. Not inside a transaction."""
    router = _router(config.routing)
    await router.load_table()
    await learn_routes(router, store, asn.number)
    async with store.read() as reader:
        table = await router.around(reader, asn.number)
    if table and (networks := listable_networks(table, asn.number)):
        return networks
    if config.routing.online:
        raise DnsblError(f"{asn} announces nothing that could be confirmed")
    if config.routing.table:
        raise DnsblError(
            f"{config.routing.table} has no route of {asn}:"
            " use a newer table, or set online = true under [routing]"
        )
    raise DnsblError(
        f"nothing says what {asn} announces: under [routing] in {config.path},"
        ' set table = "FILE" or online = true'
    )


def listable_networks(table: RouteTable, asn: int) -> list[Network]:
    """Real tables hold leaked private routes, which must not be listed with the AS."""
    own = table.reached_through(asn)
    reserved = NEVER_CLIENTS + PRIVATE
    kept = [Route(n, asn) for n in own if not any(block.contains(n) for block in reserved)]
    holes = [Route(block, SEVERAL_ORIGINS) for block in reserved]
    return RouteTable.of(kept + holes).reached_through(asn)


async def learn_routes(router: Router, store: Store, asn: int, *, again: bool = False) -> None:
    """Asks online what the AS announces, unless the table or a recent answer says."""
    if not router.settings.online or asn in router.table.route_counts:
        return
    async with store.read() as reader:
        system = (await routes.systems(reader, [asn])).get(asn)
    if system and is_fresh(system.fetched, int(time.time())) and not again:
        return
    from dnsbl_server.routing import online  # slow to import

    registered = await in_background(online.registered_by, router.settings, asn)
    if len(registered) > MAX_REGISTERED_ROUTES:
        raise DnsblError(
            f"AS{asn} registers more than {MAX_REGISTERED_ROUTES:,} routes, too many to confirm"
            " one by one: set table under [routing]"
        )
    found = await _origins(router.settings, registered)
    own = RouteTable.of(route for route in found if route.asn == asn).reached_through(asn)
    own = [network for network in own if network.version == 4]
    if sum(network.size for network in own) <= MAX_PROBED_BLOCKS * 256:
        blocks = [Network(4, first, 24) for n in own for first in range(n.first, n.last, 256)]
        found |= await _origins(router.settings, sorted(set(blocks) - set(registered)))
    provider = await in_background(online.provider_of, router.settings, asn)
    async with store.write() as transaction:
        await routes.set_announcements(transaction, asn, found)
        await routes.note_systems(transaction, [routes.System(asn, provider)])


async def _origins(settings: RoutingSettings, networks: Sequence[Network]) -> set[Route]:
    """The route to the first host of each network. One failure fails them all."""
    from dnsbl_server.routing import online

    found = set()
    for start in range(0, len(networks), PARALLEL_LOOKUPS):
        hosts = [
            Network.host(network.version, min(network.first + 1, network.last))
            for network in networks[start : start + PARALLEL_LOOKUPS]
        ]
        answers = await asyncio.gather(
            *(in_background(online.origin_of, settings, host) for host in hosts)
        )
        found |= {route for route in answers if route}
    return found


@lru_cache(maxsize=1)
def _router(settings: RoutingSettings) -> Router:
    """A command that names many ASes reads the table once."""
    return Router(settings)
