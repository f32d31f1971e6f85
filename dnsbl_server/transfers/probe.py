"""Asks the secondaries and primaries in the configuration whether they have our serial."""

import asyncio
from typing import Literal, NamedTuple

from dns.flags import AA
from dns.rcode import Rcode

from dnsbl_server.config import Config
from dnsbl_server.config.transfers import keys_for_secondary, primary_key
from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.names import to_wire
from dnsbl_server.records import SOA
from dnsbl_server.store import Store, open_store, zones
from dnsbl_server.transfers import client, wire
from dnsbl_server.transfers.tsig import read_key
from dnsbl_server.transfers.wire import is_after, serial_of

_REPLY_SECONDS = 2
_GRACE_SECONDS = (0, 0.5, 1, 1.5)  # a change may be on its way


class Peer(NamedTuple):
    zone: str
    role: Literal["secondary", "primary"]
    endpoint: Endpoint
    problem: str = ""  # empty if both sides are current


async def check_peers(config: Config) -> list[Peer]:
    peers = []
    for name, zone in config.zones.items():
        peers += [Peer(name, "secondary", endpoint) for endpoint in zone.notify]
        peers += [Peer(name, "primary", zone.primary)] if zone.primary else []
    if not peers:
        return []
    async with open_store(config.database, create=False) as store:
        problems = await asyncio.gather(*(_problem(config, store, peer) for peer in peers))
    return [peer._replace(problem=found) for peer, found in zip(peers, problems, strict=True)]


async def _problem(config: Config, store: Store, peer: Peer) -> str:
    wanted = None  # the primary's serial at the first look
    for delay in _GRACE_SECONDS:
        await asyncio.sleep(delay)
        ours = await _our_serial(store, peer.zone)
        if ours is None:
            return "we have no serial for the zone yet: see the log of `dnsbl serve`"
        try:
            theirs = await _their_serial(config, peer)
        except DnsblError as error:
            return f"{error}: check that it runs, has the zone and can be reached"
        primary, secondary = (theirs, ours) if peer.role == "primary" else (ours, theirs)
        wanted = primary if wanted is None else wanted
        if not is_after(wanted, secondary) and not is_after(secondary, primary):
            return ""
    return f"it has serial {theirs} and we have {ours}: see both logs for a refused transfer"


async def _our_serial(store: Store, zone: str) -> int | None:
    async with store.read() as reader:
        state = (await zones.states(reader)).get(zone)
    return state.serial if state else None


async def _their_serial(config: Config, peer: Peer) -> int:
    """Unsigned first, which needs no secret; a server that answers only to keys refuses that."""
    names = keys_for_secondary(config, peer.zone, peer.endpoint)
    if peer.role == "primary":
        names = list(filter(None, [primary_key(config, peer.zone)]))
    problems = []
    for name in (None, *names):
        packet = wire.request(client.new_id(), 0, to_wire(peer.zone), SOA)
        try:
            key = read_key(config, name) if name else None
            reply = await client.ask(peer.endpoint, packet, key, _REPLY_SECONDS)
        except client.UnreachableError:
            raise
        except DnsblError as error:
            problems.append(str(error))
            continue
        for _, _, record in reply.answer:
            if record.type == SOA and reply.flags & AA:
                return serial_of(record)
        problems.append(f"it answers {Rcode(reply.rcode).name} without the SOA")
    raise DnsblError(problems[0])
