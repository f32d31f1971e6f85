"""The actions of Postfix's and Sendmail's access tables, and their kin, that refuse nobody.

Such a table looks like a plain list with reasons. native/scan/lines.c leaves every line with one of
these words to Python.
"""

import re

from dnsbl_server.errors import InvalidValueError

ALLOWING = (
    *("ok", "dunno", "permit", "permitted", "allow", "allowed", "accept", "accepted"),
    *("allowlist", "allowlisted", "whitelist", "whitelisted"),
)
# A reason may well begin with one of these, so they count only alone or in capitals.
AMBIGUOUS = (
    *("relay", "skip", "friend", "pass", "ignore", "trusted"),
    *("info", "warn", "prepend", "filter", "hold", "bcc", "redirect"),
)
_FIRST_WORD = re.compile(r"""["']?([A-Za-z]++)(?![0-9])["']?\s*+([#;]|$)?""")


def objection_to(text: str) -> InvalidValueError | None:
    """Why a target that is followed by this text must not be listed."""
    if not (match := _FIRST_WORD.match(text)):
        return None
    word, is_alone = match[1], match[2] is not None
    if word.lower() in ALLOWING or (word.lower() in AMBIGUOUS and (is_alone or word.isupper())):
        return InvalidValueError(
            f"{word!r} lets a client through in an access table, so this is not listed"
        )
    return None
