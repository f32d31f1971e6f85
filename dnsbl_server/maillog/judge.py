"""Whether an event is an offence, and under which rule.

Only the server's own words decide. Whatever the client chose is taken out of the reply first.
"""

import re
from collections.abc import Iterable
from functools import lru_cache

from dnsbl_server.config import Config
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.maillog.events import LogEvent


def _any_of(*phrases: str) -> re.Pattern[str]:
    return re.compile("|".join(phrases))


# These are matched against the reply in lower case.
_GREYLISTING = _any_of("gr[ea]y[ -]?list", "postgrey")
_COME_BACK = _any_of(
    r"^(?:4.. )?4\.2\.0",
    "again later",
    "again in ",
    "try later",
    "try again",
    "please retry",
    "back later",
    "service (?:is |currently |temporarily )unavailable",
)
_OUR_FAULT = _any_of(
    # RFC 3463: X.3 is our mail system, X.4.3 our directory server, X.2.2 a full mailbox.
    r"^(?:[45].. )?(?:4\.3\.|5\.3\.[0-25]|[45]\.4\.3|[45]\.2\.2)",
    "configuration (?:error|problem)",
    "lookup failure",
    "insufficient (?:system storage|disk space)",
    "disk (?:is )?full",
    "no space left",
    "queue file write error",
    "local problem",
    "internal (?:server )?error",
    "ports busy",
    "mail transport (?:unavailable|error)",
    "over quota|quota exceeded|mailbox (?:is )?full",
    "open resolver|public resolver",  # a list's way to refuse our resolver
)
_PASSING_FAULT = _any_of(
    "fail(?:ed|ure)",
    "error",
    "could not|couldn't|unable to|cannot (?:be )?(?:resolve|connect|open)",
    "timed? ?out",
    "connection refused|lost connection|no route to host|network is unreachable",
    "temporarily suspended",
    "in progress",
    "lookup defer|did not complete",
)
_RELAYING = _any_of("relay access denied", "relaying denied", "relay not permitted")
_SASL_FAULT = _any_of("connection lost", "temporary", "generic failure", "transient", "aborted")
_CLIENTS_TEXT = re.compile(r"<[^<>]*+>|(?<!\S)[^\s@]*+@\S*|\b(?:helo|ehlo)=\S+", re.IGNORECASE)


class Judge:
    def __init__(self, config: Config) -> None:
        self._settings = config.ingest
        self._profile = policy_of(config).profile
        self._traps = frozenset(config.ingest.traps)
        self._ignored = [text.lower() for text in config.ingest.ignore_replies]
        zones = "|".join(map(re.escape, config.zones))
        self._own_zone = re.compile(rf"(?<![\w.-])(?:{zones})(?!\.?[\w-])")
        self._weigh = lru_cache(maxsize=1024)(self._weigh_reply)

    def rule_for(self, event: LogEvent) -> str | None:
        kind, temporary, reply = event.kind, event.temporary, event.reply
        if self._traps and self._is_trap(event.recipients):
            return "trap"
        if kind == "recipient":
            return None
        if kind == "sasl":
            counts = self._settings.sasl and not _SASL_FAULT.search(reply.lower())
            return "sasl" if counts else None
        if not self._profile.count_own and (event.by_list or self._is_marked(event.notes)):
            return None
        return self._weigh(kind, temporary, _servers_words(reply, event.client, event.echoes))

    def _weigh_reply(self, kind: str, temporary: bool, reply: str) -> str | None:
        text = reply.lower()
        if _GREYLISTING.search(text) or _OUR_FAULT.search(text):
            return None
        if temporary and (_COME_BACK.search(text) or _PASSING_FAULT.search(text)):
            return None
        if any(phrase in text for phrase in self._ignored):
            return None
        if temporary and not (self._profile.count_temporary or _RELAYING.search(text)):
            return None
        if not self._profile.count_own and (self._own_zone.search(text) or self._is_marked(reply)):
            return None
        if kind == "reject":
            return "reject"
        return "spam" if any(word in reply for word in self._settings.keywords) else None

    def _is_marked(self, text: str) -> bool:
        return any(mark in text for mark in self._settings.own_marks)

    def _is_trap(self, recipients: Iterable[str]) -> bool:
        return any(
            address in self._traps or address[address.rfind("@") :] in self._traps
            for address in map(str.lower, recipients)
        )


def _servers_words(reply: str, client: str, echoes: Iterable[str]) -> str:
    reply = reply.replace(client, "") if len(client) > 6 else reply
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
    return _CLIENTS_TEXT.sub("", reply) if "@" in reply or "<" in reply or "=" in reply else reply
