"""The transfer process of `dnsbl serve`."""

import asyncio
import os
import socket
from collections.abc import Coroutine

from dnsbl_server.config.transfers import is_offered
from dnsbl_server.index.tracker import ZoneTracker
from dnsbl_server.nameserver.relay import serve_relay
from dnsbl_server.transfers.notify import Notifier
from dnsbl_server.transfers.primary import Primary
from dnsbl_server.transfers.requests import Requests
from dnsbl_server.transfers.secondary import Secondary
from dnsbl_server.transfers.status import Status
from dnsbl_server.transfers.tsig import Keyring

_NICENESS = 10  # where they share a core, queries go before a transfer


async def run(tracker: ZoneTracker, relay: socket.socket) -> None:
    """Runs until cancelled. A change to the configuration takes a new process."""
    os.nice(_NICENESS)
    config = tracker.plan.config
    status, keys = Status(config), Keyring(config)
    primaries = {z: Primary(tracker, z, status) for z in config.zones if is_offered(config, z)}
    secondaries = {z: Secondary(tracker, z, status) for z in tracker.plan.secondaries}
    work: list[Coroutine[None, None, None]] = [
        status.run(),
        serve_relay(relay, Requests(tracker, status, keys, primaries, secondaries).handle),
        *(secondary.run() for secondary in secondaries.values()),
    ]
    for zone, primary in primaries.items():
        work.append(primary.run())
        for peer in config.zones[zone].notify:
            notifier = Notifier(config, zone, peer, keys, status)
            primary.on_version.append(notifier.announce)
            work.append(notifier.run())
    async with asyncio.TaskGroup() as group:
        for one in work:
            group.create_task(one)
