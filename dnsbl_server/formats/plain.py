"""Plain lists, which include Spamhaus DROP text, FireHOL netsets and rspamd maps.

A line is a target, then perhaps a reason, then perhaps a comment. Comments stay private, except
for DROP's `; SBL123`. A line is read only if what follows its target cannot change its meaning.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats import actions, cells, hosts, trailing
from dnsbl_server.formats.actions import Fate, Said
from dnsbl_server.formats.cells import Kind
from dnsbl_server.formats.entries import (
    DASHES,
    Context,
    Entry,
    Found,
    Lines,
    Remark,
    Rows,
    listable,
    parse_targets,
)
from dnsbl_server.formats.trailing import Sign
from dnsbl_server.targets import Asn, Network, Target
from dnsbl_server.text import quoted

_LINE = re.compile(
    rf"""(?P<not>!\s*)?
    (?P<quote>"?)
    (?P<target> [^\s#;,"{DASHES}]++
        (?: [{DASHES}][^\s#;,"]++ | \s*+[{DASHES}]\s*+[0-9a-fA-F]*+[.:][\w.:]++ )? )
    (?P=quote) ,*+ (?: \s++ (?P<reason> (?>(?: [^\s#;]\S*+ \s*+ )*) ) )? (?P<comment> [#;].* )?""",
    re.VERBOSE | re.DOTALL,
)
_SBL = re.compile(r";\s*(SBL[0-9]+)")
_ADDRESS_LIKE = re.compile(r"[0-9]\.[0-9]+\.[0-9]|::|(:[0-9a-f]+){3}|^[0-9!<]|^as[0-9]", re.I)
# A length, the last octet of a range, or an rbldnsd value.
_NOT_A_REASON = re.compile(rf"[/{DASHES}]\s*[0-9]+$|/\s*[0-9]+\s|:")
_FIGURES = re.compile(r"[^\w]*[0-9]+(\.[0-9]+)?%?([\s,;|][\W\d]*)?")
_ADVICE = {
    Kind.MASK: 'write a CIDR, or set columns = ["ip", "length"]',
    Kind.LENGTH: 'write a CIDR, or set columns = ["ip", "length"]',
    Kind.NUMBER: 'set columns = ["ip", "length"] if it is a prefix length, else ["ip", "-"]',
}
_ADDRESS_ADVICE = (
    'write one target to a line, or name the fields, as in columns = ["first", "-", "last"]'
)


def read(lines: Lines, context: Context) -> Rows:
    return _Reader(context, as_numbers=False).read(lines)


def read_map(lines: Lines, context: Context) -> Rows:
    """In an rspamd map, a bare number is an AS."""
    return _Reader(context, as_numbers=True).read(lines)


def write(entries: Iterable[Entry]) -> Iterator[str]:
    return (f"{target}\n" for target, _ in groupby(entry.target for entry in entries))


class _Reader:
    def __init__(self, context: Context, *, as_numbers: bool) -> None:
        self._context, self._as_numbers = context, as_numbers

    def read(self, lines: Lines) -> Rows:
        for number, whole in lines:
            if not (line := whole.strip()) or line[0] in "#;" or line == "\x1a":
                continue
            try:
                found = self._parse(line)
            except InvalidValueError as error:
                is_title = number == 1 and not _ADDRESS_LIKE.search(line)
                yield number, Remark(f"{quoted(whole)} is taken for a title") if is_title else error
            else:
                for one in found:
                    yield number, one

    def _parse(self, line: str) -> list[Found]:
        match = _LINE.fullmatch(line)
        targets = self._targets(line, match)
        assert match
        reason, comment = (match["reason"] or "").strip(), _open_comment(match)
        said = self._account_for(match["target"], targets[0], reason, comment)
        if match["not"]:
            return [Entry(target, excluded=True) for target in targets]
        use = self._context.settings.use
        for one in said:
            if (fate := actions.fate_of(one.action, use)) is not Fate.ENTRY:
                objection = actions.objection_to(one, use, is_expected=False)
                holes = targets if fate is Fate.EXCLUSION else []
                if not objection:
                    self._context.leave_out(one.word)
                return [*filter(None, [objection]), *(Entry(x, excluded=True) for x in holes)]
        if _FIGURES.fullmatch(reason):
            reason = ""  # a count or a score explains nothing
        if not reason and (sbl := _SBL.fullmatch(match["comment"] or "")):
            reason = sbl[1]
        return [Entry(target, reason) for target in listable(targets)]

    def _targets(self, line: str, match: re.Match[str] | None) -> list[Target]:
        spelling = match["target"] if match else ""
        try:
            if not match:
                raise InvalidValueError(
                    f"{quoted(line)} is not an IP address, a network or a range"
                )
            is_asn = self._as_numbers and spelling.isdigit()
            return parse_targets(f"AS{spelling}" if is_asn else spelling)
        except InvalidValueError as error:
            if cells.address_within(line) and not cells.address_within(spelling):
                raise InvalidValueError(f"{error}; `columns` can say which field is") from None
            raise

    def _account_for(
        self, spelling: str, target: Target, reason: str, comment: str
    ) -> Sequence[Said]:
        """The actions that follow the target. Raises InvalidValueError for anything unclear."""
        if not (reason or comment):
            return []
        trail = trailing.examine(reason, comment)
        if isinstance(target, Asn):
            self._check_asn(spelling, f"{reason} {comment}")
        elif _NOT_A_REASON.match(reason):
            raise InvalidValueError(
                f"{quoted(reason)} follows {spelling}: write one address, CIDR or FIRST-LAST"
                " to a line, or set `format` or `columns`"
            )
        elif trail.starts_with_name and hosts.is_sink(spelling):
            raise InvalidValueError('this is a line of a hosts file: set format = "hosts"')
        else:
            for position, sign in enumerate(trail.signs):
                if self._could_matter(target, sign, position):
                    advice = _ADVICE.get(sign.kind, _ADDRESS_ADVICE)
                    raise InvalidValueError(f"{quoted(sign.text)} follows {spelling}: {advice}")
        return trail.actions

    def _check_asn(self, spelling: str, rest: str) -> None:
        """An AS beside something narrower only says where that is."""
        narrower = cells.address_within(rest)
        if not narrower and spelling.isdigit() and self._context.settings.format == "auto":
            is_name = cells.kind_of(rest.strip()) in (Kind.DOMAIN, Kind.URL)
            narrower = rest.strip() if is_name else ""
        if narrower:
            raise InvalidValueError(
                f"{quoted(narrower)} follows {spelling}: say which is listed,"
                ' as in columns = ["-", "target"] or ["asn", "reason"]'
            )

    def _could_matter(self, target: Network, sign: Sign, position: int) -> bool:
        if sign.kind in cells.ADDRESSES:
            return cells.says_more(sign.text, target)
        if sign.kind is not Kind.NUMBER:
            return target.is_host
        number = cells.number_in(sign.text)
        if sign.label == "range":
            return target.is_host and target.first & 255 < number <= 255
        could_widen = cells.could_widen(target, number)
        return could_widen and (bool(sign.label) or position not in self._counts)

    @cached_property
    def _counts(self) -> set[int]:
        """The positions at which the file's first lines have numbers that are no lengths."""
        columns: dict[int, list[tuple[Network, int]]] = defaultdict(list)
        for match in filter(None, map(_LINE.fullmatch, map(str.strip, self._context.head))):
            if host := cells.network_of(match["target"]):
                trail = trailing.examine(match["reason"] or "", _open_comment(match))
                for position, sign in enumerate(trail.signs):
                    if sign.kind is Kind.NUMBER:
                        columns[position].append((host, cells.number_in(sign.text)))
        return {position for position, pairs in columns.items() if cells.are_counts(pairs)}


def _open_comment(match: re.Match[str]) -> str:
    """A comment after `;` may be the rest of a row that semicolons separate."""
    comment = match["comment"] or ""
    return comment.partition("#")[0]
