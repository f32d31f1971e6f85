"""Writes listings as a `combined` file."""

from collections.abc import Iterable, Iterator

from dnsbl_server.formats.entries import Entry
from dnsbl_server.model import ALWAYS_LISTED, format_code
from dnsbl_server.targets import Network


def write(lists: Iterable[Iterable[Entry]]) -> Iterator[str]:
    """Each list, IPv4 first, is a dataset for each family. In those, the narrowest entry wins."""
    yield "# An rbldnsd dataset of the type `combined`.\n"
    for entries in lists:
        version = None
        for target, reason, code, *_ in entries:
            assert isinstance(target, Network)
            if target.version != version:
                version = target.version
                yield f"$DATASET ip{version}trie @\n"
            # A leading = is dropped when it is read.
            template = ("=" if reason.startswith("=") else "") + reason.replace("$", "$$")
            yield f"{target} :{format_code(code or ALWAYS_LISTED.first)}:{template}\n"
