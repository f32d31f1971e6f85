"""What Debian's rbldnsd units rely on: sd_notify(3) from a chroot, and sd_listen_fds(3)."""

import logging
import os
import socket
from contextlib import suppress

from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.service.sockets import Sockets, bind_tcp, tune_udp

log = logging.getLogger(__name__)
_FIRST_DESCRIPTOR = 3


class Manager:
    """systemd, connected to at once because its socket cannot be reached after a chroot."""

    def __init__(self, address: str) -> None:
        self._channel = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        with suppress(OSError):
            self._channel.connect("\0" + address[1:] if address[0] == "@" else address)

    def ready(self) -> None:
        """Says so the first time."""
        with suppress(OSError):
            self._channel.send(b"READY=1")
        self._channel.close()


def inherited_sockets() -> Sockets | None:
    """Those that systemd has passed on."""
    count = os.environ.get("LISTEN_FDS", "")
    if os.environ.get("LISTEN_PID") != str(os.getpid()) or not count.isdecimal():
        return None
    descriptors = range(_FIRST_DESCRIPTOR, _FIRST_DESCRIPTOR + int(count))
    return adopt([socket.socket(fileno=descriptor) for descriptor in descriptors])


def adopt(bound: list[socket.socket]) -> Sockets:
    """Makes them ready to serve, and adds TCP at the addresses that have only UDP."""
    udp: dict[Endpoint, socket.socket] = {}
    tcp: dict[Endpoint, socket.socket] = {}
    for sock in bound:
        sock.setblocking(False)
        (udp if sock.type == socket.SOCK_DGRAM else tcp)[_endpoint(sock)] = sock
    if not udp:
        raise DnsblError("the socket unit needs a ListenDatagram=")
    for endpoint, sock in udp.items():
        tune_udp(sock, endpoint.host)
        try:
            tcp[endpoint] = tcp.get(endpoint) or bind_tcp(endpoint)
        except DnsblError as error:
            log.warning("%s; for TCP, add a ListenStream= to the socket unit", error)
    return Sockets(list(tcp.values()), [list(udp.values())], None)


def listening(sockets: Sockets) -> tuple[Endpoint, ...]:
    return tuple(map(_endpoint, sockets.udp[0]))


def _endpoint(sock: socket.socket) -> Endpoint:
    if sock.family not in (socket.AF_INET, socket.AF_INET6):
        raise DnsblError("the socket unit may listen only on IP addresses")
    host, port, *_ = sock.getsockname()
    # IPv4 clients would arrive as IPv6 addresses, and miss their ACL entries.
    if host == "::" and not sock.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY):
        raise DnsblError("the socket unit needs BindIPv6Only=ipv6-only")
    return Endpoint(host, port)
