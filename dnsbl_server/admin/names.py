"""`allow --name`: servers whose forward-confirmed name is in a domain are never banned."""

from collections.abc import Sequence
from typing import NamedTuple

from dnsbl_server.admin import manual, rules
from dnsbl_server.config import Config
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.escalation.ledger import ACTOR
from dnsbl_server.escalation.providers import PROVIDERS, domain_among
from dnsbl_server.model import LOCAL, Author
from dnsbl_server.names import parse_domain
from dnsbl_server.store import Transaction, infractions, listings, names, open_store
from dnsbl_server.store.names import AllowedName
from dnsbl_server.targets import Network, Target
from dnsbl_server.text import printable, quoted

MAX_REASON_BYTES = 254
# Under a country's domain, these are registries and nobody's own: co.uk, com.au, ne.jp.
_REGISTRIES = ("ac", "co", "com", "edu", "ne", "net", "or", "org")


class Changed(NamedTuple):
    statuses: dict[str, str]  # by domain
    messages: list[str]


async def allow(
    config: Config, author: Author, wanted: Sequence[str], reason: str, length: int | None
) -> Changed:
    """All of the names or none. `length` None is for good."""
    domains, messages = _parse(wanted), []
    rules.check(config.accountability, author, reason)
    async with open_store(config.database) as store, store.write() as transaction:
        expires = None if length is None else transaction.now + length
        await names.add(
            transaction, (_row(transaction, d, author, reason, expires) for d in domains)
        )
        for domain in domains:
            messages.append(
                f"servers whose confirmed name is {domain}, or under it, are not banned"
            )
            banned = await _bans_of(transaction, domain)
            await manual.delist(transaction, config, author, banned, f"{domain} is allowed")
            messages += (f"{target} is no longer listed" for target in banned)
    return Changed(dict.fromkeys(domains, "allowed"), messages)


async def remove(config: Config, author: Author, wanted: Sequence[str], reason: str) -> Changed:
    domains, messages = _parse(wanted), []
    rules.check(config.accountability, author, reason)
    async with open_store(config.database) as store, store.write() as transaction:
        allowed = {one.name for one in await names.active(transaction, transaction.now)}
        ended = [_row(transaction, d, author, reason, None) for d in domains if d in allowed]
        await names.add(transaction, (row._replace(removed=True) for row in ended))
    for domain in domains:
        messages.append(f"{domain} {'is no longer' if domain in allowed else 'was not'} allowed")
        if wider := domain_among(domain, allowed - set(domains)):
            messages.append(f"warning: {domain} is still allowed as part of {wider}")
        elif provider := domain_among(domain, PROVIDERS):
            messages.append(
                f"warning: {provider} is a large provider, which the setting `providers` spares"
            )
    return Changed({d: "removed" if d in allowed else "absent" for d in domains}, messages)


async def _bans_of(transaction: Transaction, domain: str) -> list[Target]:
    """The automatic bans of the domain's servers, and of the networks around them."""
    found = {
        listing.target
        for server in await infractions.logged_as(transaction, domain)
        if isinstance(server, Network)
        for listing in await listings.covering(transaction, LOCAL, server, transaction.now)
        if listing.actor == ACTOR
    }
    return sorted(found, key=lambda target: target.key)


def _row(
    transaction: Transaction, domain: str, author: Author, reason: str, expires: int | None
) -> AllowedName:
    reason = printable(reason, MAX_REASON_BYTES)
    return AllowedName(domain, transaction.now, author.actor, author.source, reason, expires)


def _parse(texts: Sequence[str]) -> list[str]:
    domains = []
    for text in texts:
        domain = parse_domain(text.strip().removeprefix("*").removeprefix("."))
        first, _, rest = domain.partition(".")
        if domain.rpartition(".")[2].isdigit():
            raise InvalidValueError(f"{quoted(text)} is an address; leave out --name for that")
        if not rest or (first in _REGISTRIES and len(rest) == 2):
            raise InvalidValueError(
                f"{quoted(text)} is too wide: name a domain such as example.com"
            )
        domains.append(domain)
    return list(dict.fromkeys(domains))
