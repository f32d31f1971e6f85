"""Carries a message from a worker to the transfer process, and the replies back.

Workers share one end of a datagram socket pair and the transfer process has the other. For each
message a worker sends a fresh stream socket through it, so nothing else on the machine can connect.
"""

import asyncio
import json
import logging
import socket
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from typing import NamedTuple

from dnsbl_server.targets import Network

log = logging.getLogger(__name__)


class Request(NamedTuple):
    packet: bytes
    client: Network
    tcp: bool


Handler = Callable[[Request], AsyncGenerator[bytes, None]]


def framed(packet: bytes) -> bytes:
    return len(packet).to_bytes(2) + packet


async def forward(channel: socket.socket, request: Request) -> AsyncGenerator[bytes, None]:
    """The replies to a request. Raises OSError if the transfer process does not finish them."""
    ours, theirs = socket.socketpair()
    try:
        with theirs:
            note = json.dumps([request.client, request.tcp]).encode()
            socket.send_fds(channel, [note], [theirs.fileno()])
        reader, writer = await asyncio.open_connection(sock=ours)
    except BaseException:
        ours.close()
        raise
    try:
        writer.write(framed(request.packet))
        while packet := await _read_frame(reader):
            yield packet
    finally:
        writer.close()


async def serve_relay(channel: socket.socket, handler: Handler) -> None:
    """Answers forwarded requests until cancelled. A slow client slows only its own handler."""
    loop, running = asyncio.get_running_loop(), set[asyncio.Task[None]]()

    def accept() -> None:
        with suppress(BlockingIOError):
            note, descriptors, _, _ = socket.recv_fds(channel, 1024, 1)
            for descriptor in descriptors:
                task = loop.create_task(_answer(socket.socket(fileno=descriptor), note, handler))
                running.add(task)
                task.add_done_callback(running.discard)

    loop.add_reader(channel, accept)
    try:
        await loop.create_future()
    finally:
        loop.remove_reader(channel)
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)


async def _answer(connection: socket.socket, note: bytes, handler: Handler) -> None:
    client, tcp = json.loads(note)
    reader, writer = await asyncio.open_connection(sock=connection)
    try:
        request = Request(await _read_frame(reader), Network(*client), tcp)
        async with aclosing(handler(request)) as replies:
            async for packet in replies:
                if writer.is_closing():
                    return
                writer.write(framed(packet))
                await writer.drain()
        if not writer.is_closing():
            writer.write(framed(b""))  # tells a finished answer from a broken one
    except ConnectionError:
        pass  # the client went away
    except Exception:
        log.exception("a request from %s failed", Network(*client))
    finally:
        writer.close()


async def _read_frame(reader: asyncio.StreamReader) -> bytes:
    try:
        return await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
    except asyncio.IncompleteReadError:
        raise ConnectionResetError("the other process went away") from None
