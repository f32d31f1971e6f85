"""Turns a batch of offences into infractions and bans, inside the caller's transaction."""

import logging
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from dnsbl_server.bans import ladders, rerouting
from dnsbl_server.escalation.ledger import Infraction, Ledger
from dnsbl_server.escalation.policy import Place, Policy
from dnsbl_server.maillog.parser import Offence
from dnsbl_server.maillog.stamps import FUTURE_SLACK
from dnsbl_server.model import ALLOW, Change
from dnsbl_server.routing.router import Router
from dnsbl_server.store import Transaction, allowlist, duplicates, journal, routes
from dnsbl_server.store.allowlist import Allowlist
from dnsbl_server.targets import Asn, Network, Target

MAX_KEPT_CHARACTERS = 1000

log = logging.getLogger(__name__)

SourcedOffence = tuple[str, Offence]  # with the name of its source


class Counted(NamedTuple):
    source: str
    offence: Offence
    target: Network
    infractions: int
    bans: list[Change]


class Recorder:
    def __init__(self, policy: Policy, router: Router) -> None:
        self.policy = policy
        self.router = router
        self._allowed = Allowlist([])
        self._position: journal.Position | None = None

    async def record(
        self, transaction: Transaction, run: int, seen: Sequence[SourcedOffence]
    ) -> list[Counted]:
        """Returns the offences that counted."""
        if not seen:
            return []
        now, policy = transaction.now, self.policy
        allowed = await self._allowlist(transaction)
        subjects = {
            client: policy.subject(client)
            for client in {offence.client for _, offence in seen}
            if not policy.is_exempt(client) and not allowed.entry_for(client)
        }
        found, wanted = await self.router.find(transaction, set(subjects.values()), now)
        spared = {asn for _, asn in found.values() if allowed.entry_for(Asn(asn))}
        if spared:
            subjects = {
                c: s for c, s in subjects.items() if s not in found or found[s].asn not in spared
            }
        seen = [(source, offence) for source, offence in seen if offence.client in subjects]
        verdicts = await duplicates.are_new(
            transaction, run, [offence.digest for _, offence in seen]
        )
        seen = [item for item, is_new in zip(seen, verdicts, strict=True) if is_new]
        if not seen:
            return []

        addresses = Counter(subjects[offence.client] for _, offence in seen)
        unrouted = {version: policy.place(version, None) for version in (4, 6)}
        places = {
            a: policy.place(a.version, found[a]) if a in found else unrouted[a.version]
            for a in addresses
        }
        earliest = min(now, *(offence.time for _, offence in seen))
        ledger = await self._open_ledger(transaction, allowed, places, earliest, addresses)
        counted, toppers = await self._count(transaction, ledger, run, seen, subjects, places)
        await ladders.close_ledger(transaction, ledger)
        await ladders.note_systems(transaction, self.router, {asn for _, asn in found.values()})
        await routes.want(transaction, addresses.keys() & wanted)
        if ledger.topped_prefixes:
            bans = await ladders.charge_systems(transaction, policy, self.router, allowed)
            for prefix, changes in bans.items():
                if prefix in toppers:
                    toppers[prefix].bans.extend(changes)
                else:  # it had been waiting for its AS's routes
                    for change in changes:
                        log.info(
                            "%s: %s, because of %s", change.listing.target, change.detail, prefix
                        )
        return counted

    async def _allowlist(self, transaction: Transaction) -> Allowlist:
        now = transaction.now
        position, changes = await journal.changes_since(transaction, self._position, now)
        if changes is None or ALLOW in changes:
            self._allowed = await allowlist.load(transaction, now)
        self._position = position
        return self._allowed

    async def _open_ledger(
        self,
        transaction: Transaction,
        allowed: Allowlist,
        places: dict[Network, Place],
        earliest: int,
        offences: Counter[Network],
    ) -> Ledger:
        """First makes `places` and the store agree on where each address is."""
        open_ledger = partial(
            ladders.open_ledger,
            transaction,
            transaction.now,
            self.policy,
            allowed,
            places,
            earliest,
            offences,
        )
        ledger = await open_ledger()
        differing = {
            address: standing.place
            for address, place in places.items()
            if (standing := ledger.standings.get(address))
            and standing.length
            and standing.place != place
        }
        if not differing:
            return ledger
        moved = {a: places[a] for a in differing if places[a].asn is not None}
        places.update({a: place for a, place in differing.items() if a not in moved})
        if moved:
            await rerouting.move(transaction, self.policy, self.router, allowed, moved)
        return await open_ledger()

    async def _count(
        self,
        transaction: Transaction,
        ledger: Ledger,
        run: int,
        seen: Sequence[SourcedOffence],
        subjects: dict[Network, Network],
        places: dict[Network, Place],
    ) -> tuple[list[Counted], dict[Target, Counted]]:
        """The offences that counted, and the one that took each prefix to the top."""
        messages = {offence.message for _, offence in seen}
        told = await duplicates.times_counted(
            transaction, {one for m in messages if m is not None for one in (m, _in_other_log(m))}
        )
        counted, toppers, now = [], {}, transaction.now
        for source, offence in seen:
            client, logged, rule, line, digest, message = offence
            address, time = subjects[client], min(logged, now)
            counts = ledger.is_due(address, time)
            if counts and message is not None:
                # rspamd and the mail server both tell of a message; a trap may get it many times.
                earlier = told[_in_other_log(message), address.key]
                own = told[message, address.key]
                times = earlier + own if rule == "trap" else earlier
                if counts := all(abs(time - other) > FUTURE_SLACK for other in times):
                    own.append(time)
            infraction = Infraction(
                address, time, rule, source, line[:MAX_KEPT_CHARACTERS], int(counts), None,
                digest, run, message,
            )  # fmt: skip
            if not counts:
                ledger.infractions.append(infraction)
                continue
            before, tops = len(ledger.changes), len(ledger.topped_prefixes)
            ledger.offend(address, infraction, places[address])
            if ledger.is_forgiven(address, time):
                continue
            number = ledger.standings[address].infractions
            counted.append(Counted(source, offence, address, number, ledger.changes[before:]))
            for top in ledger.topped_prefixes[tops:]:
                toppers[top.target] = counted[-1]
        return counted, toppers


def _in_other_log(message: int) -> int:
    """The number that the same message has in rspamd's log, or in the mail server's."""
    return message ^ 1
