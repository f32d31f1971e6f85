"""Stands between a secondary and its primary, to hold a transfer still in the middle."""

import asyncio
import threading
from contextlib import suppress

from tests.support.processes import free_port, wait_until


class Bottleneck:
    """Passes UDP on, and as many bytes of each TCP reply as are allowed."""

    def __init__(self, upstream, allowed):
        self.port, self._upstream, self._allowed = free_port(), upstream, allowed
        self._stalled, self._transports = False, []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self):
        self._thread.start()
        self._call(self._listen())
        return self

    def __exit__(self, *_):
        self.cut(then_allow=None)
        self._call(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def wait_until_stalled(self):
        wait_until(lambda: self._stalled, "a transfer to be under way", timeout=60)

    def cut(self, then_allow):
        """Breaks every connection. None allows the next ones everything."""

        async def cut():
            self._allowed, self._stalled = then_allow, False
            while self._transports:
                self._transports.pop().abort()

        self._call(cut())

    def _call(self, work):
        asyncio.run_coroutine_threadsafe(work, self._loop).result(30)

    async def _listen(self):
        here = "127.0.0.1", self.port
        self._tcp = await asyncio.start_server(self._connect, *here)
        self._udp, _ = await self._loop.create_datagram_endpoint(
            lambda: _Datagrams(("127.0.0.1", self._upstream)), here
        )

    async def _close(self):
        self._tcp.close()
        self._udp.close()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        await asyncio.gather(*others, return_exceptions=True)

    async def _connect(self, reader, writer):
        self._transports.append(writer.transport)
        with suppress(OSError):
            replies, requests = await asyncio.open_connection("127.0.0.1", self._upstream)
            self._transports.append(requests.transport)
            await asyncio.gather(self._copy(reader, requests), self._copy(replies, writer))
        if not self._stalled:
            writer.close()

    async def _copy(self, reader, writer):
        passed = 0
        while data := await reader.read(4096):
            passed += len(data)
            if self._allowed is not None and passed > self._allowed:
                self._stalled = True
                return
            writer.write(data)
        writer.close()


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, upstream):
        self._upstream, self._askers = upstream, {}

    def connection_made(self, transport):
        self._transport = transport

    def datagram_received(self, data, sender):
        if sender == self._upstream:
            self._transport.sendto(data, self._askers[data[:2]])
        else:
            self._askers[data[:2]] = sender
            self._transport.sendto(data, self._upstream)
