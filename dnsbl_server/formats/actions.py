"""The words with which a row says what is to be done with its target, and what follows from them.

They come from Postfix's and Sendmail's access tables, from firewalls and from feeds. Some mean an
action wherever they stand alone. Others are as likely a reason or a category (`relay`, `spam`), and
count only where an action is expected.
"""

import re
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from dnsbl_server.config.lists import Use
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.text import quoted


class Action(Enum):
    BLOCK = auto()
    ALLOW = auto()
    NEUTRAL = auto()  # neither refuses the client nor vouches for it
    ENDED = auto()  # the row is kept only as history


class Fate(Enum):
    """What a row becomes. Of several for one row, the last of these holds."""

    ENTRY = auto()
    NOTHING = auto()
    EXCLUSION = auto()


class Said(NamedTuple):
    action: Action
    word: str


def _table(**words: str) -> dict[str, Action]:
    return {word: Action[name] for name, text in words.items() for word in text.split(", ")}


# Even with more words after them, as in `OK our partner`.
LEADING = _table(
    ALLOW="ok, permit, permitted, allow, allowed, accept, accepted, allowlist, allowlisted,"
    " whitelist, whitelisted",
    NEUTRAL="dunno",
    BLOCK="reject, deny, discard, defer",
)
CLEAR = LEADING | _table(
    ALLOW="allow list, white list, white listed, safelist, safelisted, welcomelist, trusted,"
    " benign, exempt, do not block, don t block, never block, false positive, not spam",
    NEUTRAL="exclude, excluded, nomatch, unblock, unblocked, not blocked, not listed",
    ENDED="delist, delisted, unlisted, remove, removed, delete, revoked, unban, unbanned",
    BLOCK="block, blocked, drop, denied, rejected, ban, banned, blacklist, blacklisted, blocklist,"
    " blocklisted, denylist",
)
# At the start of a reason these count alone or in capitals: `Relay attempt` is a reason.
ACCESS_TABLE = _table(
    ALLOW="relay, friend, pass, trusted",
    NEUTRAL="skip, ignore, info, warn, prepend, filter, hold, bcc, redirect",
    BLOCK="error, quarantine",
)
KNOWN = (CLEAR | ACCESS_TABLE) | _table(
    ALLOW="white, good, safe, clean, ham, harmless, legitimate, bypass",
    NEUTRAL="none, neutral, monitor, log, alert, watch, greylist, review",
    ENDED="expired, inactive, disabled, deleted",
    BLOCK="black, bad, listed, refuse, dropped",
)
# In a column of statuses or categories, where `relay` or `monitor` may be why it is listed.
OF_A_STATUS = {
    word: action
    for word, action in KNOWN.items()
    if word in CLEAR or (word not in ACCESS_TABLE and action in (Action.ALLOW, Action.ENDED))
}
# What a column of verdicts may say in place of an action.
THREATS = ("spam", "malicious", "suspicious", "abuse", "malware", "phishing", "botnet", "attack")
# What a column of actions is called.
LABELS = ("action", "policy", "decision", "verdict", "disposition", "permission", "access")

_LETTERS = re.compile(r"[a-z]+")
_FIRST_WORD = re.compile(r"""[^\w#;]*+([A-Za-z]++)(?![0-9])["')\]]?\s*+([#;]|$)?""")
_REFUSAL_CODE = re.compile(r"[45][0-9][0-9]\b")
WANTED = {"blocklist": Action.BLOCK, "allowlist": Action.ALLOW}


@lru_cache(maxsize=1024)
def phrase_of(field: str) -> str:
    """A field as the tables spell it; empty if it is more than a few words."""
    is_words = len(field) <= 24 and field.isascii() and not any(map(str.isdigit, field))
    return " ".join(_LETTERS.findall(field.lower())) if is_words else ""


def leading_action(text: str) -> Said | None:
    """The action that the text starts with, if it is the right-hand side of an access table."""
    if code := _REFUSAL_CODE.match(text):
        return Said(Action.BLOCK, code[0])
    if not (match := _FIRST_WORD.match(text)):
        return None
    word, is_alone = match[1], match[2] is not None
    action = LEADING.get(word.lower())
    if not action and (is_alone or word.isupper()):
        action = ACCESS_TABLE.get(word.lower())
    return Said(action, word) if action else None


def action_in(cell: str) -> Action | None:
    """For a cell that is known to hold an action."""
    if action := KNOWN.get(phrase_of(cell)):
        return action
    if said := leading_action(cell):
        return said.action
    return Action.BLOCK if cell.lower() in THREATS else None


def action_of_name(name: str) -> Action | None:
    """What the name of a set, or of a JSON key, says about all that is in it."""
    name = re.sub(r"(net|ip(v?[46])?|cidr|addr(ess)?)[\W_]?block(?!list|ed)", "", name.lower())
    if re.search("(?<!dis)allow|white|(?<!un)trust|(?<!un)safe|permit|false.?pos|benign", name):
        return Action.ALLOW
    if re.search("exclu|except|exempt|ignore|unb[la]", name):
        return Action.NEUTRAL
    if re.search("remov|delet|delist|expired", name):
        return Action.ENDED
    return Action.BLOCK if re.search("block|black|deny|banned", name) else None


def fate_of(action: Action | None, use: Use) -> Fate:
    """A row that goes against its list is an exclusion, or a wider row would take it in."""
    if action is None or action is WANTED.get(use):
        return Fate.ENTRY
    return Fate.NOTHING if action is Action.ENDED else Fate.EXCLUSION


def objection_to(said: Said, use: Use, *, is_expected: bool) -> InvalidValueError | None:
    """What to tell the user. An action is expected in a column of them, and in an allowlist."""
    word = quoted(said.word)
    if use == "both" and said.action in (Action.ALLOW, Action.BLOCK):
        return InvalidValueError(
            f"{word} cannot hold in a list that is in both `lists` and `allowlists`:"
            " give each use a [lists.NAME] of its own"
        )
    if is_expected or use != "blocklist" or said.action is Action.BLOCK:
        return None
    meaning = "ends a listing" if said.action is Action.ENDED else "lets a client through"
    return InvalidValueError(
        f"{word} {meaning}, so this is not listed; `columns` can name it an action or a reason"
    )
