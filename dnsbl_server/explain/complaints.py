"""Why did their mail bounce? Finds a mail address, domain or host name in the rejections on record.

Nothing is asked of DNS: what counts is the server that did connect, not the one that should have.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.names import parse_domain
from dnsbl_server.store import Reader, rejections
from dnsbl_server.store.rejections import Rejection
from dnsbl_server.targets import Network, parse_address
from dnsbl_server.text import quoted

SEARCHED = 1_000_000  # of the newest rejections, unless all are asked for
MAX_FOUND = 200
MAX_EXAMINED = 20_000  # one's own domain is in nearly every line
MAX_ADDRESS_LENGTH = 320

Role = Literal["sender", "host", "helo", "recipient"]

_MAILBOX = r'((?:"[^"]{0,64}"|[^\s<>@,]{1,256})@[^\s<>@,;:]{1,255})'
_HOST = r"([\w.-]{1,255})"
# Where the mail servers and filters write each, in lower case.
_PLACES: tuple[tuple[Role, str], ...] = (
    ("sender", rf"(?:\bfrom=|\bf=|\bfrom: ?|check_mail, arg1=|rejected mail )<?{_MAILBOX}"),
    ("sender", rf'"(?:from|sender)": ?"{_MAILBOX}(?=")'),
    ("sender", rf"<{_MAILBOX}> ->"),
    ("host", rf"(?:\bfrom |\bh=|\brelay=|\bhost=){_HOST} ?[\[(]"),
    ("helo", rf"\bhelo=<?{_HOST}"),
    ("helo", rf"\({_HOST}\) \["),
    ("recipient", rf"(?:\bto=|\brcpts?:? |\bto: ?|check_rcpt, arg1=|-> )<?{_MAILBOX}"),
    ("recipient", rf"<{_MAILBOX}>\.\.\."),
)


class Party(NamedTuple):
    """Whose mail is in question: one mailbox, or all at a domain and under it."""

    mailbox: str  # what stands before the @; empty for a domain or a host name
    domains: tuple[str, ...]  # as typed, and in ASCII if that differs

    def __str__(self) -> str:
        return self.spellings[0]

    @property
    def spellings(self) -> list[str]:
        return [f"{self.mailbox}@{domain}" if self.mailbox else domain for domain in self.domains]

    def matches(self, name: str) -> bool:
        if self.mailbox:
            return name in self.spellings
        host = "." + name.rpartition("@")[2].removesuffix(".")
        return any(host.endswith(f".{domain}") for domain in self.domains)

    def role_in(self, rejection: Rejection) -> Role | None:
        line = rejection.line.lower()
        for role, pattern in _PLACES:
            if role == "host" and self.matches(rejection.name):
                return role
            if any(map(self.matches, re.findall(pattern, line))):
                return role
        return None


class Client(NamedTuple):
    """A sending server, and those of its rejections that concern the party."""

    address: Network
    role: Role  # of the party in the newest of them
    rejections: list[Rejection]  # oldest first

    @property
    def last(self) -> Rejection:
        return self.rejections[-1]


class Search(NamedTuple):
    party: Party  # the mailbox's domain, if nothing names the mailbox itself
    clients: list[Client]  # those that sent its mail, before those that wrote to it
    is_cut_short: bool  # there are more than were looked at
    skipped_older: bool  # the record goes further back than SEARCHED


def parse_party(text: str) -> Party | None:
    """None for what is not meant as a name, such as a mistyped IP address."""
    name = text.strip().lower()
    if match := re.search(r"<([^<>]*)>", name):  # from a header or a log
        name = match[1]
    mailbox, at, domain = name.removeprefix("mailto:").rstrip(".,;").rpartition("@")
    if not (at or re.fullmatch(r"[^\s:/\[\]]+\.[^\W\d_][\w-]*", domain)):
        return None
    if len(name) > MAX_ADDRESS_LENGTH or not name.isprintable():
        raise InvalidValueError(f"{quoted(text)} is not a mail address or a domain name")
    return Party(mailbox, tuple(dict.fromkeys([domain, parse_domain(domain)])))


async def search(reader: Reader, party: Party, *, everything: bool) -> Search:
    after = 0 if everything else await rejections.start_of_last(reader, SEARCHED)
    domain = party._replace(mailbox="")
    # Mostly the domain is rare, and then one pass answers for it and for the mailbox.
    found, is_cut_short = await _find(reader, domain, after)
    if party.mailbox:
        own = [(role, one) for _, one in found if (role := party.role_in(one))]
        if is_cut_short:
            own, has_more = await _find(reader, party, after)
            is_cut_short = has_more or not own
        # Sendmail logs no sender with a rejection, but it does log the host's name.
        from_domain = [pair for pair in found if pair[0] != "recipient"]
        found, party = (own, party) if own or not from_domain else (from_domain, domain)
    return Search(party, _by_client(found, domain), is_cut_short and bool(found), after > 0)


async def _find(
    reader: Reader, party: Party, after: int
) -> tuple[list[tuple[Role, Rejection]], bool]:
    """The newest rejections that name the party, and whether some were left out."""
    sent: list[tuple[Role, Rejection]] = []
    received: list[tuple[Role, Rejection]] = []
    examined = 0
    async for batch in rejections.containing(reader, party.spellings, after):
        for one in batch:
            if one.is_logged and (role := party.role_in(one)):
                (received if role == "recipient" else sent).append((role, one))
        examined += len(batch)
        if len(sent) > MAX_FOUND or examined >= MAX_EXAMINED:
            return sent[:MAX_FOUND] + received[:MAX_FOUND], True
    return sent + received[:MAX_FOUND], len(received) > MAX_FOUND


def _by_client(found: list[tuple[Role, Rejection]], domain: Party) -> list[Client]:
    """The domain's own servers lead, since the rest may be forgers. Then the last refused."""
    clients: dict[tuple[Network, bool], Client] = {}
    for role, one in sorted(found, key=lambda pair: -pair[1].time):  # ties stay newest first
        address = next(_addresses_in(one))
        client = clients.setdefault((address, role == "recipient"), Client(address, role, []))
        client.rejections.insert(0, one)
    return sorted(
        clients.values(),
        key=lambda one: (
            one.role == "recipient",
            not domain.matches(one.last.name),
            -one.last.time,
        ),
    )


def _addresses_in(rejection: Rejection) -> Iterator[Network]:
    """An IPv6 client is on record as its /64, and only the line has its whole address."""
    target = rejection.target
    assert isinstance(target, Network)
    if not target.is_host:
        for text in re.findall(r"(?:ipv6:)?([0-9a-f:]{3,39})", rejection.line.lower()):
            with suppress(InvalidValueError):
                if target.contains(address := parse_address(text)):
                    yield address
    yield Network.host(target.version, target.first)
