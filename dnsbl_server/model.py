"""A listing, and a change to one."""

from typing import NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.targets import Kind, Network, Target, parse_address
from dnsbl_server.text import quoted

# The two lists that every store has.
LOCAL = "local"
ALLOW = "allow"

# A code is the A record of an answer, as a number.
CODES: dict[Kind, int] = {"address": 0x7F000002, "prefix": 0x7F000003, "asn": 0x7F000004}
# RFC 5782 section 5.
ALWAYS_LISTED = Network.host(4, 0x7F000002)
NEVER_LISTED = Network.host(4, 0x7F000001)
LOOPBACK = Network(4, 0x7F000000, 8)

MAX_REASON_BYTES = 254
DEFAULT_REASON = "Listed by the administrator"  # is served for an empty reason


class Author(NamedTuple):
    """Who made a change (`alice`, `monitor`, a key's name) and by which way in (`cli`, a log)."""

    actor: str
    source: str


class Listing(NamedTuple):
    """The state of one target in one list. The reason is public: it is the TXT record."""

    list: str
    target: Target
    code: int
    reason: str
    actor: str
    source: str
    since: int
    expires: int | None  # None is permanent
    ttl: int | None = None  # None takes the zone's
    removed: bool = False  # a flag, so that no change of the clock can bring it back

    def is_active(self, now: int) -> bool:
        return not self.removed and (self.expires is None or self.expires > now)

    def ended(self, author: Author, reason: str, now: int) -> "Listing":
        expires = now if self.expires is None else min(now, self.expires)
        return self._replace(
            removed=True, expires=expires, reason=reason, actor=author.actor, source=author.source
        )


class Change(NamedTuple):
    """One step in a listing's history: what was done, and the listing as it left it."""

    action: str  # `report`, `ban`, `delist`, `allow`, `import`, ...
    listing: Listing
    rule: str = ""  # the automatic rule that fired, if any
    detail: str = ""  # for administrators only


def outlasts(expires: int | None, other: int | None) -> bool:
    """Whether the first expiry is strictly later than the second."""
    return other is not None and (expires is None or expires > other)


def parse_code(text: str) -> int:
    address = parse_address(text)
    if not LOOPBACK.contains(address):
        raise InvalidValueError(f"{quoted(text)} is not a return code: those are in 127.0.0.0/8")
    return address.first


def format_code(code: int) -> str:
    return str(Network.host(4, code))
