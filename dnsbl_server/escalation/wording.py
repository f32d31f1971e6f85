"""The rules in force, in sentences that can be published."""

from functools import cache

from dnsbl_server import categories
from dnsbl_server.config import Config
from dnsbl_server.escalation.policy import Policy, policy_of
from dnsbl_server.escalation.senders import SPAM_FOR_EACH_FURTHER, SPAM_FOR_FIRST_MESSAGE
from dnsbl_server.times import format_duration

_OFFENCES = {
    categories.RELAY: "tries to relay mail through our servers",
    categories.SPAM: "sends a message that our filter refuses as spam",
    categories.TRAP: "sends mail to a spam trap",
    categories.BLOCKLIST: "is refused because another blocklist lists it",
    categories.HARVESTING: "tries {harvest} mailboxes that do not exist within a day",
    categories.PROTOCOL: "speaks before our greeting, or not in SMTP",
    categories.LOGIN: "fails to log in",
    categories.PATTERN: "matches one of this site's rules: {patterns}",
    categories.UNKNOWN_RECIPIENT: "writes to a mailbox that does not exist",
    categories.NAME_CHECK: "gives a host or sender name that does not resolve",
    categories.POLICY: "is refused by our access rules",
    categories.LIMIT: "goes over a limit of our servers",
    categories.OWN_LIST: "is refused because of this list",
    categories.UNKNOWN: "is refused for any other reason",
}


def describe_rules(config: Config) -> list[tuple[str, list[str]]]:
    """Headings, each with its sentences. Trap addresses and patterns are not given away."""
    policy = policy_of(config)
    sections = [
        ("What counts as an offence", _offences(config, policy)),
        ("What never counts", _exemptions(config, policy)),
        ("Addresses", _addresses(config, policy)),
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
    if profile.offences is not None:
        return [
            *(f"A client {deed}." for deed in _deeds(config, policy, profile.offences).values()),
            "One message or connection counts once, and so do its retries.",
            *_spacing(policy),
        ]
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
    return sentences + _spacing(policy)


def _deeds(config: Config, policy: Policy, wanted: tuple[str, ...]) -> dict[str, str]:
    """What a client does to earn each category, of those that are switched on."""
    ingest = config.ingest
    is_on = {
        categories.TRAP: bool(ingest.traps),
        categories.LOGIN: ingest.sasl,
        categories.PATTERN: bool(ingest.patterns),
    }
    return {
        category: deed.format(harvest=policy.numbers.harvest, patterns=", ".join(ingest.patterns))
        for category, deed in _OFFENCES.items()
        if category in wanted and is_on.get(category, True)
    }


def _spacing(policy: Policy) -> list[str]:
    spacing = policy.profile.spacing
    return [f"One offence counts per address in {format_duration(spacing)}."] if spacing else []


def _exemptions(config: Config, policy: Policy) -> list[str]:
    private = "" if policy.numbers.count_private else ", private"
    sentences = [
        "Greylisting, and rejections for a fault on our side.",
        f"Anything that an allowlisted{private} or loopback address does.",
    ]
    profile = policy.profile
    if profile.offences is not None:
        sentences.append("Any other rejection, and bounces to mailboxes that do not exist.")
    if not profile.count_own:
        sentences.append("Rejections caused by this list.")
    elif grace := policy.numbers.grace:
        sentences.append(
            f"Rejections caused by this list in the {format_duration(grace)} after a listing ends."
        )
    if profile.good_senders:
        sentences += [
            "Anything that a client does while most of its mail is accepted.",
            f"Spam from a client that also sends good mail: {SPAM_FOR_FIRST_MESSAGE} messages for"
            f" its first good one, and {SPAM_FOR_EACH_FURTHER} for each further one.",
        ]
    if profile.providers:
        sentences.append(
            "Anything that a large provider's server does, known by its forward-confirmed name."
        )
    if profile.spare_logins:
        sentences.append("Rejections of a client that has logged in.")
    if profile.pause:
        sentences.append("Rejections for a cause that suddenly hits good senders, or most clients.")
    if config.ingest.ignore_replies:
        words = " or ".join(f'"{word}"' for word in config.ingest.ignore_replies)
        sentences.append(f"Rejections whose reply says {words}.")
    return sentences


def _addresses(config: Config, policy: Policy) -> list[str]:
    profile, forget = policy.profile, policy.profile.forget
    sentences = _ladder(policy, profile.address_bans, "infraction")
    if strong := _deeds(config, policy, profile.strong):
        bans = [describe_ban(policy, length) for length in (*policy.numbers.strong_bans, None)]
        sentences.append(
            f"A client that {', or '.join(strong.values())}, gets {', then '.join(bans)} instead."
        )
    if profile.spam_factor:
        sentences.append(
            f"A ban for spam lasts at most {profile.spam_factor} times as long as the address has"
            " been free to send since its first infraction, or 1, 2, 4 and so on hours if that"
            " is more."
        )
    return [
        *sentences,
        f"An IPv6 address stands for its /{policy.numbers.ipv6_address}.",
        "Bans add up: a new one starts when the running one ends."
        if profile.count_while_banned
        else "What an address does while it is banned does not count.",
        f"Infractions are forgotten after {format_duration(forget)} without one."
        if forget
        else "Infractions are kept for good.",
        "Delisting restarts the count.",
    ]


def _prefixes(policy: Policy) -> list[str]:
    numbers, profile = policy.numbers, policy.profile
    first, last = numbers.prefix_first, numbers.prefix_permanent
    sentences = [
        f"An address's network is its announced prefix, at most a /{numbers.ipv4_widest}"
        f" (IPv6 /{numbers.ipv6_widest}); if that is not known, its /{numbers.ipv4_unrouted}"
        f" (IPv6 /{numbers.ipv6_unrouted}).",
        "An address counts against its network when it reaches its longest ban."
        if profile.strong
        else f"An address counts against its network at its"
        f" {ordinal(len(profile.address_bans) + 1)} infraction.",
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
            f"More than {profile.crowd} of its addresses under a temporary ban at once bring"
            f" {describe_ban(policy, numbers.crowd_ban)}, but not again while that ban runs."
        )
    if profile.neighbours:
        sentences.append(
            f"{profile.neighbours} infractions by two or more addresses of one"
            f" /{numbers.ipv4_unrouted} (IPv6 /{numbers.ipv6_unrouted}), which last offended within"
            f" {format_duration(numbers.neighbour_window)}, get it banned for"
            f" {', then '.join(map(format_duration, numbers.neighbour_bans))}."
        )
    if profile.good_senders:
        sentences.append("No network or AS is banned while it has a client that sends good mail.")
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
