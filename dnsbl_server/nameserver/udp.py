"""DNS over UDP."""

import asyncio
import socket
from contextlib import aclosing, suppress
from functools import partial

from dnsbl_server.nameserver.answerer import Answerer
from dnsbl_server.nameserver.relay import Request
from dnsbl_server.nameserver.responder import Response
from dnsbl_server.native._engine import send
from dnsbl_server.targets import Network

MAX_RELAYED = 64
RELAY_SECONDS = 30


class UdpServer:
    def __init__(self, answerer: Answerer, sock: socket.socket) -> None:
        self._answerer, self._descriptor = answerer, sock.fileno()
        self._relayed = 0
        serve, budget, query_log = answerer.engine.serve, answerer.budget, answerer.query_log
        descriptor = self._descriptor

        def on_readable() -> None:
            for odd in serve(descriptor, budget.room):
                budget.submit(partial(self._answer_odd, *odd))
            if query_log.entries:
                query_log.flush()

        asyncio.get_running_loop().add_reader(descriptor, on_readable)

    def _answer_odd(self, packet: bytes, client: bytes, way_back: bytes) -> None:
        request = Request(packet, Network.unpack(client), tcp=False)
        response = self._answerer.answer_slowly(request)
        if not response.relay:
            if response.packet:
                send(self._descriptor, response.packet, way_back)
        elif self._relayed < MAX_RELAYED:
            self._relayed += 1
            self._answerer.spawn(self._relay(request, response, way_back))

    async def _relay(self, request: Request, local: Response, way_back: bytes) -> None:
        try:
            with suppress(OSError):
                replies = self._answerer.relayed(request, local)
                async with asyncio.timeout(RELAY_SECONDS), aclosing(replies):
                    async for packet in replies:
                        send(self._descriptor, packet, way_back)
        finally:
            self._relayed -= 1
