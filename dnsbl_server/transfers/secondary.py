"""Keeps the copy of a secondary zone current, by NOTIFY and the SOA's timers (RFC 1034 4.3.5)."""

import asyncio
import logging
import struct
import time
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import dns.tsig
from dns.rcode import FORMERR, NOTIMP, Rcode
from dns.rdatatype import AXFR, IXFR

from dnsbl_server.config.transfers import primary_key
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.tracker import ZoneTracker
from dnsbl_server.names import to_wire
from dnsbl_server.records import SOA, Record
from dnsbl_server.store import Reader, Store, journal, open_store, zones
from dnsbl_server.transfers import client, wire
from dnsbl_server.transfers.incoming import Names, OutOfStepError, Transfer, TransferError
from dnsbl_server.transfers.status import Status
from dnsbl_server.transfers.tsig import read_key
from dnsbl_server.transfers.wire import serial_of
from dnsbl_server.zonegen.pacing import Pacer

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 60  # the longest, while there is no SOA to say
_GAP_SECONDS = 0.1  # between transfers, however many notifies come
_NAMES_PER_WRITE = 2000


class Secondary:
    def __init__(self, tracker: ZoneTracker, zone: str, status: Status) -> None:
        self._tracker, self._config = tracker, tracker.plan.config
        self._zone, self._status = zone, status
        primary = self._config.zones[zone].primary
        assert primary
        self.primary, self.key_name = primary, primary_key(self._config, zone)
        self._soa: Record | None = None
        self._notified = asyncio.Event()
        tracker.listeners.append(self._check_copy)

    def notify(self) -> None:
        self._notified.set()

    async def run(self) -> None:
        if self.key_name is None:
            log.warning("zone %s: there is no key, so its transfers are not signed", self._zone)
        backoff = 1
        while True:
            self._notified.clear()
            try:
                async with open_store(self._config.database, create=False) as store:
                    await self._refresh(store)
                self._status.set_problem(self._zone, "")
                assert self._soa
                backoff, delay = 1, _timers(self._soa).refresh
            except DnsblError as error:
                self._status.set_problem(self._zone, f"cannot follow {self.primary}: {error}")
                delay = min(backoff, _timers(self._soa).retry if self._soa else FIRST_RETRY_SECONDS)
                backoff = 2 * max(delay, 1)
            await asyncio.sleep(_GAP_SECONDS)
            with suppress(TimeoutError):
                async with asyncio.timeout(max(delay, 1)):
                    await self._notified.wait()

    def _check_copy(self, changes: journal.Changes | None) -> None:
        """A restore may have put back an older copy."""
        state = self._tracker.mirror.secondaries.get(self._zone)
        if changes is None and self._soa and not (state and self._soa in state.by_name[b""]):
            self.notify()

    async def _refresh(self, store: Store) -> None:
        async with store.read() as reader:
            self._soa = held = await self._stored_soa(reader)
            state = (await zones.states(reader)).get(self._zone)
        key = read_key(self._config, self.key_name) if self.key_name else None
        lapsed = state is None or state.expires is None or state.has_expired(time.time())
        try:
            await self._transfer(store, key, held, held)
        except OutOfStepError as error:
            log.warning("zone %s: asking for the whole zone: %s", self._zone, error)
            await self._transfer(store, key, held, None)
        except _BehindError:
            if not lapsed:
                raise
            await self._transfer(store, key, held, None)

    async def _transfer(
        self, store: Store, key: dns.tsig.Key | None, held: Record | None, since: Record | None
    ) -> None:
        try:
            transfer = await self._receive(key, since)
            assert transfer.soa
            if since and transfer.whole is None and not transfer.steps:
                if serial_of(transfer.soa) != serial_of(since):
                    raise _BehindError(
                        f"its serial, {serial_of(transfer.soa)}, is behind ours, {serial_of(since)}"
                    )
                await self._save(store, held, since, {})
                return
            async with store.read() as reader:
                names = await self._changed_names(reader, transfer)
            await self._save(store, held, transfer.soa, names)
        except DnsblError:
            self._status.count(self._zone, "ixfr_in" if since else "axfr_in", "failed")
            raise
        kind, serial = "IXFR" if transfer.steps else "AXFR", serial_of(transfer.soa)
        self._status.count(self._zone, f"{kind.lower()}_in", "ok")
        line = "zone %s: %s from %s: serial %d, %d names changed"
        log.info(line, self._zone, kind, self.primary, serial, len(names))

    async def _receive(self, key: dns.tsig.Key | None, since: Record | None) -> Transfer:
        """An IXFR from the current serial is answered with the SOA, so it is the check too."""
        origin, pacer = to_wire(self._zone), Pacer()
        transfer = Transfer(origin, since, self._config.transfers.max_names)
        packet = wire.request(client.new_id(), 0, origin, IXFR if since else AXFR, since, section=1)
        async with client.conversation(self.primary, packet, key) as replies:
            while not transfer.is_complete:
                reply = await replies.next()
                if reply.rcode or not reply.answer:
                    only_axfr = since and reply.rcode in (FORMERR, NOTIMP)
                    problem = f"it answers {Rcode(reply.rcode).name} without records"
                    raise (OutOfStepError if only_axfr else TransferError)(problem)
                transfer.take(reply.answer)
                await pacer.pause()
            replies.verifier.check_end()
        return transfer

    async def _changed_names(self, reader: Reader, transfer: Transfer) -> Names:
        if transfer.whole is None:
            touched = {name for name, _, _ in transfer.steps}
            return transfer.applied_to(await zones.records_at(reader, self._zone, touched))
        names, last, held = transfer.whole, b"", list[Record]()

        def compare() -> None:
            if names.setdefault(last, ()) == tuple(sorted(held)):
                del names[last]

        async for batch in zones.all_records(reader, self._zone):
            for name, record in batch:
                if name != last:
                    compare()
                    last, held = name, []
                held.append(record)
        compare()
        return names

    async def _save(self, store: Store, held: Record | None, soa: Record, names: Names) -> None:
        async with store.write() as transaction:
            if await self._stored_soa(transaction) != held:
                raise TransferError("the database was restored during the transfer")
            remaining = iter(names.items())
            while batch := dict(islice(remaining, _NAMES_PER_WRITE)):
                await zones.set_records(transaction, self._zone, batch)
            state = zones.ZoneState(serial_of(soa), transaction.now + _timers(soa).expire)
            await zones.set_state(transaction, self._zone, state)
        self._soa = soa

    async def _stored_soa(self, reader: Reader) -> Record | None:
        apex = (await zones.records_at(reader, self._zone, [b""]))[b""]
        return next((record for record in apex if record.type == SOA), None)


class _BehindError(TransferError):
    """Such a primary is believed only when our own copy has expired."""


class _Timers(NamedTuple):
    refresh: int
    retry: int
    expire: int


def _timers(soa: Record) -> _Timers:
    return _Timers(*struct.unpack("!3I", soa.rdata[-16:-4]))
