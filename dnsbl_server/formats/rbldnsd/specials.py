"""The lines that start with `$`, and the records of a `generic` dataset."""

import re
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from itertools import takewhile

from dnsbl_server.config.values import MAX_TTL
from dnsbl_server.errors import DnsblError, InvalidValueError
from dnsbl_server.formats.rbldnsd.syntax import first_word, parse_address, parse_name
from dnsbl_server.records import MAX_STRING_BYTES, MX, A, Record, Soa, ns_record, txt_record
from dnsbl_server.text import quoted
from dnsbl_server.times import format_instant, parse_duration

MAX_NAMESERVERS = 32
_VARIABLES = tuple("0123456789=")
_SPECIAL = re.compile(r"[#;:]?\$(.*)", re.DOTALL)
_NUMBER = re.compile(r"[0-9]{1,10}")
_STAMP = re.compile(r"([0-9]{4})" + r"(?:[:-]?([0-9]{1,2}))?" * 5)
_RECORD = re.compile(r"(?:([0-9]\w*)[ \t]+)?(?:IN[ \t]+)?(A|TXT|MX)[ \t]+(.+)", re.I | re.DOTALL)


@dataclass
class Scope:
    """What each dataset of a `combined` file has of its own. It starts as the common one."""

    ttl: int = 0  # 0 takes the zone's
    variables: list[bytes | None] = field(default_factory=lambda: [None] * len(_VARIABLES))

    def copy(self) -> "Scope":
        return replace(self, variables=list(self.variables))


def special_in(line: str) -> tuple[str, str] | None:
    """The keyword in capitals and what follows it, if the line is a special one."""
    match = _SPECIAL.match(line)
    if not match:
        return None
    keyword, rest = first_word(match[1])
    return keyword.upper(), rest


class Specials:
    """What the special lines say about a whole list. The first `$SOA` and `$NS` count."""

    def __init__(self, now: int, min_ttl: int = 0, max_ttl: int = 0) -> None:
        self.common = Scope()
        self.soa: Soa | None = None
        self.nameservers: tuple[Record, ...] = ()
        self.expires: int | None = None
        self.max_range = 2**32
        self.now, self._min_ttl, self._max_ttl = now, min_ttl, max_ttl or MAX_TTL

    def take(self, keyword: str, rest: str, scope: Scope) -> None:
        words = rest.split()
        if keyword in _VARIABLES and rest:
            index = _VARIABLES.index(keyword)
            scope.variables[index] = scope.variables[index] or rest.encode("latin-1")
        elif keyword == "TTL" and len(words) == 1:
            scope.ttl = self._ttl(rest)
        elif keyword == "SOA" and len(words) == 8:
            self.soa = self.soa or self._parse_soa(words)
        elif keyword == "NS" and len(words) > 1:
            self.nameservers = self.nameservers or self._parse_nameservers(words)
        elif keyword == "MAXRANGE4" and len(words) == 1:
            self._limit_range(rest)
        elif keyword == "TIMESTAMP" and len(words) in (1, 2):
            self._take_timestamp(*words)
        else:
            line = f"${keyword} {rest}".strip()
            raise InvalidValueError(f"{quoted(line)} is not a special entry that rbldnsd takes")

    def parse_record(self, line: str, scope: Scope) -> tuple[bytes, Record]:
        """`NAME [TTL] TYPE DATA`, where the type is A, TXT or MX."""
        owner, rest = first_word(line)
        if not (match := _RECORD.fullmatch(rest)):
            raise InvalidValueError(f"{quoted(line)} is not an A, TXT or MX record")
        name = b"" if owner == "@" else parse_name(owner)
        ttl, kind, data = self._ttl(match[1] or "0") or scope.ttl, match[2].upper(), match[3]
        word, rest = first_word(data)
        if kind == "A":
            return name, Record(A, ttl, parse_address(re.split("[#;]", word)[0]).to_bytes(4))
        if kind == "MX":
            host = b"" if rest == "." else parse_name(first_word(rest)[0])
            return name, Record(MX, ttl, _number(word, 2**16).to_bytes(2) + host + b"\0")
        if len(data) > 1 and data[0] == data[-1] == '"':
            data = data[1:-1]
        return name, txt_record(data.encode("latin-1")[:MAX_STRING_BYTES], ttl)

    def _ttl(self, text: str) -> int:
        seconds = parse_duration(text)
        return seconds and max(self._min_ttl, min(seconds, self._max_ttl))

    def _parse_soa(self, words: list[str]) -> Soa:
        ttl, primary, contact, serial, *times = words
        return Soa(
            self._ttl(ttl) or self.common.ttl,
            parse_name(primary),
            parse_name(contact),
            _number(serial, 2**32),
            *(min(parse_duration(time), MAX_TTL) for time in times),
        )

    def _parse_nameservers(self, words: list[str]) -> tuple[Record, ...]:
        ttl = self._ttl(words[0]) or self.common.ttl
        hosts = [x for x in takewhile(lambda x: x[0] not in "#;", words[1:]) if x[0] != "-"]
        return tuple(ns_record(parse_name(host), ttl) for host in hosts[:MAX_NAMESERVERS])

    def _limit_range(self, text: str) -> None:
        size = 2 ** (32 - _number(text[1:], 33)) if text[0] == "/" else _number(text, 2**32)
        if not 0 < size <= self.max_range:
            raise InvalidValueError(f"$MAXRANGE4 can only be lowered, from {self.max_range} to 1")
        self.max_range = size

    def _take_timestamp(self, stamp: str, expiry: str = "0") -> None:
        made = _parse_stamp(stamp)
        if made and expiry.startswith("+"):
            expires: int | None = made + parse_duration(expiry[1:])
        else:
            expires = _parse_stamp(expiry)
        if made and made > self.now:
            raise DnsblError(f"the data is dated {format_instant(made)}, which is in the future")
        self.expires = min(filter(None, (self.expires, expires)), default=None)


def _number(text: str, limit: int) -> int:
    if not _NUMBER.fullmatch(text) or int(text) >= limit:
        raise InvalidValueError(f"{quoted(text)} is not a number below {limit}")
    return int(text)


def _parse_stamp(text: str) -> int | None:
    if text in ("0", "-"):
        return None
    try:
        if match := _STAMP.fullmatch(text):
            year, month, day, hour, minute, second = map(int, match.groups("0"))
            return int(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp())
    except ValueError:
        pass
    raise InvalidValueError(f"{quoted(text)} is not a time such as 2026:01:31:08:00:00")
