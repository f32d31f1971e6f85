"""The listening sockets. The supervisor holds them, so a new worker finds its queue intact."""

import errno
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from dnsbl_server.config.server import ServerSettings
from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.nameserver.tcp import BACKLOG
from dnsbl_server.native._engine import XdpQueue
from dnsbl_server.service.forking import Closable

_BUFFER_BYTES = 4 * 1024 * 1024
# Numbers that Python's socket module does not name.
_IP_PKTINFO = {"linux": 8, "darwin": 26}.get(sys.platform)
_IPV6_RECVPKTINFO = getattr(socket, "IPV6_RECVPKTINFO", 61)
_SO_RCVBUFFORCE, _IP_MTU_DISCOVER, _IP_PMTUDISC_PROBE = 33, 10, 3
_ADVICE = {
    errno.EADDRINUSE: "another program listens there",
    errno.EACCES: "a port below 1024 needs root or CAP_NET_BIND_SERVICE",
    errno.EADDRNOTAVAIL: "that is not an address of this machine",
}


@dataclass
class Sockets:
    tcp: list[socket.socket]  # shared by all workers
    udp: list[list[socket.socket]]  # by worker
    metrics: socket.socket | None
    xdp_queues: list[XdpQueue] = field(default_factory=list)
    xdp_links: list[Closable] = field(default_factory=list)  # only the supervisor keeps these

    def all(self) -> list[Closable]:
        udp = [sock for own in self.udp for sock in own]
        return [*self.tcp, *udp, *filter(None, [self.metrics]), *self.xdp_queues, *self.xdp_links]


def bind_all(settings: ServerSettings) -> Sockets:
    # TCP first: it fails if another server has the port, where SO_REUSEPORT would share it.
    tcp = [bind_tcp(endpoint) for endpoint in settings.listen]
    udp = [
        [_bind_udp(endpoint, shared=settings.workers > 1) for endpoint in settings.listen]
        for _ in range(settings.workers)
    ]
    sockets = Sockets(tcp, udp, bind_tcp(settings.metrics) if settings.metrics else None)
    if settings.xdp:
        from dnsbl_server.service import xdp

        for attachment in xdp.attach_all(settings.xdp, settings.listen):
            sockets.xdp_links.append(attachment.link)
            sockets.xdp_queues += attachment.queues
    return sockets


@contextmanager
def _opened(endpoint: Endpoint, kind: int) -> Iterator[socket.socket]:
    try:
        sock = socket.socket(socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET, kind)
        if sock.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        sock.setblocking(False)
        yield sock
    except OSError as error:
        cause = _ADVICE.get(error.errno or 0, error.strerror)
        raise DnsblError(f"cannot listen on {endpoint}: {cause}") from None


def bind_tcp(endpoint: Endpoint) -> socket.socket:
    with _opened(endpoint, socket.SOCK_STREAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(endpoint)
        sock.listen(BACKLOG)
        return sock


def _bind_udp(endpoint: Endpoint, *, shared: bool) -> socket.socket:
    with _opened(endpoint, socket.SOCK_DGRAM) as sock:
        if shared:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        tune_udp(sock, endpoint.host)
        sock.bind(endpoint)
        return sock


def tune_udp(sock: socket.socket, host: str) -> None:
    if host == "::":
        sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVPKTINFO, 1)
    elif host == "0.0.0.0" and _IP_PKTINFO:
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
    if sys.platform == "linux":
        with suppress(PermissionError):
            sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
        # Never fragment, whatever an ICMP message claims (RFC 9715). The kernel then also
        # spares itself choosing a datagram id.
        if sock.family == socket.AF_INET:
            sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_PROBE)
