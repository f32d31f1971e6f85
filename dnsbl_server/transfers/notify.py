"""Tells one secondary that a zone has a new serial, until it has heard (RFC 1996)."""

import asyncio
import logging
from contextlib import suppress

import dns.rcode
from dns.flags import AA
from dns.opcode import NOTIFY, to_flags

from dnsbl_server.config import Config
from dnsbl_server.config.transfers import keys_for_secondary
from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.names import to_wire
from dnsbl_server.records import SOA
from dnsbl_server.store.published import Version
from dnsbl_server.transfers import client, wire
from dnsbl_server.transfers.status import Status
from dnsbl_server.transfers.tsig import Keyring

log = logging.getLogger(__name__)

REPLY_SECONDS = 2
RETRY_SECONDS = (1, 2, 4, 8, 15, 30, 60, 60, 60)  # then it is left to its refresh timer


class Notifier:
    def __init__(
        self, config: Config, zone: str, peer: Endpoint, keys: Keyring, status: Status
    ) -> None:
        self._zone, self._peer, self._keys, self._status = zone, peer, keys, status
        self._listen = config.server.listen
        # The keys that it may have, with the one that it last accepted in front; then none.
        self._key_names = [*keys_for_secondary(config, zone, peer), ""]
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
        for name in list(self._key_names):
            key = self._keys.get(name)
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
                    self._key_names.sort(key=name.__ne__)
                return ""
            problems.append(f"it answers {dns.rcode.Rcode(reply.rcode).name}")
        return problems[0]
