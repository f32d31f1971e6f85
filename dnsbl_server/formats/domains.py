"""Domain names as the targets of a list."""

from dnsbl_server.config.lists import Use
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats import actions, cells, trailing
from dnsbl_server.formats.actions import Fate
from dnsbl_server.formats.entries import Name
from dnsbl_server.names import parse_domain, to_wire
from dnsbl_server.text import quoted


def parse_name(text: str) -> Name:
    """`*.example.org` is the subdomains, and `.example.org` is those and the name itself."""
    bare = text.removeprefix("*").removeprefix(".") if text.startswith((".", "*.")) else text
    if cells.kind_of(bare) is not cells.Kind.DOMAIN:
        raise InvalidValueError(f"{quoted(text)} is not a domain name")
    return Name(to_wire(parse_domain(bare)), not text.startswith("*"), bare != text)


def judge(word: str, rest: str, use: Use) -> tuple[bool, InvalidValueError | None]:
    """For a line in a file of bare names: whether it is an exclusion, and what is wrong with it.

    Raises InvalidValueError if it is no entry at all.
    """
    # Asked for as a name, 192.0.2.1 would be the query about 1.2.0.192.
    if word.rstrip(".").rpartition(".")[2].isdigit() or cells.kind_of(word) in cells.ADDRESSES:
        raise InvalidValueError(
            f"{quoted(word)} is an address in a file of domain names: give it a file of its own,"
            ' or set format = "plain" or "dnset"'
        )
    if rest.startswith((":", "#", ";")):
        return False, None
    for said in trailing.examine(rest.partition(" #")[0]).actions:
        if actions.fate_of(said.action, use) is not Fate.ENTRY:
            return True, actions.objection_to(said, use, is_expected=False)
    return False, None
