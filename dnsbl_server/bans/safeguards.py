"""Decides whether a rejection counts against its client.

`judge` is a ladder of checks, and the first that applies spares the client. It also keeps what the
checks rest on: each sender's record, and the watch for faults of our own. It does no I/O.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from dnsbl_server import categories
from dnsbl_server.bans import ladders
from dnsbl_server.escalation.ledger import ACTOR, FRESH, Ledger
from dnsbl_server.escalation.outages import OutageWatch, Pause
from dnsbl_server.escalation.policy import Policy
from dnsbl_server.escalation.senders import DEFERRED, INCIDENT, MAILBOX, MEMORY, REFUSAL, Sender
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.store import Reader, senders
from dnsbl_server.targets import Network
from dnsbl_server.times import DAY, MINUTE, WEEK

if TYPE_CHECKING:  # `explain` needs no parser
    from dnsbl_server.maillog.parser import Observation

# Why a rejection does not count. These are totalled, so they hold nothing that varies.
EXEMPT = "a private, reserved or translated address"
ALLOWLISTED = "on the allowlist"
COUNTED_BEFORE = "read before"
NO_OFFENCE = "not an offence under this profile"
OWN_LIST = "this list caused it"
BOUNCE = "a bounce or a callout"
UNKNOWN_REPLY = "no rule knows the reply"
LOGGED_IN = "the client was logged in"
TRUSTED = "a large provider's or an allowed host name"
PAUSED = "banning is paused for this cause"
REPEATED = "the same message, connection or a retry"
MOSTLY_GOOD = "its good mail outweighs it"
BANNED = "it was banned already"
GRACE = "this list's cached answer, after a listing ended"
TOO_SOON = "too soon after another offence"
TOO_OLD = "long before its other mail"
FORGIVEN = "older than a delisting"

CONNECTION_SECONDS = 10 * MINUTE
RETRY_SECONDS = WEEK  # mail servers give up after about five days
HARVEST_SECONDS = DAY

# What no mailing list or forwarder does on another's behalf.
_DIRECT = (
    categories.RELAY,
    categories.TRAP,
    categories.BLOCKLIST,
    categories.HARVESTING,
    categories.PROTOCOL,
)
# Rejections that good senders get when all is well.
_ROUTINE = (categories.GREYLISTING, categories.IGNORED, categories.OWN_LIST, categories.LOGIN)
_BOUNCE_SENDERS = ("double-bounce@", "mailer-daemon@", "postmaster@")
# The snippets let a listed client write to these, so that mail says nothing about it.
_ROLE_MAILBOXES = ("postmaster@", "abuse@")


class Safeguards:
    """For one batch of one run. `ends` are the ends of listings that covered each client."""

    def __init__(
        self, ledger: Ledger, watch: OutageWatch, run: int, ends: Mapping[Network, Sequence[int]]
    ) -> None:
        self._ledger, self._watch, self._run, self._ends = ledger, watch, run, ends
        self._policy, self._profile, self._senders = (
            ledger.policy,
            ledger.policy.profile,
            ledger.senders,
        )
        self._keeps_senders = keeps_senders(ledger.policy)
        self._learns_senders = ledger.policy.learns_senders
        # For the caller to act on, and to clear.
        self.vouched_for = ""  # why the last line's client should be under no automatic ban
        self.new_pause: Pause | None = None

    def learn(self, observation: Observation, address: Network, time: int) -> bool:
        """Takes an accepted message, or one back. False if it says nothing new."""
        if observation.recipient and observation.recipient.lower().startswith(_ROLE_MAILBOXES):
            return False
        sender = self._senders.see(address, time)
        if sender.seen - time > MEMORY:
            return False
        if observation.category == categories.TAGGED:
            return sender.take_back(time, self._run)
        if observation.name != sender.name:
            self._note_name(observation, address, sender)
        # Where the server refuses a banned client, mail that it accepts all the same has come
        # through an exception, as for postmaster. Where it only scores, that is ordinary mail.
        is_banned, was_good = self._ledger.is_listed(address, time), sender.is_good
        if (is_banned and sender.remembers(REFUSAL, 0, time)) or not sender.accept(time, self._run):
            return False
        if self._profile.good_senders and sender.is_good and not (was_good or is_banned):
            self.vouched_for = self.vouched_for or _good_mail(address, sender)
        # Our own users are not checked against lists, so their mail is no sign of health.
        if self._profile.pause and not observation.authenticated:
            self._watch.accepted(address, time, is_good=was_good)
        return True

    def judge(self, observation: Observation, address: Network, time: int) -> tuple[str, str]:
        """The category that the rejection counts in, and why it does not count; "" if it does."""
        profile, category = self._profile, observation.category
        sender = self._senders.by_address.get(address)
        if sender and time - sender.seen > MEMORY:
            sender = None
        trusted_domain = self._senders.trusted_domain
        is_trusted = bool(observation.name and trusted_domain(observation.name))
        if sender and not (is_trusted or (observation.name and address.is_host)):
            is_trusted = bool(trusted_domain(sender.name))
        if self._learns_senders or is_trusted:
            self._watch_over(observation, address, time, sender, is_trusted)
        if observation.authenticated and profile.spare_logins:
            return category, LOGGED_IN
        if category == categories.OWN_LIST and observation.rule == "trap":
            category = categories.TRAP
        if observation.temporary and self._is_retry(observation, category, address, time):
            return category, REPEATED
        if category == categories.UNKNOWN_RECIPIENT and profile.offences is not None:
            if _is_bounce(observation):
                return category, BOUNCE
            if self._is_harvesting(observation, address, time):
                category = categories.HARVESTING
        if not (observation.rule if profile.offences is None else category in profile.offences):
            return category, no_offence(observation, self._policy)
        if is_trusted:
            return category, TRUSTED
        if category == categories.OWN_LIST and self._is_stale(observation.client, address, time):
            return category, GRACE
        if self._watch.pauses and cause_of(observation) in self._watch.pauses:
            return category, PAUSED
        if self._keeps_senders and (spared := self._weigh(observation, category, address, time)):
            return category, spared
        ledger = self._ledger
        if not profile.count_while_banned and (
            ledger.is_listed(address, time) or time < ledger.standings.get(address, FRESH).latest
        ):
            return category, BANNED
        return category, "" if ledger.is_due(address, time) else TOO_SOON

    def _note_name(self, observation: Observation, address: Network, sender: Sender) -> None:
        """A line without a name, as when our resolver is down, leaves the last one.

        So does another machine in the /64 of a trusted one.
        """
        if domain := self._senders.trusted_domain(observation.name):
            sender.name = observation.name
            self.vouched_for = f"{observation.client} is a server of {domain}"
        elif observation.name and (
            address.is_host or not self._senders.trusted_domain(sender.name)
        ):
            sender.name = observation.name

    def _is_retry(
        self, observation: Observation, category: str, address: Network, time: int
    ) -> bool:
        """A deferred message is known by its sender and its first recipient.

        A pool of servers may retry from another address, so spam is looked for next door too.
        """
        offences = self._profile.offences
        if offences is None or not (
            category in offences or category == categories.UNKNOWN_RECIPIENT
        ):
            return False
        sender, connection = self._senders.see(address, time), observation.connection
        opened, retried = _checksum(f"opened {connection}"), _checksum(f"retried {connection}")
        if connection is not None and not sender.remember(
            INCIDENT, opened, time, CONNECTION_SECONDS
        ):
            return sender.remembers(INCIDENT, retried, time)
        envelope = _checksum(f"{observation.sender} {observation.recipient}")
        is_retry = not sender.remember(DEFERRED, envelope, time, RETRY_SECONDS)
        if category == categories.SPAM and (network := self._ledger.neighbourhoods.get(address)):
            known = self._senders.by_address
            is_retry = is_retry or any(
                other != address
                and other in known
                and known[other].remembers(DEFERRED, envelope, time)
                for other in self._ledger.offenders[network]
            )
        if is_retry and connection is not None:
            sender.remember(INCIDENT, retried, time, CONNECTION_SECONDS)
        return is_retry

    def _watch_over(
        self,
        observation: Observation,
        address: Network,
        time: int,
        sender: Sender | None,
        is_trusted: bool,
    ) -> None:
        is_good = bool(sender and sender.is_good)
        if observation.name and (is_trusted or sender):
            self._note_name(observation, address, self._senders.see(address, time))
        if observation.category == categories.OWN_LIST:
            if sender and is_good and self._profile.good_senders:
                self.vouched_for = self.vouched_for or _good_mail(address, sender)
            elif sender and self._ledger.is_listed(address, time):
                self._senders.see(address, time).remember(REFUSAL, 0, time, MEMORY)
        elif self._profile.pause and observation.category not in _ROUTINE:
            if observation.authenticated or _is_bounce(observation):
                return
            self.new_pause = self._watch.rejected(
                address, cause_of(observation), time, is_good=is_good
            )

    def _is_harvesting(self, observation: Observation, address: Network, time: int) -> bool:
        if categories.HARVESTING not in (self._profile.offences or ()) or not observation.recipient:
            return False
        sender, mailbox = self._senders.see(address, time), _checksum(observation.recipient.lower())
        if sender.remember(MAILBOX, mailbox, time, HARVEST_SECONDS) < self._policy.numbers.harvest:
            return False
        sender.forget(MAILBOX)
        return True

    def _is_stale(self, client: Network, address: Network, time: int) -> bool:
        """Whether a resolver or the mail server may be going by an answer that it has cached."""
        ledger, own = self._ledger, self._ledger.listings.get(address)
        if own and own.actor == ACTOR and ledger.is_listed(address, time):
            return False
        ends = [*self._ends.get(client, ())]
        for target in (address, ledger.prefixes.get(address)):
            if target and (listing := ledger.listings.get(target)) and listing.expires:
                ends.append(listing.expires)
        return any(0 <= time - end < self._policy.numbers.grace for end in ends)

    def _weigh(self, observation: Observation, category: str, address: Network, time: int) -> str:
        """Puts the offence on the sender's record, once, and holds it against its good mail."""
        sender, marks = self._senders.see(address, time), []
        if sender.seen - time > MEMORY and self._profile.good_senders:
            return TOO_OLD
        if observation.connection is not None:
            marks.append(f"connection {observation.connection}")
        if observation.message is not None:  # without the bit that says which log tells of it
            marks.append(f"message {observation.message >> 1}")
        are_new = [sender.remember(INCIDENT, _checksum(m), time, CONNECTION_SECONDS) for m in marks]
        if not all(are_new) and self._profile.offences is not None:
            return REPEATED
        if all(are_new) and category != categories.OWN_LIST:
            sender.offend()
        if self._profile.good_senders and sender.excuses(forwardable=category not in _DIRECT):
            return MOSTLY_GOOD
        sender.convicted = True
        return ""


def keeps_senders(policy: Policy) -> bool:
    return policy.learns_senders or policy.profile.offences is not None


def no_offence(observation: Observation, policy: Policy) -> str:
    """Why the profile does not count this kind of rejection."""
    if observation.category == categories.OWN_LIST:
        return OWN_LIST
    if policy.profile.offences is None and observation.excuse:
        return observation.excuse
    return UNKNOWN_REPLY if observation.category == categories.UNKNOWN else NO_OFFENCE


def cause_of(observation: Observation) -> str:
    """What is paused as one: a category, or a single third-party list."""
    if observation.category == categories.BLOCKLIST and observation.cause:
        return f"{categories.BLOCKLIST} {observation.cause}"
    return observation.category


async def protection(reader: Reader, policy: Policy, address: Network, now: int) -> str:
    """Why the next offence of an address would not count, in words; empty if it would."""
    address = policy.subject(address)
    sender = (await senders.get(reader, [address])).get(address)
    if sender is None or now - sender.seen > MEMORY:
        return ""
    known = await ladders.open_senders(reader, now, policy, ())
    if domain := known.trusted_domain(sender.name):
        return f"its confirmed name, {sender.name}, makes it a server of {domain}"
    record = _record_of(sender)
    sender.offend()
    if not (policy.profile.good_senders and sender.excuses(forwardable=True)):
        return ""
    if sender.excuses(forwardable=False):
        return f"its mail is mostly good ({record})"
    return f"it also sends good mail ({record}), which excuses spam but no other abuse"


def _record_of(sender: Sender) -> str:
    return f"{number_of(sender.good, 'message')} accepted, {number_of(sender.bad, 'offence')}"


def _good_mail(address: Network, sender: Sender) -> str:
    return f"{address} sends mostly good mail ({_record_of(sender)})"


def _is_bounce(observation: Observation) -> bool:
    sender = observation.sender
    return sender is not None and (not sender or sender.lower().startswith(_BOUNCE_SENDERS))


def _checksum(text: str) -> int:
    return zlib.crc32(text.encode(errors="replace"))
