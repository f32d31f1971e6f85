"""Log lines as mail servers write them, and an ingester without its processes."""

import itertools
import time
from datetime import UTC, datetime

from dnsbl_server.admin import manual
from dnsbl_server.bans.recorder import Recorder
from dnsbl_server.config import load_config
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.maillog.parser import LogParser
from dnsbl_server.model import LOCAL, Author
from dnsbl_server.routing.router import Router
from dnsbl_server.store import bans, duplicates, listings, standings
from dnsbl_server.targets import parse_target

RELAY = "554 5.7.1 <{to}>: Relay access denied"
UNKNOWN_USER = "550 5.1.1 <{to}>: Recipient address rejected: User unknown in local recipient table"
LISTED_BY = "554 5.7.1 Service unavailable; Client host blocked using "
_QUEUE_IDS = itertools.count(0xA000000000)
ALICE = Author("alice", "cli")


def stamp(when=None):
    return datetime.fromtimestamp(int(time.time()) if when is None else when, UTC).isoformat()


def postfix(message, when=None, program="postfix/smtpd"):
    return f"{stamp(when)} mx {program}[100]: {message}\n"


def reject(
    client,
    when=None,
    *,
    reply=RELAY,
    sender="a@example.net",
    to="b@example.org",
    helo="c",
    name="unknown",
):
    return postfix(
        f"NOQUEUE: reject: RCPT from {name}[{client}]: {reply.replace('{to}', to)};"
        f" from=<{sender}> to=<{to}> proto=ESMTP helo=<{helo}>",
        when,
    )


def milter(
    client,
    reply,
    when=None,
    *,
    sender="a@example.net",
    helo="c",
    queue_id="AF4EB21E951",
    name="unknown",
):
    return postfix(
        f"{queue_id}: milter-reject: END-OF-MESSAGE from {name}[{client}]: {reply};"
        f" from=<{sender}> to=<b@example.test> proto=ESMTP helo=<{helo}>",
        when,
        "postfix/cleanup",
    )


def spam(client, when, **options):
    return milter(client, "5.7.1 Spam message rejected", when, queue_id=_queue_id(), **options)


def accepted(client, when, *, name="unknown", login=""):
    queue_id, login = _queue_id(), login and f", sasl_method=PLAIN, sasl_username={login}"
    return postfix(f"{queue_id}: client={name}[{client}]{login}", when) + postfix(
        f"{queue_id}: from=<a@example.net>, size=900, nrcpt=1 (queue active)", when, "postfix/qmgr"
    )


def _queue_id():
    return f"{next(_QUEUE_IDS):X}"


def counts(site):
    """The infractions of everything that has been banned."""

    async def read(store):
        async with store.read() as reader:
            return {
                str(ban.listing.target): ban.infractions
                async for batch in bans.newest_first(reader, active_at=None, limit=None)
                for ban in batch
            }

    return site.in_store(read)


class Desk:
    """Feeds lines to the recorder, at times of the test's choosing."""

    def __init__(self, site):
        self.site = site

    @property
    def config(self):
        return load_config(self.site.config)

    def feed(self, *batches, now=None, source="mail.log"):
        """Each batch is a list of lines, and a transaction. Returns the offences that counted."""
        config, now = self.config, now or int(time.time())

        async def work(store):
            router, parser, counted = Router(config.routing), LogParser(config), []
            await router.load_table()
            recorder, run = Recorder(policy_of(config), router), duplicates.new_import()
            self.spared = recorder.passed_over
            for lines in batches:
                offences = parser.parse("".join(lines).encode(), now).observations
                async with store.write(now) as transaction:
                    seen = [(source, offence) for offence in offences]
                    counted += await recorder.record(transaction, run, seen)
            return counted

        return self.site.in_store(work)

    def report(self, target, expires, *, now=None, into=LOCAL, author=ALICE):
        request = manual.Request(parse_target(target), "by hand", expires)
        self._write(lambda t: manual.report(t, self.config, author, [request], into=into), now)

    def delist(self, target, *, now=None, author=ALICE):
        targets = [parse_target(target)]
        self._write(lambda t: manual.delist(t, self.config, author, targets, "by hand"), now)

    def bans(self):
        """The expiry of every listing that has not been removed, None if it is permanent."""

        async def read(reader):
            return {
                str(listing.target): listing.expires
                async for batch in listings.scan(reader, LOCAL, active_at=None)
                for listing in batch
                if not listing.removed
            }

        return self._write(read)

    def standing(self, target):
        parsed = parse_target(target)
        return self._write(lambda reader: standings.get(reader, [parsed])).get(parsed)

    def networks(self, asn, name=LOCAL):
        found = self._write(lambda reader: listings.as_networks(reader, name, parse_target(asn)))
        return [str(network) for network in found]

    def _write(self, work, now=None):
        async def run(store):
            async with store.write(now) as transaction:
                return await work(transaction)

        return self.site.in_store(run)
