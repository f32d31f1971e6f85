"""DNS over UDP."""

import asyncio
import os
import socket
import struct
from contextlib import aclosing, suppress
from functools import partial

from dnsbl_server.nameserver.answerer import Answerer
from dnsbl_server.nameserver.budget import MAX_WAITING
from dnsbl_server.nameserver.relay import Request
from dnsbl_server.nameserver.responder import Response
from dnsbl_server.native._engine import send
from dnsbl_server.targets import Network

MAX_RELAYED = 64
RELAY_SECONDS = 30
ALONE_TURNS = 8
_ONE_MILLISECOND = struct.pack("@ll", 0, 1000)  # a struct timeval


class UdpServer:
    def __init__(self, answerer: Answerer, sock: socket.socket) -> None:
        self._answerer, self._descriptor = answerer, sock.fileno()
        self._relayed = 0
        self._streak = 0  # how often in a row this socket has been all that needed attention
        asyncio.get_running_loop().add_reader(self._descriptor, self._on_readable)
        # The engine says when it does not want to wait. This follows add_reader, which undoes it.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _ONE_MILLISECOND)
        os.set_blocking(self._descriptor, True)

    def _on_readable(self) -> None:
        answerer, budget = self._answerer, self._answerer.budget
        is_alone = (
            answerer.last_served is self
            and budget.room == MAX_WAITING
            and not answerer.tracker.is_updating
        )
        answerer.last_served, self._streak = self, self._streak + 1 if is_alone else 0
        for odd in answerer.engine.serve(self._descriptor, budget.room, self._streak > ALONE_TURNS):
            budget.submit(partial(self._answer_odd, *odd))
        if answerer.query_log.entries:
            answerer.query_log.flush()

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
