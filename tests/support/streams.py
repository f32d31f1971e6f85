"""DNS over TCP, a byte at a time if need be."""

import socket

import dns.message

from dnsbl_server.nameserver.relay import framed
from tests.support.site import query_name


def connect(site):
    return socket.create_connection(("127.0.0.1", site.port), timeout=30)


def framed_query(address, **options):
    return framed(dns.message.make_query(query_name(address), "A", **options).to_wire())


def read_reply(sock):
    size = int.from_bytes(sock.recv(2, socket.MSG_WAITALL))
    data = b""
    while len(data) < size:
        data += (more := sock.recv(size - len(data)))
        assert more, "the connection ended inside a reply"
    return dns.message.from_wire(data)


def is_closed(sock):
    """Waits for the server to end the connection."""
    try:
        return sock.recv(1) == b""
    except ConnectionResetError:
        return True
