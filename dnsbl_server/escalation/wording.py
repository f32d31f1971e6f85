"""The rules in force, in sentences that can be published."""

from functools import cache

from dnsbl_server.config import Config
from dnsbl_server.escalation.policy import Policy, policy_of
from dnsbl_server.times import format_duration


def describe_rules(config: Config) -> list[tuple[str, list[str]]]:
    """Headings, each with its sentences. Trap addresses and patterns are not given away."""
    policy = policy_of(config)
    sections = [
        ("What counts as an offence", _offences(config, policy)),
        ("What never counts", _exemptions(config, policy)),
        ("Addresses", _addresses(policy)),
    ]
    if policy.numbers.prefixes:
        sections.append(("Networks", _prefixes(policy)))
        if policy.numbers.as_percent < 100 and (config.routing.table or config.routing.online):
            sections.append(("Autonomous systems", _systems(policy)))
    return sections


def describe_ban(policy: Policy, length: int | None) -> str:
    """A rung of a ladder, as `Policy.rung` gives it."""
    if length is None:
        length = policy.profile.permanent or None
    return name_ban(length)


@cache
def name_ban(length: int | None) -> str:
    if length is None:
        return "a permanent ban"
    return f"a ban of {format_duration(length)}" if length else "no ban"


def number_of(count: int, noun: str, plural: str = "") -> str:
    """`1 line`, `2,000 lines`."""
    if count != 1:
        noun = plural or noun + ("es" if noun[-1] in "sSx" else "s")
    return f"{count:,} {noun}"


def ordinal(number: int) -> str:
    ending = "th" if 10 < number % 100 < 14 else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{ending}"


def _offences(config: Config, policy: Policy) -> list[str]:
    ingest, profile = config.ingest, policy.profile
    sentences = [
        "Our mail servers reject a connection, sender or recipient, even temporarily."
        if profile.count_temporary
        else "Our mail servers reject a connection, sender or recipient for good,"
        " or refuse an attempt to relay."
    ]
    if ingest.keywords:
        words = " or ".join(f'"{word}"' for word in ingest.keywords)
        sentences.append(f"A content filter rejects a message with a reply that says {words}.")
    if ingest.sasl:
        sentences.append("A client fails to log in.")
    if ingest.traps:
        sentences.append("A client sends mail to a spam trap.")
    if ingest.patterns:
        sentences.append(
            f"A log line matches one of this site's rules: {', '.join(ingest.patterns)}."
        )
    if profile.count_own:
        sentences.append("Rejections caused by this list count too.")
    if profile.spacing:
        sentences.append(f"One offence counts per address in {format_duration(profile.spacing)}.")
    return sentences


def _exemptions(config: Config, policy: Policy) -> list[str]:
    private = "" if policy.numbers.count_private else ", private"
    sentences = [
        "Greylisting, and rejections for a fault on our side.",
        f"Anything that an allowlisted{private} or loopback address does.",
    ]
    if not policy.profile.count_own:
        sentences.append("Rejections caused by this list.")
    if config.ingest.ignore_replies:
        words = " or ".join(f'"{word}"' for word in config.ingest.ignore_replies)
        sentences.append(f"Rejections whose reply says {words}.")
    return sentences


def _addresses(policy: Policy) -> list[str]:
    forget = policy.profile.forget
    return [
        *_ladder(policy, policy.numbers.address_bans, "infraction"),
        f"An IPv6 address stands for its /{policy.numbers.ipv6_address}.",
        "Bans add up: a new one starts when the running one ends.",
        f"Infractions are forgotten after {format_duration(forget)} without one."
        if forget
        else "Infractions are kept for good.",
        "Delisting restarts the count.",
    ]


def _prefixes(policy: Policy) -> list[str]:
    numbers = policy.numbers
    first, last = numbers.prefix_first, numbers.prefix_permanent
    sentences = [
        f"An address's network is its announced prefix, at most a /{numbers.ipv4_widest}"
        f" (IPv6 /{numbers.ipv6_widest}); if that is not known, its /{numbers.ipv4_unrouted}"
        f" (IPv6 /{numbers.ipv6_unrouted}).",
        f"An address counts against its network at its {ordinal(len(numbers.address_bans) + 1)}"
        " infraction.",
    ]
    if first < last:
        ban = describe_ban(policy, numbers.prefix_first_ban)
        sentences.append(f"The {ordinal(first)} such address brings the network {ban}.")
    if first + 1 < last:
        ban = describe_ban(policy, numbers.prefix_next_ban)
        sentences.append(f"Each further one, up to the {ordinal(last - 1)}, brings {ban}.")
    sentences.append(f"The {ordinal(last)} such address brings {describe_ban(policy, None)}.")
    if numbers.crowd_ban:
        sentences.append(
            f"More than {numbers.crowd} of its addresses under a temporary ban at once bring"
            f" {describe_ban(policy, numbers.crowd_ban)}, but not again while that ban runs."
        )
    return sentences


def _systems(policy: Policy) -> list[str]:
    return [
        f"Each network that reaches its last ban and leaves more than {policy.numbers.as_percent}%"
        " of its AS's networks of that address family so banned is an infraction of the AS.",
        *_ladder(policy, policy.numbers.as_bans, "infraction of an AS"),
        "The ban of an AS covers what it announces, less more specific routes of others.",
    ]


def _ladder(policy: Policy, bans: tuple[int, ...], what: str) -> list[str]:
    return [
        f"The {ordinal(number)} {what} brings {describe_ban(policy, length)}."
        for number, length in enumerate([*bans, None], 1)
    ]
