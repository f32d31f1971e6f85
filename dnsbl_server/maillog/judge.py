"""Gives each event its category, and the rule by which `classic` and `cautious` count it.

Only the server's own words decide. Whatever the client chose is taken out of the reply first.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from dnsbl_server import categories
from dnsbl_server.config import Config
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.maillog import replies
from dnsbl_server.maillog.events import LogEvent


class Judgement(NamedTuple):
    category: str
    rule: str = ""
    cause: str = ""
    excuse: str = ""  # why there is no rule


_EXCUSES = {
    categories.OUR_FAULT: "our own fault",
    categories.GREYLISTING: "greylisting",
    categories.LIMIT: "a limit of size or rate",
    categories.IGNORED: "the reply is in ignore_replies",
    categories.OWN_LIST: "this list caused the rejection",
}
_NOT_CLASSIC = "this profile does not count this kind of line"
_TEMPORARY = "a temporary rejection"
_NO_KEYWORD = "the filter's reply holds none of the keywords"
_ACCEPTED = Judgement(categories.ACCEPTED, excuse="accepted mail")
_TAGGED = Judgement(categories.TAGGED, excuse="accepted mail, marked as spam")


class Judge:
    def __init__(self, config: Config) -> None:
        self._settings = config.ingest
        self._profile = policy_of(config).profile
        self._traps = frozenset(config.ingest.traps)
        self._ignored = [" ".join(text.lower().split()) for text in config.ingest.ignore_replies]
        # The longest phrase first, so that it can make an exception to a shorter one.
        self._phrases = sorted(
            ((phrase, name) for name, some in config.ingest.replies.items() for phrase in some),
            key=lambda item: -len(item[0]),
        )
        zones = "|".join(map(re.escape, config.zones)) or "(?!)"
        # A mail server that has an access key asks KEY.zone.
        self._own_zone = re.compile(rf"(?<![\w.-])(?:[\w-]{{16,63}}\.)?(?:{zones})(?!\.?[\w-])")
        self._weigh = lru_cache(maxsize=4096)(self._weigh_reply)

    def judge(self, event: LogEvent) -> Judgement | None:
        """None if the event is nothing to report."""
        kind = event.kind
        if kind == "accepted":
            return _ACCEPTED
        if kind == "tagged":
            return _TAGGED
        if kind == "sasl":
            return self._of_login(event)
        found = None
        if kind != "recipient":
            found = self._weigh(
                replies.servers_words(event.reply, event.client, event.echoes),
                kind == "content",
                event.temporary,
                event.is_classic,
                event.by_list or (bool(event.notes) and self.names_this_list(event.notes)),
                event.category,
                event.fallback,
            )
        if self._traps and self.trap_in(event):
            is_own = found and found.category == categories.OWN_LIST
            return Judgement(categories.OWN_LIST if is_own else categories.TRAP, "trap")
        return found

    def names_this_list(self, text: str) -> bool:
        return any(mark in text for mark in self._settings.own_marks) or bool(
            self._own_zone.search(text.lower())
        )

    def trap_in(self, event: LogEvent) -> str:
        for recipient in event.recipients:
            address = recipient.lower()
            if address in self._traps or address[address.rfind("@") :] in self._traps:
                return recipient
        return ""

    def _of_login(self, event: LogEvent) -> Judgement | None:
        if not self._settings.sasl:
            return None
        if replies.SASL_FAULT.search(event.reply.lower()):
            return Judgement(categories.OUR_FAULT, excuse=_EXCUSES[categories.OUR_FAULT])
        if event.is_classic:
            return Judgement(categories.LOGIN, "sasl")
        return Judgement(categories.LOGIN, excuse=_NOT_CLASSIC)

    def _weigh_reply(
        self,
        reply: str,
        by_filter: bool,
        temporary: bool,
        is_classic: bool,
        is_own: bool,
        settled: str,
        fallback: str,
    ) -> Judgement:
        words = replies.without_addresses(reply)
        text, cause = words.lower(), ""
        if category := settled:
            is_own = is_own and category != categories.OUR_FAULT
        else:
            category, cause = replies.categorise(
                words, temporary=temporary, by_filter=by_filter, keywords=self._settings.keywords
            )
            is_own = (is_own or self.names_this_list(words)) and not replies.FAULT.search(text)
        given = next((name for phrase, name in self._phrases if phrase in text), "")
        if any(phrase in text for phrase in self._ignored):
            given = categories.IGNORED
        is_own = is_own or given == categories.OWN_LIST

        if given in categories.ABUSE:
            excuse = ""
        elif given in _EXCUSES and given != categories.OWN_LIST:
            excuse = _EXCUSES[given]
        elif settled == categories.OUR_FAULT:
            excuse = _EXCUSES[settled]
        else:
            excuse = self._classic_excuse(words, by_filter, temporary)
        if is_own and not self._profile.count_own:
            excuse = _EXCUSES[categories.OWN_LIST]
        if not is_classic:
            excuse = excuse or _NOT_CLASSIC

        if is_own:
            category, cause = categories.OWN_LIST, ""
        elif given:
            category, cause = given, cause if given == category else ""
        elif category == categories.UNKNOWN:
            category, cause = (fallback, "") if fallback else (category, replies.cause_of(words))
        if category == categories.OUR_FAULT:
            excuse = _EXCUSES[category]
        return Judgement(
            category, "" if excuse else "spam" if by_filter else "reject", cause, excuse
        )

    def _classic_excuse(self, words: str, by_filter: bool, temporary: bool) -> str:
        """By these rules every rejection counts, unless its words excuse it."""
        text = words.lower()
        if replies.GREYLISTING.search(text) or (temporary and replies.COME_BACK.search(text)):
            return _EXCUSES[categories.GREYLISTING]
        if replies.SIZE.search(text):
            return _EXCUSES[categories.LIMIT]
        if replies.FAULT.search(text) or replies.FAULT_CODE.search(text):
            return _EXCUSES[categories.OUR_FAULT]
        if temporary and replies.PASSING_FAULT.search(text):
            return _TEMPORARY
        if temporary and not (self._profile.count_temporary or replies.RELAYING.search(text)):
            return _TEMPORARY
        if by_filter and not any(word in words for word in self._settings.keywords):
            return _NO_KEYWORD
        return ""
