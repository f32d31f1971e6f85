"""Asks a nameserver a question, as a client would."""

import asyncio
import socket
from contextlib import suppress

import dns.asyncquery
import dns.exception
import dns.message
import dns.rdatatype

from dnsbl_server.config.values import Endpoint

WAIT_SECONDS = 3.0
_UDP_TRIES = 6


async def ask(
    server: Endpoint, name: str, rdtype: str = "A", *, tcp: bool = False
) -> dns.message.Message | None:
    """The reply, or None. Every try over UDP leaves from one port, so it reaches one worker."""
    query = dns.message.make_query(name, rdtype)
    host, port = server.reachable
    try:
        if tcp:
            return await dns.asyncquery.tcp(query, host, WAIT_SECONDS, port)
        return await _ask_by_udp(query, host, port)
    except (OSError, EOFError, dns.exception.DNSException):
        return None


async def _ask_by_udp(query: dns.message.Message, host: str, port: int) -> dns.message.Message:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.connect((host, port))
        for _ in range(_UDP_TRIES):
            sock.send(query.to_wire())
            with suppress(TimeoutError):
                async with asyncio.timeout(WAIT_SECONDS / _UDP_TRIES):
                    packet = await asyncio.get_running_loop().sock_recv(sock, 65535)
                if query.is_response(reply := dns.message.from_wire(packet)):
                    return reply
    raise TimeoutError


def addresses(reply: dns.message.Message) -> list[str]:
    return [
        str(rdata) for rrset in reply.answer if rrset.rdtype == dns.rdatatype.A for rdata in rrset
    ]
