"""Asks another nameserver, and verifies what it says."""

import asyncio
import os
import secrets
import socket
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

import dns.tsig
from dns.flags import QR, TC

from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.nameserver.message import MAX_TCP_BYTES
from dnsbl_server.nameserver.relay import framed
from dnsbl_server.targets import parse_address
from dnsbl_server.transfers import wire
from dnsbl_server.transfers.tsig import Signer, Verifier

_CONNECT_SECONDS = 5
_IDLE_SECONDS = 60


class UnreachableError(DnsblError):
    pass


def new_id() -> int:
    return secrets.randbelow(1 << 16)


def source_for(peer: Endpoint, listen: tuple[Endpoint, ...]) -> str | None:
    """A listening address to send from: a secondary heeds only those that it transfers from."""
    target = parse_address(peer.host)
    with suppress(OSError), socket.socket(_family(peer), socket.SOCK_DGRAM) as probe:
        probe.connect(peer)  # sends nothing
        natural = probe.getsockname()[0]
        hosts = [one.host for one in listen if parse_address(one.host).version == target.version]
        if not {natural, "0.0.0.0", "::"} & set(hosts):
            local = _is_loopback(peer.host)
            return next((host for host in hosts if _is_loopback(host) == local), None)
    return None


async def ask(
    peer: Endpoint,
    packet: bytes,
    key: dns.tsig.Key | None,
    timeout: float,
    source: str | None = None,
) -> wire.Message:
    """Over UDP, or over TCP if the reply does not fit."""
    loop, signer = asyncio.get_running_loop(), Signer(key)
    with _explained(), socket.socket(_family(peer), socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        if source:
            sock.bind((source, 0))
        sock.connect(peer)
        sock.send(signer.sign(packet, int(time.time())))
        async with asyncio.timeout(timeout):
            while (data := await loop.sock_recv(sock, MAX_TCP_BYTES))[:2] != packet[:2]:
                pass
    reply = _checked(data, packet, Verifier(signer))
    if reply.flags & TC:
        async with conversation(peer, packet, key) as replies:
            return await replies.next()
    return reply


class Replies:
    def __init__(self, reader: asyncio.StreamReader, request: bytes, verifier: Verifier) -> None:
        self._reader, self._request, self.verifier = reader, request, verifier

    async def next(self) -> wire.Message:
        async with asyncio.timeout(_IDLE_SECONDS):
            length = int.from_bytes(await self._reader.readexactly(2))
            return _checked(await self._reader.readexactly(length), self._request, self.verifier)


@asynccontextmanager
async def conversation(
    peer: Endpoint, packet: bytes, key: dns.tsig.Key | None
) -> AsyncIterator[Replies]:
    """Over TCP."""
    with _explained():
        async with asyncio.timeout(_CONNECT_SECONDS):
            reader, writer = await asyncio.open_connection(*peer)
        try:
            signer = Signer(key)
            writer.write(framed(signer.sign(packet, int(time.time()))))
            yield Replies(reader, packet, Verifier(signer))
        finally:
            writer.close()


def _checked(data: bytes, request: bytes, verifier: Verifier) -> wire.Message:
    reply = wire.parse(data)
    if data[:2] != request[:2] or not reply.flags & QR:
        raise wire.MalformedError("the reply is to another question")
    verifier.check(reply, int(time.time()))
    return reply


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise UnreachableError("no reply") from None
    except asyncio.IncompleteReadError:
        raise UnreachableError("the connection was closed early") from None
    except OSError as error:
        raise UnreachableError(os.strerror(error.errno) if error.errno else str(error)) from None


def _family(peer: Endpoint) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in peer.host else socket.AF_INET


def _is_loopback(host: str) -> bool:
    return host == "::1" or host.startswith("127.")
