"""Shows and decides what waits for an administrator."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dnsbl_server.admin import delisting, files, manual, networks, reporting, rules
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError, UsageError
from dnsbl_server.model import Author, Change, Listing
from dnsbl_server.store import Reader, Transaction, listings, open_store, pending
from dnsbl_server.store.pending import Decision, Pending
from dnsbl_server.targets import Network

# A request for more targets than this is summed up, not spelt out.
SHOWN = 20


class Waiting(NamedTuple):
    request: Pending
    items: list[Listing]


async def waiting(config: Config, number: int | None) -> list[Waiting]:
    """Every open request with its first few targets, or one request with all of them."""
    async with open_store(config.database) as store, store.read() as reader:
        if number is not None:
            request = await _open_request(reader, number)
            return [Waiting(request, await pending.items(reader, request, limit=request.size))]
        return [
            Waiting(request, await pending.items(reader, request, limit=SHOWN))
            for request in await pending.open_requests(reader)
        ]


async def approve(
    config: Config, author: Author, numbers: Sequence[int], reason: str, length: int | None = None
) -> list[str]:
    """Carries out all of the requests or none. Returns what to tell the administrator.

    `length` is that of the exception which a removal needs if something wider lists the address.
    """
    rules.check_administrator(config.accountability, author)
    messages = []
    async with open_store(config.database) as store:
        async with store.read() as reader:
            ases = await pending.ases(reader, numbers)
            addresses = await pending.to_remove(reader, numbers)
        found = await networks.look_up(config, store, ases)
        in_files = await files.look_up(config, store, addresses)
        async with store.write() as transaction:
            for number in numbers:
                request = await _open_request(transaction, number)
                if request.action == pending.REMOVAL:
                    (item,) = await pending.items(transaction, request)
                    assert isinstance(item.target, Network)
                    messages += await delisting.release(
                        transaction,
                        config,
                        author,
                        item.target,
                        reason or "removed on request",
                        in_files,
                        detail=f"request {number}",
                        length=length,
                    )
                    messages.append(f"request {number} came from {request.author.actor}")
                elif length:
                    raise UsageError(f"--for goes with removals; request {number} is for a listing")
                else:
                    messages += await _list(transaction, config, author, request, found)
                await pending.decide(transaction, number, Decision("approve", author, reason))
    return messages


async def reject(config: Config, author: Author, numbers: Sequence[int], reason: str) -> list[str]:
    rules.check(config.accountability, author, reason)
    messages = []
    async with open_store(config.database) as store, store.write() as transaction:
        for number in numbers:
            request = await _open_request(transaction, number)
            await pending.decide(transaction, number, Decision("reject", author, reason))
            messages.append(f"request {number}, from {request.author.actor}, is rejected")
    return messages


def expiry_if_approved(request: Pending, item: Listing, now: int) -> int | None:
    """A report runs for its length from the approval. An imported date stays what it is."""
    if item.expires is None or request.action == "import":
        return item.expires
    return item.expires - request.time + now


async def _open_request(reader: Reader, number: int) -> Pending:
    request = await pending.get(reader, number)
    if request is None:
        raise DnsblError(f"there is no request {number}; `dnsbl pending` shows those that wait")
    if made := await pending.decision(reader, number):
        verb = "approved" if made.action == "approve" else "rejected"
        raise DnsblError(f"request {number} was {verb} already, by {made.author.actor}")
    return request


async def _list(
    transaction: Transaction,
    config: Config,
    author: Author,
    request: Pending,
    found: networks.Found,
) -> list[str]:
    if author.actor == request.author.actor:
        raise rules.RefusedError(
            f"request {request.id} is {author.actor}'s own: another administrator must approve it"
        )
    now, detail = transaction.now, f"request {request.id}, approved by {author.actor}"
    counts, messages = Counter[str](), []
    async for batch in pending.all_items(transaction, request):
        wanted = [
            manual.Request(
                item.target,
                item.reason,
                expiry_if_approved(request, item, now),
                item.code,
                item.ttl,
            )
            for item in batch
        ]
        running = [one for one in wanted if one.expires is None or one.expires > now]
        outcomes = await manual.outcomes_of(
            transaction, request.author, running, replace=request.replaces
        )
        listed = [new for status, new, _ in outcomes if status == "listed"]
        await listings.apply(
            transaction, [Change(request.action, new, "", detail) for new in listed]
        )
        await networks.record(transaction, found, outcomes)
        counts.update(outcome.status for outcome in outcomes)
        counts["expired"] += len(wanted) - len(running)
        if request.size <= SHOWN:
            for outcome in outcomes:
                messages += (
                    await reporting.explain_outcome(transaction, config, outcome, found)
                ).messages
    tally = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    return [*messages, f"request {request.id} is approved: {tally}"]
