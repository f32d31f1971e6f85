"""Works out what each column of a table means, from its name and from the first rows.

A name proposes a meaning and the values must bear it out, so a `netblock` of 24 is a length and a
`start` of 2026-01-01 is nothing. Of the columns that could be the target, the narrowest is: a table
of addresses often names the network and the AS of each as well. What the list's `columns` says is
taken as it stands. Every column that is left over is watched, row by row, for whatever it has not
been shown to be free of: another address, a length, an action. formats/rows.py does the watching.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats import actions, cells, hosts
from dnsbl_server.formats.actions import Action
from dnsbl_server.formats.cells import ADDRESSES, Kind
from dnsbl_server.formats.entries import field_name, is_null, parse_expiry
from dnsbl_server.targets import Network
from dnsbl_server.text import quoted

# Names as `field_name` leaves them, in order of preference.
_HOSTS = ("target", "ip", "ipaddress", "ipaddr", "ipv4", "ipv6", "srcip", "sourceip", "dstip")
_NETWORKS = ("cidr", "network", "prefix", "subnet", "netblock", "net", "range", "iprange")
TARGETS = (*_HOSTS, "address", *_NETWORKS)
# These are as often something else, so they count only with addresses under them.
LOOSE_TARGETS = (
    *("host", "addr", "attacker", "attackerip", "client", "clientip", "remoteip", "src", "source"),
    *("indicator", "ioc", "iocvalue", "value", "ipprefix", "ipv4prefix", "ipv6prefix"),
)
DOMAINS = ("domain", "domainname", "hostname", "fqdn")
_VICTIMS_TOO = ("target", "dstip")  # what a honeypot calls itself
_FIRST = re.compile(r"(ip|range)?(first|start|begin|from|min|low)(ip)?(addr|address)?")
_LAST = re.compile(r"(ip|range)?(last|end|stop|to|until|max|high)(ip)?(addr|address)?")
_BYSTANDER = re.compile(
    r"report(er|ing|edby)|sensor|server|gateway|broadcast|victim|dst|dest|honeypot|relay"
)
_OF_A_NETWORK = re.compile(r"gateway|broadcast")
_OF_A_ROUTE = re.compile(r"bgp|route|announc")
_ENDED_AT = re.compile(r"(delisted|unlisted|removed|deleted|unbanned|revoked)(at|on|date|time)")
# These name a column of actions whatever it holds. `policy` and `access` are often something else.
_SURE_LABELS = ("action", "decision", "verdict", "disposition", "permission")
_LENGTH = re.compile(r"mask|prefix|cidr|subnet|netblock|^plen$")
_NARROWER = re.compile(r"(ipv?|addr|address|host|hostname|prefix|cidr|network|range|url)(e?s)?")
_SIZES = ("size", "addresses", "numaddresses")
_COUNT = re.compile(
    r"port|count|score|confidence|asn|hits|attack|report|attempt|level|severity|ttl|days|id$|^num"
)
_STATUS = re.compile(r"status|state|type|class|category|list|result|reputation|label|mode|rule")
_REASONS = ("reason", "txt", "sblid", "description", "asname")
_EXPIRIES = ("expires", "expiry")
_LOOSE_EXPIRY = re.compile(r"expir(es|y|ation|e)(at|on|date|time)?|valid(until|to)|until")
TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "1", "x"), True)
TRUTHS |= dict.fromkeys(("false", "f", "no", "n", "0"), False)
_CURRENT = ("active", "enabled")


@dataclass(eq=False)
class Column:
    index: int
    name: str  # as the file spells it; empty if it has none
    sample: list[str]
    key: str = ""  # the name that counts
    is_given: bool = False  # by `columns`
    # What is watched for, in a column that is left over.
    may_be_address: bool = True
    may_be_length: bool = True
    may_be_inside: bool = False  # a part of the network that is the target
    words: dict[str, Action] = field(default_factory=lambda: actions.CLEAR)
    holds_actions: bool = False
    leads_with_actions: bool = False  # as in `REJECT spam`

    def __str__(self) -> str:
        return f"column {quoted(self.name) if self.name else self.index + 1}"

    @property
    def reference(self) -> str:
        """As `columns` would refer to it."""
        return f'"{self.name[:40]}"' if self.name else str(self.index + 1)

    @cached_property
    def kinds(self) -> Counter[Kind]:
        return Counter(map(cells.kind_of, filter(None, self.sample)))

    @property
    def kind(self) -> Kind | None:
        return max(self.kinds, key=self.kinds.__getitem__, default=None)

    @property
    def has_addresses(self) -> bool:
        return any(self.kinds[kind] for kind in ADDRESSES)

    @cached_property
    def networks(self) -> list[Network | None]:
        return list(map(cells.network_of, self.sample))

    @cached_property
    def name_words(self) -> list[str]:
        name = self.key if self.is_given else re.sub("(?<=[a-z])(?=[A-Z])", " ", self.name)
        return re.findall("[a-z]+", name.lower())

    def is_called(self, reference: str) -> bool:
        """By its name in the file, the name that `columns` gives it, or its number."""
        names = (field_name(self.name), self.key, str(self.index + 1))
        return field_name(reference) in filter(None, names)


@dataclass
class Layout:
    columns: list[Column]
    kind: Literal["address", "asn", "domain"] = "address"
    targets: list[Column] = field(default_factory=list)  # each is listed
    last: Column | None = None  # ends the range that the target starts
    length: Column | None = None  # or mask
    size: Column | None = None
    code: Column | None = None
    reasons: list[Column] = field(default_factory=list)  # the first with anything in it counts
    expiries: list[Column] = field(default_factory=list)
    actions: list[Column] = field(default_factory=list)
    # Columns such as `whitelisted`, with what `true` and `false` say.
    flags: dict[Column, dict[bool, Action]] = field(default_factory=dict)
    endings: list[Column] = field(default_factory=list)  # such as `delisted_at`
    watched: list[Column] = field(default_factory=list)

    def meanings(self) -> Iterator[tuple[str, Column]]:
        subject = "first" if self.last else self.kind
        yield from ((subject, column) for column in self.targets)
        single = {"last": self.last, "length": self.length, "size": self.size, "code": self.code}
        yield from ((meaning, column) for meaning, column in single.items() if column)
        yield from (("reason", column) for column in self.reasons)
        yield from (("expires", column) for column in self.expiries)
        yield from (("action", column) for column in (*self.actions, *self.flags, *self.endings))


def is_entry_header(names: Iterable[str]) -> bool:
    """Whether the names alone show that a table is a list."""
    keys = set(map(field_name, names))
    has_bounds = any(map(_FIRST.fullmatch, keys)) and any(map(_LAST.fullmatch, keys))
    return has_bounds or not keys.isdisjoint((*TARGETS, "asn"))


def changes_meaning(name: str, values: list[str]) -> bool:
    """Whether a column says something that would be lost if it passed for part of a reason."""
    column = Column(0, name, values, field_name(name))
    if column.key in actions.LABELS:
        return any(actions.action_in(value) is not Action.BLOCK for value in values)
    if _LENGTH.search(column.key):
        return column.kind in (Kind.NUMBER, Kind.LENGTH, Kind.MASK)
    return bool(_as_flag(column)) or _holds_expiries(column)


def columns_of(
    names: Sequence[str], sample: list[list[str]], settings: ListSettings
) -> list[Column]:
    columns = [
        Column(index, name, [row[index] for row in sample], field_name(name))
        for index, name in enumerate(names)
    ]
    given = [
        (meaning, column)
        for meaning, reference in settings.columns.meanings
        for column in columns
        if column.is_called(reference)
    ]
    for meaning, column in (*zip(settings.columns.names, columns, strict=False), *given):
        column.key, column.is_given = field_name(meaning) or "ignore", True
    return columns


def lay_out(columns: list[Column]) -> Layout:
    """Raises InvalidValueError if it is not clear what the table lists."""
    layout = Layout(columns)
    free = [column for column in columns if not (column.is_given and column.key == "ignore")]
    free.sort(key=lambda column: not column.is_given)
    _find_target(layout, free)
    free = [column for column in free if column not in (*layout.targets, layout.last)]
    if layout.kind == "address" and not layout.last:
        layout.length = next((x for x in free if _is_length(x, layout.targets[0])), None)
        layout.size = next((x for x in free if _is_size(x, layout.targets[0])), None)
    layout.code = next((column for column in free if column.key == "code"), None)
    layout.reasons = sorted(_named(free, _REASONS), key=lambda column: not column.is_given)
    layout.expiries = _named(free, _EXPIRIES) or list(filter(_holds_expiries, free))
    for column in free:
        if column in (layout.length, layout.size, layout.code, *layout.expiries):
            continue
        if flag := _as_flag(column):
            layout.flags[column] = flag
        elif _ENDED_AT.fullmatch(column.key):
            layout.endings.append(column)
        elif _holds_actions(column):
            layout.actions.append(column)
        # A reason beside a code, as `export` writes them, is known to be no more than that.
        elif not (column in layout.reasons and (column.is_given or layout.code)):
            _watch(column, layout)
            layout.watched.append(column)
    return layout


def _holds_actions(column: Column) -> bool:
    label = "".join(column.name_words[-1:])
    if label not in actions.LABELS:
        return False
    return column.is_given or label in _SURE_LABELS or any(map(actions.action_in, column.sample))


def _named(columns: list[Column], keys: Iterable[str]) -> list[Column]:
    return [column for key in keys for column in columns if column.key == key]


def _find_target(layout: Layout, columns: list[Column]) -> None:
    given = [column for column in columns if column.is_given]
    if any(column.kind is Kind.DOMAIN for column in columns):  # a hosts file, saved as a table
        columns = [
            x for x in columns if not (x.has_addresses and all(map(hosts.is_sink, x.sample)))
        ]
    first = next((x for x in columns if _FIRST.fullmatch(x.key) and _may_hold_addresses(x)), None)
    last = next((x for x in columns if _LAST.fullmatch(x.key) and _may_hold_addresses(x)), None)
    if first and last and "to" in last.key[:2] and not (last.is_given or _ends(first, last)):
        first = last = None  # who sent to whom
    if chosen := _named(given, TARGETS):
        targets = [column for column in chosen if column.key == chosen[0].key]
    elif first and first.is_given:
        targets = [first]
    else:
        targets = _named(given, DOMAINS) or _named(given, ["asn"])
    targets = targets or _named_addresses(columns) or ([first] if first and last else [])
    if not targets:
        targets, last = _unnamed_addresses(columns, last)
    targets = targets or _wider_than_addresses(columns)
    target = targets[0]
    layout.targets = targets
    if target.key == "asn" or (target.kind is Kind.ASN and target.key not in TARGETS):
        layout.kind = "asn"
    elif target.key in DOMAINS or (target.kinds[Kind.DOMAIN] and not target.has_addresses):
        # Names under `ip` are bad lines, and addresses under `domain` are addresses.
        is_for_addresses = target.key in TARGETS[1:] or target.has_addresses
        layout.kind = "address" if is_for_addresses and not target.is_given else "domain"
    elif last and last is not target and len(targets) == 1:
        is_pair = target is first or last.is_given or (not first and _ends(target, last))
        layout.last = last if is_pair else None


def _may_hold_addresses(column: Column) -> bool:
    return column.is_given or column.has_addresses


def _named_addresses(columns: list[Column]) -> list[Column]:
    named = [x for x in _named(columns, TARGETS) if x.has_addresses or x.kinds[Kind.ASN]]
    loose = [x for x in _named(columns, LOOSE_TARGETS) if x.has_addresses]
    if named and named[0].key in _NETWORKS:
        named = [column for column in loose if _is_inside(column, named[0])] or named
    for target in (named or loose)[:1]:
        twin = target.key.translate(str.maketrans("46", "64"))
        return [target, *(x for x in _named(columns, [twin]) if twin != target.key)]
    return []


def _unnamed_addresses(
    columns: list[Column], last: Column | None
) -> tuple[list[Column], Column | None]:
    """The column that its values alone show to be the target, and the end of its range."""
    found = [x for x in columns if x.has_addresses and not _BYSTANDER.search(x.key)]
    found = [column for column in found if column.kind in ADDRESSES] or [
        column for column in found if column.key not in _REASONS
    ]
    narrowest = [x for x in found if all(x is y or _is_inside(x, y) for y in found)]
    if narrowest or not found:
        return narrowest[:1], None
    first, second, *more = found
    is_range = second is last or any(_is_length_of_range(x, first, second) for x in columns)
    if is_range and not more and _ends(first, second):
        return [first], second
    raise InvalidValueError(
        f"{first} and {second} both hold addresses: say which is listed, as in"
        f" columns = {{ target = {first.reference} }},"
        f" or {{ first = {first.reference}, last = {second.reference} }} for a range"
    )


def _wider_than_addresses(columns: list[Column]) -> list[Column]:
    """For a table without addresses: its names, or else its ASes."""
    systems = _named(columns, ["asn"]) or [x for x in columns if x.kind is Kind.ASN]
    names = [column for column in columns if column.kind in (Kind.DOMAIN, Kind.URL)]
    # An address column that is empty here must not leave the AS beside it to be listed.
    if targets := _named(columns, TARGETS):
        return targets[:1]
    # A table of ASes may give the name and the domain of each, as Spamhaus's does.
    is_of_systems = bool(_named(columns, ("asname", "rir"))) and all(
        x.key == "domain" for x in names
    )
    has_narrower = any(map(_is_narrower_than_as, columns))
    if systems and not has_narrower and (not names or (is_of_systems and systems[0].index == 0)):
        return systems[:1]
    names = [column for column in names if column.kind is Kind.DOMAIN]
    unnamed = [column for column in names if not column.key]
    if targets := _named(names, (*DOMAINS, *LOOSE_TARGETS)) or (unnamed if len(names) == 1 else []):
        return targets[:1]
    if systems:
        raise InvalidValueError(
            "the row seems to be about less than its AS; to list the whole AS,"
            f" set columns = {{ asn = {systems[0].reference} }}"
        )
    raise InvalidValueError(
        'it is not clear what the row lists: name the field, as in columns = { target = "NAME" }'
    )


def _is_narrower_than_as(column: Column) -> bool:
    if column.key in ("indicator", "ioc", "iocvalue", "attacker"):
        return True
    if not any(map(_NARROWER.fullmatch, column.name_words)):
        return False
    # `ips` is a count, and `ip_int` an address written as a number.
    is_singular = not {"ip", "addr", "address"}.isdisjoint(column.name_words)
    is_address = is_singular and not _COUNT.search(column.key)
    return column.kind is not Kind.NUMBER or is_address


def _pairs(one: Column, other: Column) -> list[tuple[Network, Network]]:
    return [(a, b) for a, b in zip(one.networks, other.networks, strict=True) if a and b]


def _numbers(column: Column, target: Column) -> list[tuple[Network, int]]:
    return [
        (network, cells.number_in(cell))
        for network, cell in zip(target.networks, column.sample, strict=True)
        if network and cells.kind_of(cell) in (Kind.NUMBER, Kind.LENGTH)
    ]


def _is_inside(column: Column, around: Column) -> bool:
    pairs = _pairs(column, around)
    return bool(pairs) and all(outer.contains(inner) for inner, outer in pairs)


def _ends(first: Column, last: Column) -> bool:
    """Whether each row's two addresses are close together, or are the bounds of whole blocks."""

    def is_range(a: Network, b: Network) -> bool:
        if not (a.is_host and b.is_host and a <= b):
            return False
        is_aligned = a.first % 256 == 0 and b.first % 256 == 255
        return a.widened(a.length // 4 if is_aligned else a.length - 8).contains(b)

    pairs = _pairs(first, last)
    return bool(pairs) and all(is_range(a, b) for a, b in pairs)


def _is_length_of_range(column: Column, first: Column, last: Column) -> bool:
    """As in DShield's list, which gives each network both ways."""
    blocks = [host.widened(number) for host, number in _numbers(column, first)]
    bounds = [(a.first, b.first) for a, b in _pairs(first, last)]
    return [(block.first, block.last) for block in blocks] == bounds


def _is_length(column: Column, target: Column) -> bool:
    is_plainly_named = column.key in ("length", "len", "bits")
    is_named = bool(_LENGTH.search(column.key)) and not _COUNT.search(column.key)
    if column.is_given:
        return is_named or is_plainly_named
    if _OF_A_ROUTE.search(column.key):
        return False
    if column.kind in (Kind.MASK, Kind.LENGTH):
        is_named = True
    elif "mask" not in column.key and (column.has_addresses or _is_prose(column)):
        return False
    numbers = _numbers(column, target)
    if is_plainly_named and not is_named:
        return bool(numbers) and target.kind is Kind.HOST and not cells.are_counts(numbers)
    # Beside addresses that start no network, it is the length of the route that they are in.
    is_of_route = cells.are_counts(pair for pair in numbers if pair[1] < pair[0].length)
    return is_named and (target.key in _NETWORKS or not is_of_route)


def _is_prose(column: Column) -> bool:
    """A few slips among numbers do not make it so: those rows are bad lines."""
    starts = [cell[0].isdigit() for cell in column.sample if cell]
    return 2 * sum(starts) < len(starts)


def _is_size(column: Column, target: Column) -> bool:
    if column.is_given or column.key not in _SIZES:
        return column.is_given and column.key in _SIZES
    return _starts_networks(target) and column.kind is Kind.NUMBER


def _starts_networks(target: Column) -> bool:
    is_named_so = target.key in _NETWORKS or bool(_FIRST.fullmatch(target.key))
    return is_named_so and target.kind is Kind.HOST


def _holds_expiries(column: Column) -> bool:
    if not _LOOSE_EXPIRY.fullmatch(column.key):
        return False
    # A few cells that cannot be read do not change what the column is: those rows are bad lines.
    given = [cell for cell in column.sample if not is_null(cell)]
    return not given or any(map(_is_expiry, given))


def _is_expiry(cell: str) -> bool:
    try:
        parse_expiry(cell)
    except InvalidValueError:
        return False
    return True


def _as_flag(column: Column) -> dict[bool, Action]:
    words = [word for word in column.name_words if word not in ("is", "in", "on")]
    given = [cell.lower() for cell in column.sample if not is_null(cell)]
    # A count may be 0 or 1 too. One `yes` shows what the column is, whatever else is in it.
    if not (set(given) <= TRUTHS.keys() or any(x in TRUTHS and x.isalpha() for x in given)):
        return {}
    if column.key == "toids":  # MISP's mark of what is fit for automatic use
        return {False: Action.NEUTRAL}
    for phrase in (" ".join(words), "".join(words[-1:]) if "." in column.name else ""):
        if phrase in _CURRENT:
            return {False: Action.ENDED}
        action = Action.BLOCK if phrase in ("listed", "malicious") else actions.CLEAR.get(phrase)
        if action is Action.BLOCK:
            return {True: action, False: Action.NEUTRAL}
        if action is Action.ALLOW:
            return {True: action, False: Action.BLOCK}
        if action or phrase in ("expired", "disabled", "deleted"):
            return {True: action or Action.ENDED}
    return {}


def _watch(column: Column, layout: Layout) -> None:
    """Clears a column of what its name or its values show that it is not."""
    target = layout.targets[0]
    if layout.kind == "address" and column.key:
        is_explained = column.key in (*TARGETS, *_REASONS) or bool(_BYSTANDER.search(column.key))
        is_bound = any(pattern.fullmatch(column.key) for pattern in (_FIRST, _LAST))
        column.may_be_inside = not (
            is_bound or column.key in _REASONS or _OF_A_NETWORK.search(column.key)
        )
        is_rival = target.key in _VICTIMS_TOO and column.kind is Kind.HOST
        could_matter = _ends(target, column) or (_is_inside(column, target) and not is_bound)
        column.may_be_address = (
            not _BYSTANDER.search(column.key) if is_rival else (could_matter and not is_explained)
        )
    if column.is_given or target.is_given or layout.kind == "domain":
        column.may_be_address = column.may_be_inside = False
    elif layout.kind == "asn":
        column.may_be_address = column.key not in _REASONS
    is_count = bool(_COUNT.search(column.key)) and not _starts_networks(target)
    is_count |= bool(_OF_A_ROUTE.search(column.key))
    is_settled = column.is_given or is_count or layout.length or layout.last or layout.size
    column.may_be_length = not (is_settled or cells.are_counts(_numbers(column, target)))

    phrases = set(map(actions.phrase_of, column.sample))
    found = [actions.KNOWN.get(phrase) for phrase in phrases if phrase]
    if column in layout.reasons:
        return
    leading = filter(None, map(actions.leading_action, column.sample))
    if any(said.action is Action.BLOCK and said.word.isupper() for said in leading):
        column.leads_with_actions = column.holds_actions = True
    if len(phrases) > 1 and all(
        len(cell) == 2 and cell.isupper() for cell in column.sample if cell
    ):
        column.words = {}  # OK is Oklahoma here
    elif Action.BLOCK in found and None not in found:
        column.words, column.holds_actions = actions.KNOWN, True
    elif Action.BLOCK in found or _STATUS.search(column.key) or not phrases.isdisjoint(_CURRENT):
        column.words, column.holds_actions = actions.OF_A_STATUS, True
