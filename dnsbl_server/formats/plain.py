"""Plain lists, which include Spamhaus DROP text, FireHOL netsets and rspamd maps.

A line is a target, then perhaps a reason, then perhaps a comment. Comments stay private, except
for DROP's `; SBL123`.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats.access import objection_to
from dnsbl_server.formats.entries import Entry, Lines, Remark, Rows, listable, parse_targets
from dnsbl_server.text import quoted

_LINE = re.compile(
    r"""(?P<not>!\s*)?
    (?P<quote>"?)
    (?P<target> [^\s#;,"-]++ (?: -[^\s#;,"]++ | \s*+-\s*+[0-9a-fA-F]*+[.:][\w.:]++ )? )
    (?P=quote) ,*+ (?: \s++ (?P<reason> (?: [^\s#;]\S*+ \s*+ )*+ ) )? (?P<comment> [#;].* )?""",
    re.VERBOSE | re.DOTALL,
)
_SBL = re.compile(r";\s*(SBL[0-9]+)")
_ADDRESS_LIKE = re.compile(r"[0-9]\.[0-9]+\.[0-9]|::|(:[0-9a-f]+){3}|^[0-9!<]|^as[0-9]", re.I)
# A netmask, the end of a range or an rbldnsd value: to take it for a reason would misread the line.
_NOT_A_REASON = re.compile(r"[-/]?\s*[0-9]+(\.[0-9]+){3}(\s|$)|[-/]\s*[0-9]+$|[0-9a-f:]*::|:")


def read_map(lines: Lines) -> Rows:
    """In an rspamd map, a bare number is an AS."""
    return read(lines, as_numbers=True)


def read(lines: Lines, *, as_numbers: bool = False) -> Rows:
    for number, line in lines:
        try:
            entries = _parse_line(line.strip(), as_numbers)
        except InvalidValueError as error:
            is_title = number == 1 and not _ADDRESS_LIKE.search(line.strip())
            yield number, Remark(f"{quoted(line)} is taken for a title") if is_title else error
        else:
            for entry in entries:
                yield number, entry


def write(entries: Iterable[Entry]) -> Iterator[str]:
    return (f"{target}\n" for target, _ in groupby(entry.target for entry in entries))


def _parse_line(line: str, as_numbers: bool) -> list[Entry | InvalidValueError]:
    if not line or line[0] in "#;" or line == "\x1a":
        return []
    if not (match := _LINE.fullmatch(line)):
        raise InvalidValueError(f"{quoted(line)} is not an IP address, a network or a range")
    spelling, reason = match["target"], (match["reason"] or "").strip()
    targets = parse_targets(f"AS{spelling}" if as_numbers and spelling.isdigit() else spelling)
    if _NOT_A_REASON.match(reason):
        raise InvalidValueError(
            f"{quoted(reason)} follows {spelling}: write one address, CIDR or FIRST-LAST to a line"
        )
    if match["not"]:
        return [Entry(target, excluded=True) for target in targets]
    if objection := objection_to(reason):
        # Also a hole, or a network that the same table refuses would list it after all.
        return [objection, *(Entry(target, excluded=True) for target in targets)]
    if not reason and (sbl := _SBL.fullmatch(match["comment"] or "")):
        reason = sbl[1]
    return [Entry(target, reason) for target in listable(targets)]
