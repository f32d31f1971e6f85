"""Looks into a site's store, and changes it as somebody other than the account of the tests."""

import time

from dnsbl_server.admin import manual
from dnsbl_server.config import load_config
from dnsbl_server.model import LOCAL, Author
from dnsbl_server.store import listings
from dnsbl_server.targets import parse_target

ALICE, BOB = Author("alice", "cli"), Author("bob", "cli")


def in_transaction(site, work, now=None):
    """Returns `await work(transaction, config)`."""

    async def run(store):
        async with store.write(now) as transaction:
            return await work(transaction, load_config(site.config))

    return site.in_store(run)


def report(site, *targets, author=ALICE, reason="spam", seconds=None, now=None, **options):
    def work(transaction, config):
        expires = seconds and transaction.now + seconds
        requests = [manual.Request(parse_target(text), reason, expires) for text in targets]
        return manual.report(transaction, config, author, requests, **options)

    return in_transaction(site, work, now)


def delist(site, *targets, author=ALICE, reason="cleaned up"):
    parsed = [*map(parse_target, targets)]
    return in_transaction(site, lambda t, config: manual.delist(t, config, author, parsed, reason))


def active(site, name=LOCAL):
    """The active listings of a stored list, by the text of their targets."""

    async def read(store):
        async with store.read() as reader:
            batches = listings.scan(reader, name, active_at=int(time.time()))
            return {str(one.target): one async for batch in batches for one in batch}

    return site.in_store(read)
