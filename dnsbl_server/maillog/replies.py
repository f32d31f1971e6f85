"""The category of a reply. The rules see the server's own words, in lower case."""

import json
import re
from collections.abc import Iterable
from functools import lru_cache

from dnsbl_server import categories
from dnsbl_server.maillog.regex import regex

MAX_CAUSE_CHARACTERS = 200


def _any_of(*phrases: str) -> re.Pattern[str]:
    return regex("|".join(phrases))


GREYLISTING = _any_of("gr[ea]y[ -]?list", "postgrey")
COME_BACK = _any_of(
    r"^(?:4.. )?4\.2\.0",
    "again later",
    "again in ",
    "try later",
    "try again",
    "please retry",
    "back later",
    "service (?:is |currently |temporarily )unavailable",
)
# RFC 3463: X.3 is our mail system, X.4.3 our directory server.
FAULT_CODE = _any_of(r"^(?:[45].. )?(?:4\.3\.|5\.3\.[0-25]|[45]\.4\.3)")
_DOWN = r"un(?:available|reachable)|not (?:available|reachable|running|responding)|down\b|offline"
FAULT = _any_of(
    "configuration (?:error|problem)",
    "lookup (?:failure|problem)",
    "insufficient (?:system storage|disk space)",
    "disk (?:is )?full",
    "no space left",
    "queue file write error",
    "local (?:problem|data error)",
    "internal (?:server )?error",
    "ports busy|server (?:is )?(?:too )?busy|for maintenance|shutting down|out of memory",
    "mail transport (?:unavailable|error)",
    # The server behind us did not say whether the recipient exists.
    "recipient address rejected: unverified address",
    "address verification (?:problem|in progress)",
    "could not complete recipient verify",
    rf"(?:scann?er|scanning|clamd|spamd|anti-?virus)\W+(?:\w+ )?(?:failed|failure|{_DOWN})",
    r"(?:spam|virus|malware|content)\W?(?:filter|check|scan|service)\w* "
    rf"(?:\w+ ){{0,3}}(?:{_DOWN})",
    "(?:cannot|unable to|failed to) scan",
    # The ways of lists to refuse our resolver, which look like a listing of everyone.
    "(?:open|public) resolver",
    r"\b127\.255\.255\.[0-9]",
    "/returnc/",
    "excess(?:ive)? (?:volume|(?:number of )?queries)",
    "too many queries",
    r"quer(?:y|ies) (?:\w+ )?(?:refused|blocked|denied|limit)",
    "typing error in dnsbl",
    "(?:invalid|expired|disabled|unauthori[sz]ed) (?:\\w+ )?(?:key|query|resolver)",
)
# These mean a fault only in a temporary reply.
PASSING_FAULT = _any_of(
    "fail(?:ed|ure)",
    "error",
    "could not|couldn't|unable to|cannot (?:be )?(?:resolve|connect|open)",
    "timed? ?out",
    "connection refused|lost connection|no route to host|network is unreachable",
    "temporarily suspended",
    _DOWN,
    "in progress",
    "lookup defer|did not complete",
)
SIZE = _any_of(
    r"^(?:[45].. )?(?:[45]\.2\.[23]|5\.3\.4)",
    r"over ?quota|disk quota|quota exceeded|mailbox (?:is )?full",
    r"(?:message|mail|file|attachment) (?:\w+ ){0,2}too (?:big|large)",
    r"size (?:limit )?exceed|exceeds (?:\w+ ){0,3}size|size limit",
)
RELAYING = _any_of("relay access denied", "relaying denied", "relay not permitted")
SASL_FAULT = _any_of("connection lost", "temporary", "generic failure", "transient", "aborted")

_RELAYING = _any_of(
    RELAYING.pattern, "relay(?:ing)? (?:is )?(?:denied|prohibited|not (?:allowed|permitted))",
    "(?:do not|don't|unable to) relay",
)  # fmt: skip
_RATE = _any_of(
    "too many (?!unrecognized)", "too much", r"\brate\b", "ratelimit", "limit (?:exceeded|reached)"
)
_UNKNOWN_RECIPIENT = _any_of(
    r"^(?:[45].. )?[45]\.1\.[16] (?!.*unverified)",
    "(?:user|recipient|mailbox) (?:is )?(?:unknown|not found|does ?n[o']t exist|unavailable)",
    "(?:unknown|invalid|no such) (?:local |virtual )?(?:user|recipient|mailbox|local.?part)",
    "unroute?able address",
    "recipient verify failed",
    "mailing list expansion problem",  # OpenSMTPD, for a user who is not in its virtual table
    "user has moved",
    "mailbox disabled",
)
_NAME_CHECK = _any_of(
    r"^(?:[45].. )?[45]\.(?:1\.[28]|7\.25|7\.27) ",
    "(?:host|domain) not found",
    "cannot find your (?:reverse )?hostname",
    "fully.qualified|fqdn|unqualified|domain name required",
    "does not (?:resolve|exist|accept mail)",
    r"(?:invalid|bad|forged|no|illegal) (?:helo|ehlo)|helo command rejected: invalid",
    r"\b(?:rdns|ptr|reverse (?:dns|lookup|host ?name))\b",
    "host lookup failed|ip name (?:lookup failed|possibly forged)",
    "malformed dns server reply|null ?mx",
)
# What follows these is the reply of a host that the sender's domain names.
_SENDER_CHECK = _any_of(
    "sender address rejected: un(?:verified|deliverable)", "sender verif(?:y|ication)"
)
_AUTHENTICITY = _any_of(r"\b(?:spf|dmarc|dkim)\b", r"^(?:[45].. )?[45]\.7\.2[0-46] ")
_POLICY = _any_of(
    "access denied|administrative prohibition",
    "(?:client host|sender address|helo command|data command) rejected",
    r"\bbanned\b|\bpolicy\b|content rejected|not owned by user|not logged in",
    "(?:black|block|deny).?list",
    "(?:authentication|encryption|starttls|tls) (?:is )?required|must issue a starttls",
    "header syntax|failing address|sender .{0,40}header|maximum allowed line length",
    "restricted characters|multi-recipient bounce",
    "(?:attachment|extension|file type).{0,80} blocked",
)
# A rule about files judges no content, whatever the file is called and whatever the rule is for.
_FILE_RULE = _any_of(
    r"(?:attachment|extension|file (?:type|name)).{0,80} (?:not allowed|forbidden|may not)",
    r"(?:cannot|can't|could not|not) be (?:checked|scanned)",
)
_PROTOCOL = _any_of(r"^(?:5.. )?5\.5\.1 protocol error", "improper use of smtp command pipelining")
_SPAM = _any_of(r"\b(?:spam|ube\b|uce\b|junk|virus|malware|infected|phish|gtube|unsolicited)")
_ZONE = r"((?:[\w-]+\.)+[a-z][\w-]*)"
_LISTED = regex(
    r"(?:blocked using|(?<!not )(?<!white)(?<!allow)listed (?:at|in|on|by)|(?:black|block) ?list at"
    rf"|(?:^|\b(?:ip|host) )found in) (?:\w+ )?{_ZONE}"
)
# A reply that speaks of a list without naming it is left unknown: the list may be this one.
_A_LIST = _any_of(r"\b(?:spamhaus|spamcop|barracudacentral|abusix|uceprotect)\b")
# A list of domains says nothing against the server that forwards their mail.
_OF_THE_SENDER = _any_of("(?:sender|recipient) (?:address|domain)", r"\b(?:ur[il]|link)s?\b")
_QUOTATION = regex(r"\b(said|header is|input|banned|explanation)\b.*", re.IGNORECASE)
_QUOTED = regex(r'"[^"]*+"')
_DOTTED = regex(r"\w\.\w")
_CODES = regex(r"(?:[45][0-9]{2}[ -])?(?:[45]\.[0-9.]++ )?")
_QUOTING = regex(r"@|helo|ehlo|[^\s0-9.][0-9]*+\.|\.[0-9]*+[^\s0-9.]", re.IGNORECASE)
_ACCESS_KEY = regex(r"^[\w-]{16,63}\.(?=.*\.)")
_CLIENTS_TEXT = regex(
    r"<[^<>]*+>|(?<!\S)[^\s@]*+@\S*|\b(?:helo|ehlo)=\S+"
    r"|(?:(?<=host )|(?<=command )|(?<=address ))\[[^\]]*+\]",
    re.IGNORECASE,
)


def categorise(
    words: str, *, temporary: bool, by_filter: bool, keywords: Iterable[str] = ()
) -> tuple[str, str]:
    """The category, and for `blocklist` the list's zone.

    The innocent meanings are tried first, so a reply that has both kinds of word bans nobody.
    """
    text = words.lower()
    if _SENDER_CHECK.search(text):
        return categories.NAME_CHECK, ""
    if FAULT.search(text) or text.endswith("service unavailable - try again later"):
        return categories.OUR_FAULT, ""
    if listed := _LISTED.search(text):
        if _OF_THE_SENDER.search(text, 0, listed.start()):
            return categories.POLICY, ""
        if not GREYLISTING.search(text, 0, listed.end()):
            return categories.BLOCKLIST, _ACCESS_KEY.sub("", listed[1])
    if "undeliverable address" in text:  # the reply of the server behind us follows
        is_unknown = _UNKNOWN_RECIPIENT.search(text.rpartition("undeliverable address")[2])
        return categories.UNKNOWN_RECIPIENT if is_unknown else categories.OUR_FAULT, ""
    # File names, domains and quoted text may be the sender's.
    tokens = _QUOTED.sub("", _QUOTATION.sub(r"\1", words)).split()
    plain = " ".join(
        one for one in tokens if _CODES.fullmatch(f"{one} ") or not _DOTTED.search(one)
    )
    return _by_words(plain, temporary, by_filter, keywords), ""


def _by_words(words: str, temporary: bool, by_filter: bool, keywords: Iterable[str]) -> str:
    text = words.lower()
    if GREYLISTING.search(text) or text.endswith("4.3.2 service currently unavailable"):
        return categories.GREYLISTING  # the second is postscreen's, after its deep tests
    if SIZE.search(text) or _RATE.search(text):
        return categories.LIMIT
    if temporary and FAULT_CODE.search(text):
        return categories.OUR_FAULT
    if temporary and COME_BACK.search(text):
        return categories.GREYLISTING
    if _AUTHENTICITY.search(text):
        return categories.POLICY
    if _RELAYING.search(text) and not (temporary and PASSING_FAULT.search(text)):
        return categories.RELAY
    if _UNKNOWN_RECIPIENT.search(text):
        is_senders = "sender address rejected" in text
        return categories.POLICY if is_senders else categories.UNKNOWN_RECIPIENT
    if _NAME_CHECK.search(text):
        return categories.NAME_CHECK
    if temporary and PASSING_FAULT.search(text):
        return categories.OUR_FAULT
    if _PROTOCOL.search(text):
        return categories.PROTOCOL
    if _A_LIST.search(text):
        return categories.POLICY if _OF_THE_SENDER.search(text) else categories.BLOCKLIST
    if _FILE_RULE.search(text):
        return categories.POLICY
    if by_filter and (_SPAM.search(text) or any(word in words for word in keywords)):
        return categories.SPAM
    if _POLICY.search(text):
        return categories.POLICY
    return categories.OUR_FAULT if FAULT_CODE.search(text) else categories.UNKNOWN


def servers_words(reply: str, client: str, echoes: Iterable[str]) -> str:
    """The reply without the client's address, and without what the client chose."""
    reply = reply.replace(client, "") if len(client) > 6 else reply
    if not _may_quote(reply):
        return reply
    lowered = reply.lower()
    for echo in echoes:
        domain = echo.rpartition("@")[2].lower()
        if not domain or domain not in lowered:
            continue
        if "@" in echo:
            reply = reply.replace(echo, "@").replace(re.sub(r'\\(.)|"', r"\1", echo), "@")
        # A name without a dot is taken out only where it is called the HELO name: otherwise a
        # client could remove the server's own words by choosing one of them. For the same reason
        # the name of a list stays.
        if "." in domain.strip(".") and " " not in domain and domain.strip(".0123456789"):
            where = r"(?<![\w.-])(?<!using )(?<!listed at )"
        else:
            where = r"(?:(?<=helo )|(?<=ehlo )|(?<=helo name ))"
        reply = re.sub(rf"{where}{re.escape(domain)}(?!\.?[\w-])", "", reply, flags=re.IGNORECASE)
    return reply


@lru_cache(maxsize=1024)
def _may_quote(reply: str) -> bool:
    return bool(_QUOTING.search(reply))


def without_addresses(words: str) -> str:
    """Takes out what has the shape of the client's text, though the line gives it nowhere else."""
    return " ".join(_CLIENTS_TEXT.sub("", words).split())


def cause_of(words: str) -> str:
    """What stands for a reply that no rule knows. As a phrase under `replies`, it matches it."""
    codes = _CODES.match(words)
    return (words[codes.end() if codes else 0 :].strip(" :;") or words)[:MAX_CAUSE_CHARACTERS]


def setting_for(cause: str) -> str:
    """The setting that would make such a reply count."""
    return f"[ingest.replies] {categories.SPAM} = [{json.dumps(cause, ensure_ascii=False)}]"
