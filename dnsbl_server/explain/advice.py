"""What an administrator can do about a verdict or a rejection."""

from collections.abc import Iterator

from dnsbl_server import categories
from dnsbl_server.config import Config
from dnsbl_server.explain.history import History
from dnsbl_server.explain.verdict import Verdict
from dnsbl_server.model import LOCAL, Listing
from dnsbl_server.store.rejections import Rejection
from dnsbl_server.times import HOUR, format_duration, format_instant

_RECENT = HOUR
# Each follows "was refused".
_CAUSES = {
    categories.OWN_LIST: "because of this list",
    categories.RELAY: "as an attempt to relay",
    categories.SPAM: "as spam, by the content filter",
    categories.TRAP: "because it went to a spam trap",
    categories.BLOCKLIST: "because of another blocklist",
    categories.HARVESTING: "for trying many mailboxes that do not exist",
    categories.PROTOCOL: "for breaking the SMTP protocol",
    categories.LOGIN: "for a wrong password",
    categories.PATTERN: "by one of your own patterns",
    categories.UNKNOWN_RECIPIENT: "because the recipient does not exist",
    categories.NAME_CHECK: "because a host or sender name does not resolve",
    categories.POLICY: "by an access rule of the mail server",
    categories.LIMIT: "for going over a limit of size, quota or rate",
    categories.GREYLISTING: "for the time being, by greylisting",
    categories.OUR_FAULT: "because of a fault on our side",
}
_REMEDIES = {
    categories.UNKNOWN: "See the mail server's own words in the log line below.",
    categories.RELAY: "It was for a domain that is not yours. A user of yours must log in first.",
    categories.GREYLISTING: "Nothing: the sending server tries again by itself.",
    categories.OUR_FAULT: "Mend the fault that the log line names.",
    categories.SPAM: "If it was not spam, look in the content filter's log for the score.",
    categories.BLOCKLIST: "The log line names that list. The sender must ask there for removal.",
    categories.UNKNOWN_RECIPIENT: "Have the sender check the recipient's address.",
    categories.NAME_CHECK: "The sender must mend the name in DNS; the log line says which.",
}
_OF_RULE = {"spam": categories.SPAM, "trap": categories.TRAP, "sasl": categories.LOGIN}


def category_of(rejection: Rejection, config: Config) -> str:
    """An older release recorded none, but the rule or the name of a zone often tells."""
    if rejection.category:
        return rejection.category
    if any(f" {zone}" in rejection.line.lower() for zone in config.zones):
        return categories.OWN_LIST
    return _OF_RULE.get(rejection.rule, categories.UNKNOWN)


def cause_of(category: str) -> str:
    return _CAUSES.get(category, "by the mail server")


def when_unlisted(config: Config, verdict: Verdict, history: History, now: int) -> list[str]:
    steps = []
    if any(zone.incomplete for zone in verdict.zones):
        steps.append("A list cannot be read, so the answer is SERVFAIL: run `dnsbl doctor`.")
    bans = [ladder.listing for ladder in history.ladders if ladder.listing]
    ends = [ban.expires for ban in bans if ban.expires and ban.expires <= now]
    if ends and now - max(ends) < _RECENT:
        ttl = max(zone.ttl for zone in config.zones.values())
        steps.append(
            f"A ban ended at {format_instant(max(ends))}. Resolvers may remember it for"
            f" {format_duration(ttl)}, and a running Postfix smtpd until `postfix reload`."
        )
    steps = steps or ["Nothing here: this list does not refuse its mail."]
    if logged := [one for one in history.ladders[0].record if one.is_logged]:
        when, category = format_instant(logged[-1].time), category_of(logged[-1], config)
        steps.append(f"Its mail was last refused {cause_of(category)}, at {when}.")
    return steps


def for_rejection(category: str, is_listed: bool) -> list[str]:
    if category == categories.OWN_LIST:
        return [] if is_listed else ["It is no longer listed: have the message sent again."]
    return [_REMEDIES.get(category, "This list did not cause that: see the log line below.")]


def when_listed(verdict: Verdict, requests: list[int]) -> Iterator[str]:
    """`requests` are those that wait for its removal."""
    findings = [f for zone in verdict.zones for f in zone.findings if f.list != "test"]
    if not findings:
        yield "Nothing: it is a test entry, which is always listed (RFC 5782)."
        return
    for number in requests:
        yield f"Its removal has been asked for: `dnsbl pending {number}`, `dnsbl approve {number}`"
    own: list[Listing] = list(
        dict.fromkeys(one for f in findings for one in f.listings if one.list == LOCAL)
    )
    if own:
        targets = " ".join(str(listing.target) for listing in own)
        is_wide = any(listing.target.kind != "address" for listing in own)
        whom = ", and with it the whole network" if is_wide else ""
        yield f"To delist it{whom}: `dnsbl delist {targets}`"
    if any(finding.list == "primary" for finding in findings):
        yield "A secondary zone lists it: that can be changed only at its primary."
    if any(finding.list != "primary" for finding in findings):
        yield f"To exempt this address from every listing: `dnsbl allow {verdict.address}`"
    for advice in dict.fromkeys(filter(None, (categories.advice_for(f.text) for f in findings))):
        yield f"To tell whoever runs it: {advice}"
