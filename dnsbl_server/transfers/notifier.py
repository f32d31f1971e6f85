"""Tells one secondary that a zone has a new serial, until it has heard (RFC 1996)."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress

import dns.rcode
import dns.tsig
from dns.flags import AA
from dns.opcode import NOTIFY, to_flags

from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.names import to_wire
from dnsbl_server.records import SOA
from dnsbl_server.store.published import Version
from dnsbl_server.transfers import client, wire
from dnsbl_server.transfers.status import Status

log = logging.getLogger(__name__)

REPLY_SECONDS = 2
RETRY_SECONDS = (1, 2, 4, 8, 15, 30, 60, 60, 60)  # then it is left to its refresh timer


class Notifier:
    def __init__(
        self,
        zone: str,
        peer: Endpoint,
        keys: Sequence[dns.tsig.Key],
        listen: tuple[Endpoint, ...],
        status: Status,
    ) -> None:
        """`keys` are those that the secondary may have. The one that it accepts is tried first."""
        self._zone, self._peer, self._listen, self._status = zone, peer, listen, status
        self._keys: list[dns.tsig.Key | None] = [*keys, None]
        self._version: Version | None = None
        self._news = asyncio.Event()

    def announce(self, version: Version) -> None:
        self._version = version
        self._news.set()

    async def run(self) -> None:
        logged = ""
        while True:
            await self._news.wait()
            for delay in RETRY_SECONDS:
                self._news.clear()
                problem = await self._notify()
                self._status.count(self._zone, "notify", "failed" if problem else "ok")
                if problem and problem != logged:
                    log.warning("zone %s: NOTIFY to %s failed: %s", self._zone, self._peer, problem)
                logged = problem
                if not problem:
                    break
                with suppress(TimeoutError):
                    async with asyncio.timeout(delay):
                        await self._news.wait()
                        break

    async def _notify(self) -> str:
        """Why the secondary has not taken it; empty if it has."""
        assert self._version
        problems, source = [], client.source_for(self._peer, self._listen)
        for key in list(self._keys):
            packet = wire.request(
                client.new_id(), to_flags(NOTIFY) | AA, to_wire(self._zone), SOA, self._version.soa
            )
            try:
                reply = await client.ask(self._peer, packet, key, REPLY_SECONDS, source)
            except client.UnreachableError as error:
                return str(error)
            except DnsblError as error:
                problems.append(str(error))
                continue
            if not reply.rcode:
                if key:  # so that no forged refusal can end the signing for good
                    self._keys.sort(key=lambda one: one is not key)
                return ""
            problems.append(f"it answers {dns.rcode.Rcode(reply.rcode).name}")
        return problems[0]
