"""The listing and removal criteria (RFC 6471), worded from the configuration in force.

The text is meant to be published, so it names no administrator, path or secret.
"""

from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.config.accountability import AccountabilitySettings
from dnsbl_server.config.zones import ZoneSettings
from dnsbl_server.escalation.wording import describe_rules
from dnsbl_server.model import CODES, LOCAL, format_code
from dnsbl_server.times import format_duration


class Section(NamedTuple):
    heading: str
    paragraphs: list[str]


def describe(config: Config, zone: str | None = None) -> list[Section]:
    name = config.zone_name(zone)
    settings = config.zones[name]
    if settings.primary:
        copy = f"{name} is a copy of another server's zone, whose operator sets the policy."
        return [Section(f"About {name}", [copy])]
    sections = [Section(f"About {name}", _sources(config, name, settings))]
    own_site = config.federation and config.federation.site in settings.sites
    if LOCAL in settings.lists or own_site:
        sections += (Section(*section) for section in describe_rules(config))
        sections.append(Section("Listings made by hand", _by_hand(config)))
    sections.append(Section("Removal", _removal(config, settings)))
    sections.append(Section("Answers", _answers(config, settings)))
    return sections


def _sources(config: Config, name: str, zone: ZoneSettings) -> list[str]:
    paragraphs = [
        f"{name} is a DNS blocklist. It blocks nothing itself:"
        " each mail server that asks it decides what to do with the answer."
    ]
    if LOCAL in zone.lists:
        paragraphs.append(
            "An address is listed when this site lists it, from its mail logs or by hand."
        )
    if others := [one for one in zone.lists if one != LOCAL]:
        paragraphs.append(
            "An address is listed when it is in one of these lists, which have criteria of their"
            f" own: {', '.join(others)}."
        )
    if zone.sites:
        paragraphs.append(
            f"An address is listed when at least {zone.quorum} of these sites list it, each by"
            f" its own policy: {', '.join(zone.sites)}."
        )
    if zone.allowlists:
        paragraphs.append(
            f"An address in one of these lists is never listed: {', '.join(zone.allowlists)}."
        )
    return [
        *paragraphs,
        "The listing of a network or an autonomous system covers every address in it,"
        " including those that never sent unwanted mail.",
        "An address on our allowlist is never listed, whatever else covers it.",
    ]


def _by_hand(config: Config) -> list[str]:
    rules = config.accountability
    who = "Anyone with access to the server"
    if rules.administrators:
        who = f"Only the named administrators, of whom there are {len(set(rules.administrators))},"
    paragraphs = [
        f"{who} may list an address, a network or an autonomous system,"
        " for 1 day unless they choose otherwise."
    ]
    if any("update" in key.may for key in config.keys.values()):
        paragraphs.append("The holders of certain keys may list and delist by DNS UPDATE.")
    return [
        *paragraphs,
        "A listing must give a reason." if rules.require_reason else "A reason is optional.",
        *_approval(rules),
        "Every listing and removal is recorded, with who made it and when.",
    ]


def _approval(rules: AccountabilitySettings) -> list[str]:
    cases = {
        "permanent": f"is permanent or lasts more than {format_duration(rules.longest)}",
        "wide": f"covers more than a /{rules.widest_ipv4} (IPv6 /{rules.widest_ipv6}),"
        " or an autonomous system",
    }
    return [
        f"A second administrator must approve a listing that {case}."
        for kind, case in cases.items()
        if kind in rules.second_approval
    ] or ["No second administrator needs to approve."]


def _removal(config: Config, zone: ZoneSettings) -> list[str]:
    paragraphs = [
        "A temporary listing ends by itself when it expires."
        " A permanent one stays until an administrator removes it."
    ]
    has_form = bool(zone.lookup_url and config.web.removals_per_hour)
    if zone.lookup_url:
        purpose = "To see why an address is listed" + (" and ask for removal" if has_form else "")
        paragraphs.append(f"{purpose}: {zone.lookup_url}")
    if zone.contact:
        paragraphs.append(f"To ask for removal by mail, write to {zone.contact}.")
    elif not has_form:
        # The SOA's default contact is only a convention, but RFC 5321 requires this mailbox.
        paragraphs.append(
            "To ask for removal, write to the postmaster of the domain that refused your mail."
        )
    if config.web.self_removal:
        paragraphs += [
            "On the lookup page a sender can lift the automatic ban of an address at once, but"
            " only one time for each address.",
            "An administrator decides every other request.",
        ]
    else:
        paragraphs.append("An administrator decides each request.")
    if zone.sites or set(zone.lists) - {LOCAL}:
        paragraphs.append(
            "What another site or list has listed, only they can remove;"
            " we can put the address on our allowlist."
        )
    return paragraphs


def _answers(config: Config, zone: ZoneSettings) -> list[str]:
    paragraphs = []
    if LOCAL in zone.lists:
        address, prefix, asn = (format_code(CODES[kind]) for kind in ("address", "prefix", "asn"))
        paragraphs.append(
            f"In this site's own list, {address} stands for an address, {prefix} for a network and"
            f" {asn} for an autonomous system, unless the listing was given a code of its own."
        )
    paragraphs += (
        f"{format_code(code)} stands for the list {name}."
        for name in zone.lists
        if name in config.lists and (code := config.lists[name].code)
    )
    return [
        *paragraphs,
        f"The TXT record gives the reason. Answers may be cached for {format_duration(zone.ttl)},"
        " unless a listing sets another time.",
        "For testing, 127.0.0.2 is always listed and 127.0.0.1 never.",
    ]
