"""The accountability rules: who may change a list by hand, and what one person may do alone."""

from dnsbl_server.config.accountability import AccountabilitySettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.model import Author
from dnsbl_server.targets import Asn, Target
from dnsbl_server.times import format_duration

# The source of a DNS UPDATE. Its actor is a key, whose rights are set with the key.
UPDATE = "update"


class RefusedError(DnsblError):
    """The change is not made, because a rule forbids it or it would not do what was asked."""


def check_administrator(rules: AccountabilitySettings, author: Author) -> None:
    named = rules.administrators
    if named and author.source != UPDATE and author.actor not in named:
        raise RefusedError(
            f"{author.actor} is not an administrator; [accountability] names {', '.join(named)}"
        )


def check_reason(rules: AccountabilitySettings, author: Author, reason: str) -> None:
    if rules.require_reason and not reason.strip():
        how = "add a TXT record" if author.source == UPDATE else "give one with --reason"
        raise RefusedError(f"[accountability] requires a reason: {how}")


def check(rules: AccountabilitySettings, author: Author, reason: str) -> None:
    check_administrator(rules, author)
    check_reason(rules, author, reason)


def approval_needed(
    rules: AccountabilitySettings, target: Target, expires: int | None, now: int
) -> str:
    """Why this listing needs a second administrator; empty if it does not."""
    if "permanent" in rules.second_approval:
        if expires is None:
            return "it is permanent"
        if expires - now > rules.longest:
            return f"it lasts more than {format_duration(rules.longest)}"
    if "wide" in rules.second_approval:
        if isinstance(target, Asn):
            return "it is a whole AS"
        widest = rules.widest_ipv4 if target.version == 4 else rules.widest_ipv6
        if target.length < widest:
            return f"it is wider than a /{widest}"
    return ""
