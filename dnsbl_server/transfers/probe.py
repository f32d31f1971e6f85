"""Asks the secondaries and primaries in the configuration whether they have our serial."""

import asyncio
import sqlite3
from contextlib import closing
from typing import Literal, NamedTuple

from dns.flags import AA
from dns.rcode import Rcode
from dns.rdatatype import DNSKEY

from dnsbl_server.config import Config
from dnsbl_server.config.transfers import keys_for_secondary, primary_key
from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.names import to_text, to_wire
from dnsbl_server.records import SOA, TXT, A
from dnsbl_server.store import Store, open_store, published, zones
from dnsbl_server.transfers import client, wire
from dnsbl_server.transfers.tsig import read_key
from dnsbl_server.transfers.wire import is_after, serial_of
from dnsbl_server.zonegen.subzones import records_at

_REPLY_SECONDS = 2
_NAMES_COMPARED = 4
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
    missed = ""
    for delay in _GRACE_SECONDS:
        await asyncio.sleep(delay)
        ours = await _our_serial(store, peer.zone)
        if ours is None:
            return "we have no serial for the zone yet: see the log of `dnsbl serve`"
        try:
            theirs = await _their_serial(config, peer)
            if peer.role == "secondary" and await _ask(peer, b"", DNSKEY):
                # It signs the zone, so its serials are its own.
                if not (missed := await _first_missed(config, peer)):
                    return ""
                continue
        except sqlite3.Error as error:
            return f"it signs the zone, and our records cannot be read to compare ({error})"
        except DnsblError as error:
            return f"{error}: check that it runs, has the zone and can be reached"
        primary, secondary = (theirs, ours) if peer.role == "primary" else (ours, theirs)
        wanted = primary if wanted is None else wanted
        if not is_after(wanted, secondary) and not is_after(secondary, primary):
            return ""
    found = f"it has serial {theirs} and we have {ours}"
    found = f"it lacks our latest change, at {missed}" if missed else found
    return f"{found}: see both logs for a refused transfer"


async def _first_missed(config: Config, peer: Peer) -> str:
    """A name that our last version changed and the secondary has not; empty if there is none."""
    with closing(published.Snapshot(published.path_of(config.cache, peer.zone))) as snapshot:
        rows = snapshot.latest_changes(_NAMES_COMPARED)
    any_came = any(new for *_, new in rows)
    for tree, key, old, new in rows:
        if any_came and not new:
            continue  # a name that went may be answered as before, by a wildcard that came
        name, records = records_at(tree, key, new or old)
        ours = {(one.type, one.rdata) for one in records if one.type in (A, TXT)}
        theirs = await _ask(peer, name, A) | await _ask(peer, name, TXT)
        if (theirs != ours) if new else (ours and theirs == ours):
            return to_text(name + to_wire(peer.zone))
    return ""


async def _ask(peer: Peer, name: bytes, kind: int) -> set[tuple[int, bytes]]:
    """The type and data of each record at a name in the zone."""
    packet = wire.request(client.new_id(), 0, name + to_wire(peer.zone), kind)
    reply = await client.ask(peer.endpoint, packet, None, _REPLY_SECONDS)
    return {(kind, one.record.rdata) for one in reply.answer if one.record.type == kind}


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
