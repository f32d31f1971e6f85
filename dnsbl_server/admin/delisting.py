"""`delist` and `allow --remove`: ends what was meant, and says what still stands."""

from collections.abc import Sequence
from typing import NamedTuple

from dnsbl_server.admin import files, manual
from dnsbl_server.admin.reporting import Result
from dnsbl_server.admin.rules import RefusedError
from dnsbl_server.config import Config
from dnsbl_server.config.federation import directory_list, site_list
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.model import ALLOW, CODES, LOCAL, Author, Change, Listing
from dnsbl_server.store import Transaction, allowlist, listings, open_store, pending
from dnsbl_server.targets import Network, Target
from dnsbl_server.times import term


class _Words(NamedTuple):
    state: str
    ended: str
    command: str


_WORDS = {
    LOCAL: _Words("listed", "delisted", "dnsbl delist"),
    ALLOW: _Words("allowed", "removed", "dnsbl allow --remove"),
}


async def delist(
    config: Config, author: Author, targets: Sequence[Target], reason: str, *, out_of: str = LOCAL
) -> list[Result]:
    needs_files = out_of == LOCAL or any(zone.allowlists for zone in config.zones.values())
    async with open_store(config.database) as store:
        in_files = await files.look_up(config, store, targets if needs_files else ())
        async with store.write() as transaction:
            return await end(transaction, config, author, targets, reason, in_files, out_of=out_of)


async def end(
    transaction: Transaction,
    config: Config,
    author: Author,
    targets: Sequence[Target],
    reason: str,
    in_files: files.Found,
    *,
    out_of: str = LOCAL,
) -> list[Result]:
    """Refuses if a target has no listing of its own to end and yet stays listed."""
    meant = {target: _meant(config, target, out_of) for target in targets}
    everything = list(dict.fromkeys(one for several in meant.values() for one in several))
    ended = await manual.delist(transaction, config, author, everything, reason, out_of=out_of)
    were_active = {listing.target for listing in ended}
    words, results, refusals = _WORDS[out_of], [], []
    exempt = await allowlist.load(transaction, transaction.now)
    for target, candidates in meant.items():
        own = [candidate for candidate in candidates if candidate in were_active]
        left = await _still_standing(transaction, target, out_of)
        outside = in_files.get(target, files.NOWHERE)
        if out_of == LOCAL:
            left += await _listed_by_others(transaction, config, target, in_files)
            left = [] if exempt.entry_for(target) or outside.is_exempt else left
        if own:
            messages = [f"{one} is no longer {words.state}" for one in own]
            messages += [f"warning: {line}" for line in left]
        else:
            messages = [f"{target} was not {words.state}"]
            refusals += left
        messages += files.notes_on(target, outside)
        if out_of == LOCAL:
            messages += await _waiting(transaction, target)
        results.append(Result(target, words.ended if own else "absent", messages))
    if refusals:
        if out_of == LOCAL:
            refusals.append("`dnsbl allow` exempts a target from every listing")
        raise RefusedError("\n".join([*refusals, "nothing was changed"]))
    return results


async def release(
    transaction: Transaction,
    config: Config,
    author: Author,
    address: Network,
    reason: str,
    in_files: files.Found,
    *,
    detail: str,
    length: int | None,
) -> list[str]:
    """Gets one address out of every listing, and leaves its neighbours as they are.

    Its own ban ends. If more covers it, it goes on the allowlist: for `length` seconds if that is
    given, else for as long as the wider bans last.
    """
    now, meant = transaction.now, _meant(config, address, LOCAL)
    ended = await manual.delist(transaction, config, author, meant, reason, detail=detail)
    messages = [f"{listing.target} is no longer listed" for listing in ended]
    messages += await _waiting(transaction, address)
    wider = await listings.covering(transaction, LOCAL, address, now)
    others = await _listed_by_others(transaction, config, address, in_files)
    outside = in_files.get(address, files.NOWHERE)
    messages += files.notes_on(address, outside)
    is_allowed = (await allowlist.load(transaction, now)).entry_for(address)
    if is_allowed or outside.is_exempt or not (wider or others):
        return messages or [f"{address} was not listed"]
    ends = [ban.expires for ban in wider if ban.expires]
    expires = None if others or len(ends) < len(wider) else max(ends)
    expires = now + length if length else expires
    entry = Listing(ALLOW, address, CODES["address"], reason, *author, now, expires)
    await listings.apply(transaction, [Change("allow", entry, "", detail)])
    return [
        *messages,
        *(f"{ban.target} stays listed {term(ban.expires)}" for ban in wider),
        *others,
        f"{address} is allowed {term(expires)}, so that nothing lists it;"
        f" `dnsbl allow --remove {address}` takes that back",
    ]


def _meant(config: Config, target: Target, out_of: str) -> list[Target]:
    """An IPv6 address is banned as its /64, so that is what delisting the address means."""
    if out_of == LOCAL and isinstance(target, Network):
        return list(dict.fromkeys([target, policy_of(config).subject(target)]))
    return [target]


async def _still_standing(transaction: Transaction, target: Target, name: str) -> list[str]:
    if not isinstance(target, Network):
        return []
    words, now = _WORDS[name], transaction.now
    lines = [
        f"{target} is still {words.state} as part of {wider.target}, {term(wider.expires)};"
        f" `{words.command} {wider.target}` ends that"
        for wider in await listings.covering(transaction, name, target, now)
    ]
    count, example = 0, None
    async for batch in listings.scan(transaction, name, active_at=now, inside=target):
        count, example = count + len(batch), example or batch[0].target
    if count:
        others = f" and {count - 1:,} more" if count > 1 else ""
        lines.append(f"still {words.state} inside {target}: {example}{others}")
    return lines


async def _listed_by_others(
    transaction: Transaction, config: Config, target: Target, in_files: files.Found
) -> list[str]:
    if not isinstance(target, Network):
        return []

    async def covers(name: str) -> bool:
        return bool(await listings.covering(transaction, name, target, transaction.now))

    lines = [
        f"{target} is still listed by the directory {name}"
        for name in config.directories
        if await covers(directory_list(name))
    ]
    for zone in config.zones.values():
        sites = [site for site in zone.sites if await covers(site_list(config, site))]
        if len(sites) >= zone.quorum:
            lines.append(f"{target} is still listed by other sites: {', '.join(sites)}")
    lines += (
        f"{target} is still in the list {name}"
        for name in in_files.get(target, files.NOWHERE).lists
    )
    return list(dict.fromkeys(lines))


async def _waiting(transaction: Transaction, target: Target) -> list[str]:
    return [
        f"warning: request {request.id} would list {named}; `dnsbl reject {request.id}` drops it"
        for request, named in await pending.open_for(transaction, target)
        if request.action != pending.REMOVAL
    ]
