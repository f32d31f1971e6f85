"""A listing as zone data spells it: the reversed name, and the quoted text."""

import re
from collections.abc import Sequence

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.targets import Network, parse_address, parse_network
from dnsbl_server.text import quoted
from dnsbl_server.textfile import decode

ADDRESS_LABEL = re.compile(r"[0-9]{1,3}|[a-f]")
_NIBBLES = re.compile(r"[0-9a-f](\.[0-9a-f]){3,31}")
_TXT_STRING = re.compile(r'"((?:\\.|[^"\\])*)"\s*')
_TXT_ESCAPE = re.compile(rb"\\([01][0-9]{2}|2[0-4][0-9]|25[0-5]|.)")


def parse_name(labels: Sequence[str]) -> Network:
    """`25.12.168.192`, `*.12.168.192`, 32 nibbles, or `*` and at least four nibbles."""
    name, wildcard = ".".join(labels), labels[0] == "*"
    fixed = labels[wildcard:]
    try:
        if _NIBBLES.fullmatch(".".join(fixed)) and wildcard == (len(fixed) < 32):
            digits = "".join(reversed(fixed)).ljust(32, "0")
            groups = (digits[start : start + 4] for start in range(0, 32, 4))
            return parse_network(f"{':'.join(groups)}/{4 * len(fixed)}")
        if wildcard:
            return parse_network(name)
        if all(label.isdigit() for label in labels):
            return parse_address(".".join(reversed(labels)))
    except InvalidValueError:
        pass
    raise InvalidValueError(
        f"{quoted(name)} is not a reversed address or a wildcard such as *.12.168.192"
    )


def parse_txt(value: str) -> str:
    """Quoted strings as in a zone file; anything else is taken as it stands."""
    if not value or _TXT_STRING.sub("", value):
        return value
    text = "".join(_TXT_STRING.findall(value)).encode()
    return decode(_TXT_ESCAPE.sub(lambda m: bytes([int(m[1])]) if len(m[1]) == 3 else m[1], text))
