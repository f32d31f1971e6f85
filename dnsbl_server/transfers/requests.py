"""Answers what the workers pass on: checks the signature, then the rights, then does the work."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing, closing
from dataclasses import dataclass, field

from dns.flags import AA
from dns.opcode import NOTIFY, QUERY, UPDATE
from dns.rcode import BADVERS, FORMERR, NOERROR, NOTAUTH, NOTIMP, REFUSED, SERVFAIL, Rcode
from dns.rdataclass import IN
from dns.rdatatype import AXFR, IXFR

from dnsbl_server.config.transfers import Right
from dnsbl_server.index.tracker import POLL_SECONDS, ZoneTracker
from dnsbl_server.model import LOCAL
from dnsbl_server.names import to_text, to_wire
from dnsbl_server.nameserver.message import HEADER_BYTES, MAX_UDP_BYTES, PLAIN_UDP_BYTES
from dnsbl_server.nameserver.relay import Request
from dnsbl_server.nameserver.responder import respond
from dnsbl_server.records import SOA
from dnsbl_server.store import StoreError
from dnsbl_server.store.published import Snapshot
from dnsbl_server.targets import Network, parse_address
from dnsbl_server.transfers import outgoing, tsig, update, wire
from dnsbl_server.transfers.primary import Primary
from dnsbl_server.transfers.secondary import Secondary
from dnsbl_server.transfers.status import Status
from dnsbl_server.transfers.wire import is_after, serial_of

log = logging.getLogger(__name__)

MAX_TRANSFERS = 32  # at one time
_FIRST_VERSION_SECONDS = 10
_NEXT_VERSION_SECONDS = 1


@dataclass
class _Call:
    """A request whose signature, if it has one, is good."""

    message: wire.Message
    client: Network
    tcp: bool
    kind: str
    name: str  # what the question names
    zone: str  # the same if it is a zone of ours, else empty
    key_name: str | None = None

    def __str__(self) -> str:
        key = "no key" if self.key_name is None else f"key {self.key_name}"
        return f"{self.kind.removesuffix('_in').upper()} of {self.name} from {self.client} ({key})"

    def reply(self, rcode: int, flags: int = 0) -> bytes:
        return wire.Response(self.message, rcode, flags).packet()


@dataclass
class Requests:
    tracker: ZoneTracker
    status: Status
    keys: tsig.Keyring
    primaries: Mapping[str, Primary]
    secondaries: Mapping[str, Secondary]
    _repeats: update.Repeats = field(default_factory=update.Repeats)
    _transfers: int = 0

    def __post_init__(self) -> None:
        self._config = self.tracker.plan.config
        self._zones = {to_wire(name): name for name in self._config.zones}

    async def handle(self, request: Request) -> AsyncGenerator[bytes, None]:
        now = int(time.time())
        try:
            call = self._read(request)
            message = call.message
            verdict = tsig.judge(message, self.keys.get, now) if message.signature else None
        except wire.MalformedError as error:
            self.status.refuse("", "query", f"refused {request.client}: {error}")
            head = request.packet[:4].ljust(HEADER_BYTES, b"\0")
            yield wire.Response(wire.parse(head), FORMERR).packet()
            return
        call.key_name = verdict and verdict.key_name
        if verdict and verdict.error:
            yield verdict.refusal(message, self._refuse(call, NOTAUTH, verdict.problem), now)
            return
        key, mac = (verdict.key, verdict.signature.mac) if verdict else (None, b"")
        signer, room = tsig.Signer(key, mac), PLAIN_UDP_BYTES
        if message.opt:
            room = min(max(room, message.opt.rclass), MAX_UDP_BYTES)
        async with aclosing(self._replies(call, mac)) as replies:
            async for reply in replies:
                signed = signer.sign(reply, now := int(time.time()))
                if not request.tcp and len(signed) > room:
                    signed = tsig.Signer(key, mac).sign(wire.truncated(message, reply), now)
                yield signed

    def _read(self, request: Request) -> _Call:
        message = wire.parse(request.packet)
        if message.question is None:
            return _Call(message, request.client, request.tcp, "query", "nothing", "")
        name, rclass, asked = message.question
        by_opcode: dict[int, str] = {UPDATE: "update", NOTIFY: "notify_in"}
        by_type: dict[int, str] = {AXFR: "axfr", IXFR: "ixfr"}
        kind = by_opcode.get(message.opcode) or by_type.get(asked.type, "query")
        if message.opcode in by_opcode and asked.type != SOA:
            raise wire.MalformedError("an UPDATE or NOTIFY must name the SOA of a zone")
        zone = self._zones.get(name, "") if rclass == IN else ""
        return _Call(message, request.client, request.tcp, kind, to_text(name), zone)

    async def _replies(self, call: _Call, mac: bytes) -> AsyncGenerator[bytes, None]:
        if call.message.opcode not in (QUERY, NOTIFY, UPDATE):
            yield call.reply(NOTIMP)
        elif call.message.edns_version:
            yield call.reply(BADVERS)
        elif call.kind == "query":
            if reply := self._query(call):
                yield reply
        elif not call.zone:
            yield self._refuse(call, NOTAUTH, "there is no such zone")
        elif call.kind == "notify_in":
            yield self._notify(call)
        elif problem := self._denial(call, "update" if call.kind == "update" else "transfer"):
            yield self._refuse(call, REFUSED, problem)
        elif call.kind == "update":
            yield call.reply(await self._repeats.once(mac, lambda: self._update(call)))
        else:
            async with aclosing(self._transfer(call, self.primaries[call.zone])) as replies:
                async for packet in replies:
                    yield packet

    def _denial(self, call: _Call, right: Right) -> str:
        """Why the caller may not do this; empty if it may."""
        zone, key = self._config.zones[call.zone], self._config.keys.get(call.key_name or "")
        if zone.primary:
            return f"this is a secondary; ask {zone.primary}"
        if right == "transfer" and any(one.contains(call.client) for one in zone.allow_transfer):
            return ""
        if key is None:
            return "it is not signed"
        if not key.grants(right, call.zone):
            return f"the key may not {right} this zone"
        if not key.admits(call.client):
            return "the key is not for this address"
        if right == "update" and LOCAL not in zone.lists:
            return f"updates change the list {LOCAL}, which this zone does not serve"
        return ""

    def _refuse(self, call: _Call, rcode: Rcode, problem: str) -> bytes:
        self.status.refuse(call.zone, call.kind, f"refused {call}: {problem}")
        return call.reply(rcode)

    def _query(self, call: _Call) -> bytes | None:
        """A secondary's check fails while the zone is stuck, so that its copy will expire."""
        message, primary = call.message, self.primaries.get(call.zone)
        checks_serial = message.question and message.question.record.type == SOA
        if primary and checks_serial and not self._denial(call, "transfer"):
            if primary.problem:
                return call.reply(SERVFAIL)
            if primary.version:
                return outgoing.soa_alone(message, primary.version)
        zone_table, now = self.tracker.zone_table, int(time.time())
        return respond(zone_table, message.unsigned, call.client, now, tcp=call.tcp).packet

    def _notify(self, call: _Call) -> bytes:
        secondary = self.secondaries.get(call.zone)
        if secondary is None:
            return self._refuse(call, NOTAUTH, "this is not a secondary of the zone")
        # It only starts a signed transfer, so from the primary it needs no signature.
        from_primary = call.client == parse_address(secondary.primary.host)
        if not (from_primary or (call.key_name and call.key_name == secondary.key_name)):
            return self._refuse(call, REFUSED, "it has neither the primary's address nor its key")
        secondary.notify()
        self.status.count(call.zone, call.kind, "ok")
        return call.reply(NOERROR, AA)

    async def _update(self, call: _Call) -> Rcode:
        assert call.key_name
        zone = self.tracker.zone_table.zones[to_wire(call.zone)]
        try:
            done = await update.apply(self._config, zone, call.key_name, call.message)
        except update.UpdateError as error:
            self._refuse(call, error.rcode, f"{error.rcode.name}, {error}")
            return error.rcode
        except StoreError as error:
            self._fail(call, str(error))
            return SERVFAIL
        log.info("%s: %s", call, done)
        self.status.count(call.zone, call.kind, "ok")
        await asyncio.sleep(3 * POLL_SECONDS)  # so that the client's next query sees the change
        return NOERROR

    async def _transfer(self, call: _Call, primary: Primary) -> AsyncGenerator[bytes, None]:
        held = [one.record for one in call.message.authority if one.record.type == SOA]
        if call.kind == "axfr" and not call.tcp:
            yield self._refuse(call, FORMERR, "a full transfer needs TCP")
            return
        if call.kind == "ixfr" and not (held and held[0].rdata):
            yield self._refuse(call, FORMERR, "it does not say which serial it has")
            return
        serial = serial_of(held[0]) if call.kind == "ixfr" else None
        if not primary.version:
            await primary.settle(_FIRST_VERSION_SECONDS)
        elif serial in (None, primary.version.serial):
            await primary.settle(_NEXT_VERSION_SECONDS)
        if primary.problem or not primary.version:
            yield self._fail(call, primary.problem or "the zone is still being prepared")
        elif serial is not None and not (call.tcp and is_after(primary.version.serial, serial)):
            yield outgoing.soa_alone(call.message, primary.version)
        elif self._transfers >= MAX_TRANSFERS:
            yield self._fail(call, f"{MAX_TRANSFERS} transfers are running")
        else:
            async with aclosing(self._stream(call, primary, serial)) as packets:
                async for packet in packets:
                    yield packet

    async def _stream(
        self, call: _Call, primary: Primary, serial: int | None
    ) -> AsyncGenerator[bytes, None]:
        self._transfers += 1
        size = 0
        try:
            with closing(Snapshot(primary.path)) as snapshot:
                new, old = snapshot.version(), None if serial is None else snapshot.version(serial)
                if new is None:
                    raise sqlite3.OperationalError("it is being made again")
                call.kind = "ixfr" if old else "axfr"
                async with aclosing(outgoing.messages(call.message, snapshot, new, old)) as packets:
                    async for packet in packets:
                        size += len(packet)
                        yield packet
        except sqlite3.Error as error:
            primary.suspect(error)
            yield self._fail(call, f"{primary.path}: {error}")
        except GeneratorExit:
            self._fail(call, "the connection was closed early")
            raise
        else:
            log.info("%s: serial %d, %d bytes", call, new.serial, size)
            self.status.count(call.zone, call.kind, "ok")
        finally:
            self._transfers -= 1

    def _fail(self, call: _Call, problem: str) -> bytes:
        log.warning("%s failed: %s", call, problem)
        self.status.count(call.zone, call.kind, "failed")
        return call.reply(SERVFAIL)
