"""Turns the rows of a table into entries: those of a CSV file, or the objects of a JSON file."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats import actions, cells
from dnsbl_server.formats.actions import Action, Fate, Said
from dnsbl_server.formats.cells import Kind
from dnsbl_server.formats.columns import TRUTHS, Column, Layout, columns_of, lay_out
from dnsbl_server.formats.domains import parse_name
from dnsbl_server.formats.entries import (
    Context,
    Entry,
    Found,
    Name,
    NameEntry,
    is_null,
    listable,
    parse_expiry,
    parse_targets,
)
from dnsbl_server.model import parse_code
from dnsbl_server.targets import Network, Target, networks_between, parse_address, parse_network
from dnsbl_server.text import quoted

SAMPLE_ROWS = 200
_MAX_LAYOUTS = 1000
_SCORE = re.compile(r"[+-]?[0-9]*[.,]?[0-9]+(e[+-]?[0-9]+)?", re.IGNORECASE)

Names = tuple[str, ...]


class _Shape(NamedTuple):
    """What is worked out once for all the rows that have the same names."""

    layout: Layout | str  # or what is wrong with them all
    wanted: list[tuple[Column | None, set[str]]]  # from `where`
    scores: list[tuple[Column | None, float]]  # from `at_least`
    usual: dict[Column, set[str]]  # the unknown actions that need no explaining


class RowReader:
    def __init__(self, context: Context, sample: Iterable[tuple[Names, list[str]]]) -> None:
        self._context, self._settings = context, context.settings
        samples: dict[Names, list[list[str]]] = defaultdict(list)
        for names, row in sample:
            samples[names].append(row)
        found = {key: columns_of(key, rows, self._settings) for key, rows in samples.items()}
        self._missing = self._missing_column([x for columns in found.values() for x in columns])
        self._shapes = {names: self._shape_of(columns) for names, columns in found.items()}
        # Where addresses come with their AS, a row with only the AS has lost its address.
        self._asn_describes = any(
            isinstance(layout, Layout)
            and layout.kind != "asn"
            and any(column.key == "asn" for column in layout.columns)
            for layout, *_ in self._shapes.values()
        )

    def read(self, names: Names, row: list[str], said: Said | None = None) -> list[Found]:
        """`row` has a cell for each name, and perhaps more. `said` holds for its whole group."""
        if not (shape := self._shapes.get(names)):
            shape = self._shape_of(columns_of(names, [row], self._settings))
            if len(self._shapes) < _MAX_LAYOUTS:
                self._shapes[names] = shape
        try:
            return self._read(shape, row, said)
        except InvalidValueError as error:
            return [error]

    def _missing_column(self, columns: list[Column]) -> str:
        settings = self._settings
        for setting, pairs in (
            ("where", settings.where),
            ("at_least", settings.at_least),
            ("columns", [(reference, None) for _, reference in settings.columns.meanings]),
        ):
            for reference, _ in pairs:
                if not any(column.is_called(reference) for column in columns):
                    known = dict.fromkeys(x.name[:40] or str(x.index + 1) for x in columns[:30])
                    return (
                        f"`{setting}` names {quoted(reference)}, but the columns are"
                        f" {', '.join(known)}"
                    )
        return ""

    def _shape_of(self, columns: list[Column]) -> _Shape:
        def called(reference: str) -> Column | None:
            return next((column for column in columns if column.is_called(reference)), None)

        wanted = [(called(x), set(map(str.lower, values))) for x, values in self._settings.where]
        scores = [(called(x), least) for x, least in self._settings.at_least]
        try:
            layout = lay_out(columns)
        except InvalidValueError as error:
            return _Shape(str(error), wanted, scores, {})
        usual = {}
        for column in layout.actions:
            values = {cell.lower() for cell in column.sample if cell}
            usual[column] = values if len(values) == 1 else set()  # it tells no rows apart
        usual |= {column: values for column, values in wanted if column}
        meanings = (f"{meaning} in {column}" for meaning, column in layout.meanings())
        self._context.describe(", ".join(meanings))
        return _Shape(layout, wanted, scores, usual)

    def _read(self, shape: _Shape, row: list[str], of_group: Said | None) -> list[Found]:
        if self._missing:
            raise InvalidValueError(self._missing)
        layout, is_wanted = shape.layout, self._is_wanted(shape, row)
        if isinstance(layout, str):
            if is_wanted:
                raise InvalidValueError(layout)
            return []
        fate, objections = self._fate(shape, layout, row, of_group, is_wanted)
        # A row that is filtered out still keeps its target out of a wider one.
        if fate is Fate.NOTHING or not (is_wanted or fate is Fate.EXCLUSION):
            return objections
        targets = [x for column in layout.targets for x in self._targets(layout, column, row)]
        if not targets:
            raise InvalidValueError(f"{layout.targets[0]} is empty")
        self._check_the_rest(layout, row, targets[0])
        if fate is Fate.EXCLUSION or row[layout.targets[0].index].startswith("!"):
            return objections + [
                NameEntry(x, excluded=True) if isinstance(x, Name) else Entry(x, excluded=True)
                for x in targets
            ]
        reason, code = _first_of(layout.reasons, row), layout.code and row[layout.code.index]
        values = (
            reason,
            parse_code(code) if code else None,
            parse_expiry(_first_of(layout.expiries, row)),
        )
        return [
            *(NameEntry(x, *values) for x in targets if isinstance(x, Name)),
            *(Entry(x, *values) for x in listable(x for x in targets if not isinstance(x, Name))),
        ]

    def _is_wanted(self, shape: _Shape, row: list[str]) -> bool:
        for column, values in shape.wanted:
            if (row[column.index].lower() if column else "") not in values:
                self._context.left_out["not matching `where`"] += 1
                return False
        for column, least in shape.scores:
            score = row[column.index].removesuffix("%").strip() if column else ""
            if score and not _SCORE.fullmatch(score):
                raise InvalidValueError(
                    f"`at_least` needs a number in {column}, not {quoted(score)}"
                )
            if not score or float(score.replace(",", ".")) < least:
                self._context.left_out["below `at_least`"] += 1
                return False
        return True

    def _fate(
        self, shape: _Shape, layout: Layout, row: list[str], of_group: Said | None, is_wanted: bool
    ) -> tuple[Fate, list[Found]]:
        use = self._settings.use
        spoken = [(of_group, True)] if of_group else []
        for column in layout.actions:
            if not (cell := row[column.index]):
                continue
            action, is_usual = actions.action_in(cell), cell.lower() in shape.usual[column]
            if action is None and is_wanted and not is_usual:
                raise InvalidValueError(
                    f"{quoted(cell)} in {column} is no known action: say which rows count, as in"
                    f' where = {{ {column.reference} = "VALUE" }}'
                )
            is_asked_for = is_usual and any(column is one for one, _ in shape.wanted)
            if action and not (is_asked_for and action in (Action.NEUTRAL, Action.ENDED)):
                spoken.append((Said(action, cell), True))
        spoken += _actions_elsewhere(layout, row)
        fate, objections = Fate.ENTRY, list[Found]()
        for said, is_expected in spoken:
            if (own := actions.fate_of(said.action, use)).value > fate.value:
                fate, objection = own, actions.objection_to(said, use, is_expected=is_expected)
                if objection and is_wanted:
                    objections = [objection]
                elif is_wanted:
                    self._context.leave_out(said.word)
        return fate, objections

    def _targets(self, layout: Layout, column: Column, row: list[str]) -> Sequence[Target | Name]:
        if not (cell := row[column.index].removeprefix("!")):
            return []
        if layout.kind == "domain":
            return [parse_name(cell)]
        if layout.kind == "asn":
            if self._asn_describes:
                raise InvalidValueError("the row has an AS, but not the address that others have")
            return parse_targets(f"AS{cell}" if cell.isdigit() else cell)
        if layout.last and (last := row[layout.last.index]):
            return parse_targets(f"{cell}-{last}")
        try:
            targets = parse_targets(cell)
        except InvalidValueError as error:
            if cells.kind_of(cell) in (Kind.DOMAIN, Kind.URL):
                raise InvalidValueError(f"{error}; `where` can leave such rows out") from None
            raise
        if layout.length and (length := row[layout.length.index]):
            return [_with_length(targets, length)]
        if layout.size and (size := row[layout.size.index]):
            return _with_size(parse_address(cell), size)
        return targets

    def _check_the_rest(self, layout: Layout, row: list[str], target: Target | Name) -> None:
        """Raises InvalidValueError for a cell that could change what the row lists."""
        for column in _watched(layout, row):
            if not (cell := row[column.index]):
                continue
            if not isinstance(target, Network):
                is_another = column.may_be_address and bool(cells.address_within(cell))
            elif (
                column.may_be_inside
                and not target.is_host
                and cells.starts_with_part_of(cell, target)
            ):
                is_another = True
            elif not (column.may_be_address or column.may_be_length) or (
                cell[0].isalpha() and ":" not in cell
            ):
                continue
            else:
                kind = cells.kind_of(cell)
                if column.may_be_length and _could_be_length(target, cell, kind):
                    raise InvalidValueError(
                        f"{quoted(cell)} in {column} could make {target} a network: set"
                        f" columns = {{ length = {column.reference} }}, or `size` or `ignore`"
                    )
                is_another = (
                    column.may_be_address
                    and kind in cells.ADDRESSES
                    and cells.says_more(cell, target)
                )
            if is_another:
                raise InvalidValueError(
                    f"{column} has another address, {quoted(cell)}: set"
                    f" columns = {{ ignore = {column.reference} }}, or `target` or `last` for it"
                )


def _watched(layout: Layout, row: list[str]) -> list[Column]:
    """Cells beyond the last column have been cleared of nothing."""
    if len(row) == len(layout.columns):
        return layout.watched
    return layout.watched + [Column(x, "", []) for x in range(len(layout.columns), len(row))]


def _actions_elsewhere(layout: Layout, row: list[str]) -> Iterator[tuple[Said, bool]]:
    """Each with whether one was to be expected there."""
    for column, meanings in layout.flags.items():
        if not is_null(cell := row[column.index]):
            if (truth := TRUTHS.get(cell.lower())) is None:
                raise InvalidValueError(f"{quoted(cell)} in {column} is neither true nor false")
            if truth in meanings:
                yield Said(meanings[truth], f"{column.name} = {cell}"), True
    for column in layout.endings:
        if not is_null(cell := row[column.index]) and cell != "0":
            yield Said(Action.ENDED, column.name), True
    for column in _watched(layout, row):
        cell = row[column.index]
        if cell[:1].isalpha() and (action := column.words.get(actions.phrase_of(cell))):
            yield Said(action, cell), column.holds_actions
        elif column.leads_with_actions and (said := actions.leading_action(cell)):
            yield said, True


def _first_of(columns: list[Column], row: list[str]) -> str:
    for column in columns:
        if row[column.index]:
            return row[column.index]
    return ""


def _could_be_length(target: Network, cell: str, kind: Kind) -> bool:
    if kind is Kind.NUMBER:
        return cells.could_widen(target, cells.number_in(cell))
    return kind in (Kind.MASK, Kind.LENGTH) and target.is_host


def _with_length(targets: list[Target], text: str) -> Network:
    target, length = targets[0], text
    if cells.kind_of(text) in (Kind.NUMBER, Kind.LENGTH):
        length = str(cells.number_in(text))
    elif text.count(".") == 3:
        host_bits = parse_address(length).first ^ 0xFFFFFFFF
        if host_bits & (host_bits + 1):
            raise InvalidValueError(f"{quoted(text)} is not a netmask")
        length = str(32 - host_bits.bit_length())
    if len(targets) == 1 and isinstance(target, Network):
        if target.is_host:
            return parse_network(f"{target}/{length}")
        if length == str(target.length):
            return target
    raise InvalidValueError(f"the length {quoted(text)} does not go with {target}")


def _with_size(first: Network, text: str) -> list[Network]:
    size = cells.number_in(text) if cells.kind_of(text) is Kind.NUMBER else 0
    if not 0 < size <= (1 << first.length) - first.first:
        raise InvalidValueError(f"{quoted(text)} is not a number of addresses from {first} on")
    return list(networks_between(first.version, first.first, first.first + size - 1))
