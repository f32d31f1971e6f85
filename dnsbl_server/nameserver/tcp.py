"""DNS over TCP (RFC 7766): pipelined queries are answered in order."""

import asyncio
import socket
import time
from contextlib import aclosing
from typing import cast

from dnsbl_server.nameserver.answerer import Answerer
from dnsbl_server.nameserver.relay import Request, framed
from dnsbl_server.nameserver.responder import Response
from dnsbl_server.targets import parse_address

# A transfer may be silent while it is prepared, or while the secondary digests what it has.
RELAY_IDLE_SECONDS = 120
BACKLOG = 1024
_MAX_UNREAD_BYTES = 128 * 1024
_SWEEP_SECONDS = 0.5


class TcpServer:
    def __init__(self, answerer: Answerer) -> None:
        self.answerer = answerer
        self.connections: set[_Connection] = set()
        self._admitted = asyncio.Event()

    async def serve(self, sockets: list[socket.socket]) -> None:
        loop = asyncio.get_running_loop()
        for sock in sockets:
            # Connections inherit it. asyncio sets it only on sockets that it made itself.
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await loop.create_server(lambda: _Connection(self), sock=sock, backlog=BACKLOG)
        try:
            while True:
                if not self.connections:
                    self._admitted.clear()
                    await self._admitted.wait()
                await asyncio.sleep(_SWEEP_SECONDS)
                idle, now = self.answerer.tracker.plan.config.server.tcp_idle, time.monotonic()
                for connection in list(self.connections):
                    limit = max(idle, RELAY_IDLE_SECONDS) if connection.relaying else idle
                    if now - connection.active_at > limit and not connection.is_queued:
                        connection.drop()
        finally:
            for connection in list(self.connections):
                connection.drop()

    def admit(self, connection: "_Connection") -> None:
        """At the cap the longest idle connection goes, so that idlers cannot lock others out."""
        self.connections.add(connection)
        self._admitted.set()
        if len(self.connections) > self.answerer.tracker.plan.config.server.tcp_connections:
            min(self.connections, key=lambda one: (bool(one.relaying), one.active_at)).drop()


class _Connection(asyncio.Protocol):
    def __init__(self, server: TcpServer) -> None:
        self._server, self._answerer = server, server.answerer
        self._unread = bytearray()
        self._waiting = False  # for the budget, the relay or the next turn of the loop
        self._finished = False  # the client has sent all that it will
        self._writable = asyncio.Event()
        self._writable.set()
        self.is_queued = False  # for the budget, which is no fault of the client's
        self.relaying: asyncio.Task[None] | None = None
        self.active_at = time.monotonic()  # only a whole message counts as activity

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if peer := transport.get_extra_info("peername"):
            self._client = parse_address(peer[0].partition("%")[0])
            self._server.admit(self)
        else:
            self.drop()

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.discard(self)
        if self.relaying:
            self.relaying.cancel()

    def drop(self) -> None:
        self._server.connections.discard(self)
        self._transport.abort()

    def data_received(self, data: bytes) -> None:
        self._unread += data
        if len(self._unread) > _MAX_UNREAD_BYTES:
            self._transport.pause_reading()
        self._advance()

    def eof_received(self) -> bool:
        self._finished = True
        self._advance()
        return True

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()
        asyncio.get_running_loop().call_soon(self._advance)

    def _advance(self) -> None:
        if self._waiting or not self._writable.is_set() or self._transport.is_closing():
            return
        taken, replies = self._answerer.engine.answer_stream(self._unread, self._client.packed)
        del self._unread[:taken]
        if replies:
            self._write(replies)
            if self._answerer.query_log.entries:
                self._answerer.query_log.flush()
        end = 2 + int.from_bytes(self._unread[:2])
        if len(self._unread) >= end:
            self._waiting = True
            if taken:
                asyncio.get_running_loop().call_soon(self._resume)
            else:
                self.is_queued = True
                self._answerer.budget.submit(lambda: self._answer_odd(end))
        elif self._finished:
            self._transport.close()
        elif not self._transport.is_closing():
            self._transport.resume_reading()

    def _resume(self) -> None:
        self._waiting = False
        self._advance()

    def _answer_odd(self, end: int) -> None:
        self.is_queued, self.active_at = False, time.monotonic()
        if self._transport.is_closing():
            return
        request = Request(bytes(self._unread[2:end]), self._client, tcp=True)
        del self._unread[:end]
        response = self._answerer.answer_slowly(request)
        if response.relay:
            self.relaying = self._answerer.spawn(self._relay(request, response))
            return
        if response.packet:
            self._write(framed(response.packet))
        self._resume()

    async def _relay(self, request: Request, local: Response) -> None:
        try:
            async with aclosing(self._answerer.relayed(request, local)) as replies:
                async for packet in replies:
                    # Waiting after the write would let an unread refusal pass for a transfer.
                    await self._writable.wait()
                    self._write(framed(packet))
                    await asyncio.sleep(0)  # buffered messages must not keep queries waiting
        except OSError:
            self.drop()  # the client must not take half a transfer for the whole
        self.relaying = None
        self._resume()

    def _write(self, data: bytes) -> None:
        self.active_at = time.monotonic()
        if not self._transport.is_closing():
            self._transport.write(data)
