"""The long-running children: which a configuration needs, and what each one does."""

import asyncio
import gc
import socket
from collections.abc import Coroutine
from functools import partial
from typing import NamedTuple

from dnsbl_server.config import Config, transfers
from dnsbl_server.index.tracker import ZoneTracker
from dnsbl_server.nameserver.answerer import Answerer
from dnsbl_server.nameserver.tcp import TcpServer
from dnsbl_server.nameserver.udp import UdpServer, WorkerLoop
from dnsbl_server.native._engine import XdpQueue
from dnsbl_server.service.context import Context, Main, NewLoop
from dnsbl_server.service.forking import Closable
from dnsbl_server.service.sockets import Sockets


class Role(NamedTuple):
    main: Main
    sockets: list[Closable]  # the only ones that it keeps open
    answers_queries: bool = False
    restarts_on_reload: bool = False
    keeps_serials: bool = False  # which only one server on a database may do
    new_loop: NewLoop | None = None


def roles_for(
    config: Config, sockets: Sockets, relay: tuple[socket.socket, socket.socket]
) -> dict[str, Role]:
    roles = {
        f"worker {number + 1}": Role(
            partial(_worker, number, udp, queues, sockets.tcp, relay[0]),
            [*udp, *queues, *sockets.tcp, relay[0]],
            answers_queries=True,
            new_loop=WorkerLoop,
        )
        for number, udp in enumerate(sockets.udp)
        for queues in [sockets.xdp_queues[number :: len(sockets.udp)]]
    }
    if sockets.metrics:
        roles["metrics"] = Role(partial(_metrics, sockets.metrics), [sockets.metrics])
    if transfers.is_needed(config):
        roles["transfers"] = Role(
            partial(_transfers, relay[1]), [relay[1]], restarts_on_reload=True, keeps_serials=True
        )
    if config.federation or config.directories:
        # Imported here, so that a missing python-ldap is an error at the start.
        from dnsbl_server.federation.service import run as federate

        async def federation(context: Context) -> None:
            context.ready()
            await federate(context.plan.config)

        roles["federation"] = Role(federation, [], restarts_on_reload=True, keeps_serials=True)
    return roles


async def _with_tracker(context: Context) -> tuple[ZoneTracker, asyncio.Task[None]]:
    tracker = ZoneTracker(context.plan)
    context.on_plan.append(tracker.adopt)
    following = asyncio.create_task(tracker.follow())
    settled = asyncio.create_task(tracker.settled.wait())
    gc.disable()  # loading makes many objects and no garbage
    await asyncio.wait([following, settled], return_when=asyncio.FIRST_COMPLETED)
    if following.done():
        following.result()
    gc.freeze()
    gc.enable()
    return tracker, following


async def _alongside(following: asyncio.Task[None], work: Coroutine[None, None, None]) -> None:
    """If either fails the process ends, and is replaced, rather than go on with stale lists."""
    tasks = [following, asyncio.create_task(work)]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _worker(
    number: int,
    udp: list[socket.socket],
    queues: list[XdpQueue],
    tcp: list[socket.socket],
    relay: socket.socket,
    context: Context,
) -> None:
    tracker, following = await _with_tracker(context)
    answerer = Answerer(tracker, context.counters.of_worker(number), context.counters.rows, relay)
    context.on_plan.append(lambda plan: answerer.reopen_log(plan.config.server.query_log))
    UdpServer(answerer, udp, queues)
    context.ready()
    await _alongside(following, TcpServer(answerer).serve(tcp))


async def _transfers(relay: socket.socket, context: Context) -> None:
    from dnsbl_server.transfers.service import run

    tracker, following = await _with_tracker(context)
    context.ready()
    await _alongside(following, run(tracker, relay))


async def _metrics(listener: socket.socket, context: Context) -> None:
    from dnsbl_server.service.metrics import run

    context.ready()
    await run(context, listener)
