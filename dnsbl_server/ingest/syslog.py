"""Listens for syslog: one message a datagram, or over TCP with either framing of RFC 6587."""

import asyncio
import re
import socket
from collections.abc import Sequence
from contextlib import suppress

from dnsbl_server.config.ingest import SYSLOG
from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.ingest.source import Bell, Lines, Loss
from dnsbl_server.targets import Network, parse_address

MAX_MESSAGE_BYTES = 64 * 1024
MAX_WAITING_BYTES = 32 * 1024**2
MAX_CONNECTIONS = 256
_PAUSE_SECONDS = 0.04
_LENGTH = re.compile(rb"([1-9][0-9]{0,8}) ")
_LF_OR_NUL, _NUL = re.compile(rb"[\n\0]"), re.compile(rb"\0")


class SyslogSource(Bell):
    def __init__(self, endpoints: Sequence[Endpoint], senders: Sequence[Network]) -> None:
        super().__init__()
        self.name = SYSLOG
        self.problem = ""
        self._endpoints, self._senders = endpoints, senders
        self._datagram_sockets: list[socket.socket] = []
        self._servers: list[asyncio.Server] = []
        self._connections: set[asyncio.StreamWriter] = set()
        self._waiting: dict[str, list[bytes]] = {}
        self._waiting_bytes = 0
        self._losses: dict[str, Loss] = {}

    async def open(self, position: str | None, *, from_start: bool) -> Lines:
        for endpoint in self._endpoints[len(self._servers) :]:
            try:
                await self._listen(endpoint)
            except OSError as error:
                raise DnsblError(
                    f"cannot listen for syslog on {endpoint}: {error.strerror}"
                ) from None
        return Lines([], None)

    async def read(self) -> Lines:
        return self._take()

    async def drain(self) -> Lines:
        for server in self._servers:
            server.close()
        await asyncio.sleep(_PAUSE_SECONDS)
        for receiver in self._datagram_sockets:
            self._receive(receiver)
            asyncio.get_running_loop().remove_reader(receiver)
            receiver.close()
        for connection in self._connections:
            connection.close()
        self._servers, self._datagram_sockets = [], []
        await asyncio.sleep(_PAUSE_SECONDS)
        return self._take()

    async def _listen(self, endpoint: Endpoint) -> None:
        family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
        receiver = socket.socket(family, socket.SOCK_DGRAM)
        if family == socket.AF_INET6:
            receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, True)
        with suppress(OSError):
            receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * 1024**2)
        receiver.setblocking(False)
        receiver.bind(endpoint)
        self._datagram_sockets.append(receiver)
        asyncio.get_running_loop().add_reader(receiver, self._receive, receiver)
        self._servers.append(await asyncio.start_server(self._serve, *endpoint))

    def _receive(self, receiver: socket.socket) -> None:
        with suppress(OSError):
            for _ in range(10_000):
                message, peer = receiver.recvfrom(MAX_MESSAGE_BYTES)
                if not (origin := self._origin(peer[0])):
                    continue
                if self._waiting_bytes < MAX_WAITING_BYTES:
                    self._add(origin, [message])
                else:
                    self._lose("dropped", "dropping datagrams: the database is not keeping up")

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer, frames = writer.get_extra_info("peername"), Frames()
        try:
            if not (origin := peer and self._origin(peer[0])):
                return
            if len(self._connections) >= MAX_CONNECTIONS:
                raise ValueError(f"there are {MAX_CONNECTIONS} connections already")
            self._connections.add(writer)
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
            while block := await reader.read(MAX_MESSAGE_BYTES):
                self._add(origin, frames.split(block))
                if len(frames.unfinished) > MAX_MESSAGE_BYTES:
                    raise ValueError(f"a message is longer than {MAX_MESSAGE_BYTES:,} bytes")
                while self._waiting_bytes > MAX_WAITING_BYTES // 2:
                    await asyncio.sleep(_PAUSE_SECONDS)
            # If it was we who closed, the rest may be half a message.
            self._add(origin, frames.end(is_whole=not writer.is_closing()))
        except (OSError, ValueError) as error:
            if isinstance(error, ValueError) or frames.unfinished:
                self._lose("dropped", f"closing the connection from {peer[0]}: {error}")
        except asyncio.CancelledError:
            pass  # at exit; asyncio's streams would log it as an error
        finally:
            self._connections.discard(writer)
            writer.close()

    def _origin(self, host: str) -> str | None:
        address = parse_address(host.partition("%")[0])
        if any(network.contains(address) for network in self._senders):
            return f"{SYSLOG}:{address}"
        self._lose("sender", f"ignoring {address}, which is not in syslog_senders")
        return None

    def _add(self, origin: str, messages: list[bytes]) -> None:
        # A line end inside a message must not start a line of the sender's making.
        lines = [message.rstrip(b"\r\n\0").replace(b"\n", b" ") + b"\n" for message in messages]
        if lines:
            self._waiting.setdefault(origin, []).extend(lines)
            self._waiting_bytes += sum(len(line) + 64 for line in lines)
            self.wake()

    def _take(self) -> Lines:
        chunks = [(origin, b"".join(lines)) for origin, lines in self._waiting.items()]
        losses = list(self._losses.values())
        self._waiting, self._waiting_bytes, self._losses = {}, 0, {}
        return Lines(chunks, None, losses)

    def _lose(self, reason: str, detail: str) -> None:
        earlier = self._losses[reason].times if reason in self._losses else 0
        self._losses[reason] = Loss(reason, f"{SYSLOG}: {detail}", earlier + 1)


class Frames:
    """Splits one TCP stream. A message has its length before it, or ends with LF or NUL.

    Once a sender has ended a message with NUL alone, an LF is part of a message.
    """

    def __init__(self) -> None:
        self.unfinished = b""
        self._trailer = _LF_OR_NUL

    def split(self, block: bytes) -> list[bytes]:
        """The messages that this block completes."""
        data, messages, position = self.unfinished + block, [], 0
        while position < len(data):
            if counted := _LENGTH.match(data, position):
                start = counted.end()
                end = following = start + int(counted[1])
                if end > len(data):
                    break
            elif trailer := self._trailer.search(data, position):
                start, (end, following) = position, trailer.span()
                if trailer[0] == b"\0" and end > start:
                    self._trailer = _NUL
            else:
                break
            if data[start:end].strip():
                messages.append(data[start:end])
            position = following
        self.unfinished = data[position:]
        return messages

    def end(self, *, is_whole: bool) -> list[bytes]:
        """The last message, which the end of the stream completes if it has no trailer."""
        if not self.unfinished.strip():
            return []
        if not is_whole or _LENGTH.match(self.unfinished):
            raise ValueError("its last message was cut short")
        return [self.unfinished]
