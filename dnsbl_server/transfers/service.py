"""The transfer process of `dnsbl serve`."""

import asyncio
import logging
import socket
from collections.abc import Coroutine

import dns.tsig

from dnsbl_server.config import Config
from dnsbl_server.config.transfers import is_offered, keys_for_secondary
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.view import View
from dnsbl_server.nameserver.relay import serve_relay
from dnsbl_server.transfers.follower import Follower
from dnsbl_server.transfers.notifier import Notifier
from dnsbl_server.transfers.publisher import Publisher
from dnsbl_server.transfers.requests import Requests
from dnsbl_server.transfers.status import Status
from dnsbl_server.transfers.tsig import read_key

log = logging.getLogger(__name__)


async def run(view: View, relay: socket.socket) -> None:
    """Runs until cancelled. A change to the configuration takes a new process."""
    config = view.plan.config
    status, keys = Status(config), _read_keys(config)
    publishers = {z: Publisher(view, z, status) for z in config.zones if is_offered(config, z)}
    followers = {z: Follower(view, z, status) for z in view.plan.secondaries}
    work: list[Coroutine[None, None, None]] = [
        status.run(),
        serve_relay(relay, Requests(view, status, keys, publishers, followers).handle),
        *(follower.run() for follower in followers.values()),
    ]
    for zone, publisher in publishers.items():
        work.append(publisher.run())
        for peer in config.zones[zone].notify:
            usable = [keys[name] for name in keys_for_secondary(config, zone, peer) if name in keys]
            notifier = Notifier(zone, peer, usable, config.server.listen, status)
            publisher.on_version.append(notifier.announce)
            work.append(notifier.run())
    async with asyncio.TaskGroup() as group:
        for one in work:
            group.create_task(one)


def _read_keys(config: Config) -> dict[str, dns.tsig.Key]:
    keys = {}
    for name in config.keys:
        try:
            keys[name] = read_key(config, name)
        except DnsblError as error:
            log.error("the key %s is not in use: %s", name, error)
    return keys
