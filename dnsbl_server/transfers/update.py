"""Carries out a DNS UPDATE in one transaction, through the gate that every manual change takes."""

import asyncio
import time
from collections.abc import Callable, Coroutine

from dns.rcode import REFUSED, Rcode

from dnsbl_server.admin import manual, rules
from dnsbl_server.config import Config
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.index.zone import Zone
from dnsbl_server.model import LOCAL, Author
from dnsbl_server.store import Transaction, listings, open_store
from dnsbl_server.transfers import update_rules, wire
from dnsbl_server.transfers.tsig import FUDGE_SECONDS
from dnsbl_server.transfers.update_rules import UpdateError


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
    named = {update_rules.target_of(zone, one.owner) for one in (*update.answer, *update.authority)}
    found = await listings.get(transaction, LOCAL, filter(None, named))
    current = {target: one for target, one in found.items() if one.is_active(transaction.now)}
    update_rules.check_prerequisites(zone, update.answer, current)
    listed, delisted = update_rules.changes_of(zone, update.authority, current)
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
