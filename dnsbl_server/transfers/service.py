"""The transfer process of `dnsbl serve`."""

import asyncio
import os
import socket
from collections.abc import Coroutine

from dnsbl_server.config.transfers import is_offered
from dnsbl_server.index.view import View
from dnsbl_server.nameserver.relay import serve_relay
from dnsbl_server.transfers.follower import Follower
from dnsbl_server.transfers.notifier import Notifier
from dnsbl_server.transfers.publisher import Publisher
from dnsbl_server.transfers.requests import Requests
from dnsbl_server.transfers.status import Status
from dnsbl_server.transfers.tsig import Keyring

_NICENESS = 10  # where they share a core, queries go before a transfer


async def run(view: View, relay: socket.socket) -> None:
    """Runs until cancelled. A change to the configuration takes a new process."""
    os.nice(_NICENESS)
    config = view.plan.config
    status, keys = Status(config), Keyring(config)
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
            notifier = Notifier(config, zone, peer, keys, status)
            publisher.on_version.append(notifier.announce)
            work.append(notifier.run())
    async with asyncio.TaskGroup() as group:
        for one in work:
            group.create_task(one)
