"""Carries out a DNS UPDATE (RFC 2136) on the listings.

A name stands for one listing in `local`: its A is the code and its TXT the reason. As in any
update, names are matched exactly, so a wider listing is no part of a narrower name. The whole
update is one transaction, and passes the same checks as a change made with the command.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import NamedTuple

from dns.rcode import FORMERR, NOTZONE, NXDOMAIN, NXRRSET, REFUSED, YXDOMAIN, YXRRSET, Rcode
from dns.rdataclass import ANY, IN, NONE
from dns.rdatatype import ANY as ANY_TYPE

from dnsbl_server.admin import manual, rules
from dnsbl_server.admin.manual import Request
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError, InvalidValueError
from dnsbl_server.index.protocol import SUBJECT
from dnsbl_server.index.zone import Zone
from dnsbl_server.model import DEFAULT_REASON, LOCAL, LOOPBACK, MAX_REASON_BYTES, Author, Listing
from dnsbl_server.names import relative_to, split_labels, to_text
from dnsbl_server.records import TXT, A, Record, txt_text
from dnsbl_server.reverse import address_text, blocks_of
from dnsbl_server.store import Transaction, listings, open_store
from dnsbl_server.targets import Network, Target
from dnsbl_server.transfers import wire
from dnsbl_server.transfers.tsig import FUDGE_SECONDS
from dnsbl_server.transfers.wire import WireRecord

_META_TYPES = range(128, 256)
Listings = Mapping[Target, Listing]  # the active ones


class UpdateError(DnsblError):
    def __init__(self, rcode: Rcode, problem: str) -> None:
        super().__init__(problem)
        self.rcode = rcode


class Changes(NamedTuple):
    listed: list[Request]
    delisted: list[Target]


async def apply(config: Config, zone: Zone, key_name: str, update: wire.Message) -> str:
    """Says what was done. Raises UpdateError or StoreError, and then nothing was."""
    author = Author(key_name, rules.UPDATE)
    try:
        async with open_store(config.database, create=False) as store, store.write() as transaction:
            return await _apply(transaction, config, zone, author, update)
    except (rules.RefusedError, InvalidValueError) as error:
        raise UpdateError(REFUSED, str(error)) from None


async def _apply(
    transaction: Transaction, config: Config, zone: Zone, author: Author, update: wire.Message
) -> str:
    named = {target_of(zone, one.owner) for one in (*update.answer, *update.authority)}
    found = await listings.get(transaction, LOCAL, filter(None, named))
    current = {target: one for target, one in found.items() if one.is_active(transaction.now)}
    check_prerequisites(zone, update.answer, current)
    listed, delisted = changes_of(zone, update.authority, current)
    outcomes = await manual.report(transaction, config, author, listed, replace=True)
    await manual.delist(transaction, config, author, delisted, "")
    for status, listing, _ in outcomes:
        if status == "allowed":
            raise UpdateError(REFUSED, f"{listing.target} is on the allowlist")
    waiting = [outcome for outcome in outcomes if outcome.status == "pending"]
    if not waiting:
        return f"{len(listed)} listed, {len(delisted)} delisted"
    if len(waiting) < len(listed) + len(delisted):  # it would be carried out in two parts
        target = waiting[0].listing.target
        raise UpdateError(REFUSED, f"{target} needs approval, so send the other changes apart")
    return f"{len(waiting)} not listed until `dnsbl approve {waiting[0].request}`"


class Repeats:
    """Gives a repeated update the first one's result, so that replaying one undoes no later one."""

    def __init__(self) -> None:
        self._seen: dict[bytes, tuple[float, asyncio.Task[Rcode]]] = {}

    async def once(self, mac: bytes, work: Callable[[], Coroutine[None, None, Rcode]]) -> Rcode:
        now = time.monotonic()
        while self._seen and self._seen[oldest := next(iter(self._seen))][0] < now:
            del self._seen[oldest]
        if mac not in self._seen:
            self._seen[mac] = now + 2 * FUDGE_SECONDS, asyncio.create_task(work())
        return await asyncio.shield(self._seen[mac][1])


def target_of(zone: Zone, owner: bytes) -> Network | None:
    """A wildcard that both families can spell, such as `*.0.0.2`, is the IPv4 one."""
    labels = split_labels(_relative(zone, owner))
    wildcard = labels[:1] == [b"*"]
    blocks = blocks_of(labels[1:] if wildcard else labels)
    return next((block for block in blocks if block.is_host != wildcard), None)


def check_prerequisites(zone: Zone, prerequisites: Sequence[WireRecord], current: Listings) -> None:
    """Section 3.2."""
    expected: dict[tuple[bytes, int], set[bytes]] = defaultdict(set)
    for owner, rclass, record in prerequisites:
        held, name, kind = _values_at(zone, owner, current), to_text(owner), record.type
        if record.ttl or rclass not in (IN, ANY, NONE) or bool(record.rdata) != (rclass == IN):
            raise UpdateError(FORMERR, f"a prerequisite for {name} is malformed")
        exists = bool(held) if kind == ANY_TYPE else kind in held
        if rclass == IN:
            expected[owner, kind].add(_value(zone, target_of(zone, owner), record))
        elif rclass == ANY and not exists:
            raise UpdateError(NXDOMAIN if kind == ANY_TYPE else NXRRSET, f"{name} is not there")
        elif rclass == NONE and exists:
            raise UpdateError(YXDOMAIN if kind == ANY_TYPE else YXRRSET, f"{name} is there")
    for (owner, kind), values in expected.items():
        if _values_at(zone, owner, current).get(kind) != values:
            raise UpdateError(NXRRSET, f"{to_text(owner)} has other records than those required")


def changes_of(zone: Zone, updates: Sequence[WireRecord], current: Listings) -> Changes:
    """Section 3.4: the net effect of the updates, in their order."""
    by_target: dict[Network, list[WireRecord]] = defaultdict(list)
    for entry in updates:
        _check_form(entry)
        target = target_of(zone, entry.owner)
        if target is None:
            raise UpdateError(REFUSED, f"{to_text(entry.owner)} is not an address or a wildcard")
        by_target[target].append(entry)
    changes = Changes([], [])
    for target, entries in by_target.items():
        old = current.get(target)
        before = Request(target, old.reason, old.expires, old.code, old.ttl) if old else None
        after = _updated(zone, target, before, entries)
        if after and after != before:
            changes.listed.append(after)
        elif before and not after:
            changes.delisted.append(target)
    return changes


def _updated(
    zone: Zone, target: Network, before: Request | None, entries: Sequence[WireRecord]
) -> Request | None:
    """A listing has one A and one TXT, so a record that is added replaces the one it had."""
    _, reason, expires, code, ttl = before or Request(target, "", None)
    added: dict[int, bytes] = {}
    for _, rclass, record in entries:
        value = _value(zone, target, record)
        if rclass == IN:
            if added.setdefault(record.type, value) != value:
                raise UpdateError(REFUSED, f"{target} can have only one A and one TXT")
            if record.type == A:
                code, ttl, expires = _code(value), record.ttl, None
            else:
                reason = _reason(value)
            continue
        if record.type in (A, ANY_TYPE) and (rclass == ANY or int.from_bytes(value) == code):
            code = None
            added.pop(A, None)
        if record.type in (TXT, ANY_TYPE) and (rclass == ANY or value == reason.encode()):
            reason = ""
            added.pop(TXT, None)
    if code is None and TXT in added:
        raise UpdateError(REFUSED, f"{target} is given a TXT but has no A")
    return None if code is None else Request(target, reason, expires, code, ttl)


def _check_form(entry: WireRecord) -> None:
    owner, rclass, (kind, ttl, data) = entry
    if rclass == ANY:
        sound = not ttl and not data and (kind == ANY_TYPE or kind not in _META_TYPES)
    else:
        sound = (
            bool(data)
            and kind not in _META_TYPES
            and (rclass == IN or (rclass == NONE and not ttl))
        )
    if not sound:
        raise UpdateError(FORMERR, f"an update of {to_text(owner)} is malformed")
    if rclass == IN and kind not in (A, TXT):
        raise UpdateError(REFUSED, f"{to_text(owner)}: only A and TXT records can be added")


def _code(data: bytes) -> int:
    address = Network.unpack(data)
    if not LOOPBACK.contains(address):
        raise UpdateError(REFUSED, f"{address} is not a return code: those are in 127.0.0.0/8")
    return address.first


def _reason(text: bytes) -> str:
    reason = text.decode(errors="surrogateescape")
    if len(text) > MAX_REASON_BYTES or not reason.isprintable():
        raise UpdateError(REFUSED, f"a TXT is up to {MAX_REASON_BYTES} bytes of printable UTF-8")
    return reason


def _value(zone: Zone, target: Network | None, record: Record) -> bytes:
    """What records are compared by. A TXT may be given as it is served, with the link."""
    if record.type != TXT:
        return record.rdata
    link = zone.link.replace(SUBJECT, address_text(target)) if target else b""
    return txt_text(record).removesuffix(link)


def _values_at(zone: Zone, owner: bytes, current: Listings) -> dict[int, set[bytes]]:
    target = target_of(zone, owner)
    if target and (listing := current.get(target)):
        return {A: {listing.code.to_bytes(4)}, TXT: {(listing.reason or DEFAULT_REASON).encode()}}
    values = defaultdict(set)
    for record in zone.nodes.by_name.get(_relative(zone, owner), ()):
        values[record.type].add(_value(zone, None, record))
    return values


def _relative(zone: Zone, owner: bytes) -> bytes:
    name = relative_to(owner, zone.origin)
    if name is None:
        raise UpdateError(NOTZONE, f"{to_text(owner)} is outside the zone")
    return name
