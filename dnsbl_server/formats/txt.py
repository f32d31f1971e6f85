"""The quoted text of a TXT record in zone data."""

import re

from dnsbl_server.textfile import decode

_TXT_STRING = re.compile(r'"((?:\\.|[^"\\])*)"\s*')
_TXT_ESCAPE = re.compile(rb"\\([01][0-9]{2}|2[0-4][0-9]|25[0-5]|.)")


def parse_txt(value: str) -> str:
    """Quoted strings as in a zone file; anything else is taken as it stands."""
    if not value or _TXT_STRING.sub("", value):
        return value
    text = "".join(_TXT_STRING.findall(value)).encode()
    return decode(_TXT_ESCAPE.sub(lambda m: bytes([int(m[1])]) if len(m[1]) == 3 else m[1], text))
