"""Writes listings as a `combined` file."""

import re
from collections.abc import Iterable, Iterator

from dnsbl_server.formats.entries import Entry
from dnsbl_server.formats.rbldnsd.parameters import has_parameters
from dnsbl_server.model import ALWAYS_LISTED, format_code
from dnsbl_server.targets import Network

_MAX_TEMPLATE_BYTES = 254
# With this base template, each entry's text is taken as it stands, unless it starts with =.
_LITERAL_TEXTS = "$= $=\n"


def write(lists: Iterable[Iterable[Entry]]) -> Iterator[str]:
    """Each list, IPv4 first, is a dataset for each family. In those, the narrowest entry wins."""
    yield "# An rbldnsd dataset of the type `combined`.\n"
    for entries in lists:
        version, has_base = None, False
        for entry in entries:
            assert isinstance(entry.target, Network)
            if entry.target.version != version:
                version, has_base = entry.target.version, False
                yield f"$DATASET ip{version}trie @\n"
            reason = entry.reason
            if has_parameters(reason):  # or a reason could make its entry need a key
                reason = re.sub(r"@(?=[ \t]*[\w.-]+=)", "(at)", reason)
            template = _template(reason)
            if len(template.encode()) > _MAX_TEMPLATE_BYTES and reason[0] not in "= ":
                # Doubling each $ has made it longer than rbldnsd reads.
                yield "" if has_base else _LITERAL_TEXTS
                template, has_base = reason, True
            yield f"{entry.target} :{format_code(entry.code or ALWAYS_LISTED.first)}:{template}\n"


def _template(reason: str) -> str:
    """It means the same with or without a base template: a leading = turns that off, and is
    dropped when it is read."""
    is_plain = reason[:1] not in ("", "=", " ") and "$" not in reason
    return reason if is_plain else "=" + reason.replace("$", "$$")
