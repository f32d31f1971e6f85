"""DNS over UDP.

An event loop sleeps in its selector. A worker's selector hands that time to the C engine, which
answers queries until the loop has something else to do (native/engine/udp.c).
"""

import asyncio
import os
import selectors
import socket
from collections.abc import Callable
from contextlib import aclosing, suppress
from functools import partial

from dnsbl_server.nameserver.answerer import Answerer
from dnsbl_server.nameserver.relay import Request
from dnsbl_server.nameserver.responder import Response
from dnsbl_server.native._engine import XdpQueue, send
from dnsbl_server.targets import Network

MAX_RELAYED = 64
RELAY_SECONDS = 30

_Send = Callable[[bytes, bytes], None]  # takes a reply and its way back


class _Selector(selectors.DefaultSelector):
    # Is given the selector's own descriptor and the time-out, and returns when either is due.
    sleep: Callable[[int, float], None] | None = None

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if self.sleep:
            self.sleep(self.fileno(), -1 if timeout is None else max(timeout, 0))
        return super().select(0 if self.sleep else timeout)


class WorkerLoop(asyncio.SelectorEventLoop):
    """The event loop that a UdpServer needs. uvloop does not tell how long it means to sleep."""

    def __init__(self) -> None:
        self.selector = _Selector()
        super().__init__(self.selector)


class UdpServer:
    def __init__(
        self, answerer: Answerer, sockets: list[socket.socket], queues: list[XdpQueue]
    ) -> None:
        self._answerer, self._descriptors = answerer, tuple(sock.fileno() for sock in sockets)
        self._queues, self._relayed = tuple(queues), 0
        self._senders: dict[int, _Send] = {one: partial(send, one) for one in self._descriptors}
        self._senders.update({queue.fileno(): queue.send for queue in queues})
        for descriptor in self._descriptors:
            os.set_blocking(descriptor, True)  # the engine says when it does not want to wait
        loop = asyncio.get_running_loop()
        assert isinstance(loop, WorkerLoop)
        loop.selector.sleep = self._serve

    def _serve(self, loop: int, timeout: float) -> None:
        serve, budget = self._answerer.engine.serve, self._answerer.budget
        for descriptor, *odd in serve(self._descriptors, self._queues, loop, timeout, budget.room):
            budget.submit(partial(self._answer_odd, self._senders[descriptor], *odd))
        if self._answerer.query_log.entries:
            self._answerer.query_log.flush()

    def _answer_odd(self, reply: _Send, packet: bytes, client: bytes, way_back: bytes) -> None:
        request = Request(packet, Network.unpack(client), tcp=False)
        response = self._answerer.answer_slowly(request)
        if not response.relay:
            if response.packet:
                reply(response.packet, way_back)
        elif self._relayed < MAX_RELAYED:
            self._relayed += 1
            self._answerer.spawn(self._relay(request, response, reply, way_back))

    async def _relay(
        self, request: Request, local: Response, reply: _Send, way_back: bytes
    ) -> None:
        try:
            with suppress(OSError):
                replies = self._answerer.relayed(request, local)
                async with asyncio.timeout(RELAY_SECONDS), aclosing(replies):
                    async for packet in replies:
                        reply(packet, way_back)
        finally:
            self._relayed -= 1
