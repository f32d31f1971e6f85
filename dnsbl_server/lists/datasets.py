"""Compiles rbldnsd's datasets."""

import codecs
import os
import re
from itertools import takewhile
from typing import Literal

from dnsbl_server.config.formats import DATASET_TYPES
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import DnsblError, InvalidValueError
from dnsbl_server.formats import domains
from dnsbl_server.formats.detect import ADDRESSES, DOMAINS
from dnsbl_server.formats.rbldnsd import syntax
from dnsbl_server.formats.rbldnsd.parameters import Parameters, split_parameters
from dnsbl_server.formats.rbldnsd.specials import Scope, Specials, special_in
from dnsbl_server.formats.rbldnsd.syntax import BLANKS, BUILT_IN, Value
from dnsbl_server.index import acl
from dnsbl_server.index.compiled import Part
from dnsbl_server.index.conditions import Condition
from dnsbl_server.index.packed import PackedTable, pack_answers
from dnsbl_server.index.protocol import FOREVER, Hit
from dnsbl_server.lists.files import ListFile
from dnsbl_server.lists.findings import Findings
from dnsbl_server.lists.table import (
    EXCLUDED,
    NO_FAMILY,
    Built,
    Dialect,
    Grammar,
    Overlap,
    TableBuilder,
    odd_lines,
)
from dnsbl_server.names import flipped, join_labels
from dnsbl_server.native._scan import Collector
from dnsbl_server.records import Record
from dnsbl_server.targets import Network
from dnsbl_server.text import quoted
from dnsbl_server.times import MINUTE

MAX_DATASETS = 1024
MAX_SUBZONES = 64  # of one dataset
MAX_RECORDS = 100_000
MAX_DUPLICATES_NAMED = 10
_ACTIONS = {
    "ignore": acl.IGNORE,
    "blackhole": acl.IGNORE,
    "refuse": acl.REFUSE,
    "empty": acl.EMPTY,
    "pass": acl.PASS,
    "accept": acl.PASS,
}
_ACTION = re.compile(r"[:=]([a-z]+)([ \t#;:]|$)", re.IGNORECASE)
_KEY = re.compile(r"([!-9;<>-~]{1,63})(?=[ \t:=]|$)[ \t]*(.*)", re.DOTALL)
_IPV6_START = re.compile(r"[0-9a-f]*:|[0-9a-f]{4}/", re.IGNORECASE)
_TRIVIAL = ("ip4tset", "ip6tset")
_NAMES = ("dnset", "dnhash", DOMAINS)
_ACLS = ("acl", "aclkey")
_TRIES = ("ip4trie", "ip6trie", "acl")
_BOTH_FAMILIES = ("ip4trie", "acl", ADDRESSES)
_WITH_PARAMETERS = ("ip4trie", "ip6trie", "dnhash", ADDRESSES, DOMAINS)
_PART_KINDS: dict[str, Literal["names", "acl", "keys"]] = {
    **dict.fromkeys(_NAMES, "names"),
    "acl": "acl",
    "aclkey": "keys",
}
_OVERLAPS = {
    "ip4set": Overlap.ALL_BY_OCTET,
    ADDRESSES: Overlap.ALL_BY_OCTET,
    "dnset": Overlap.ALL_OR_EXCLUSION,
    DOMAINS: Overlap.ALL_OR_EXCLUSION,
    "dnhash": Overlap.LAST,
    "aclkey": Overlap.LAST,
}


class _Conditions:
    """The entries that have parameters. The builder knows only codes and texts, so each of these
    is built with a stand-in text, which `put_in` then replaces by the condition and the answer."""

    def __init__(self, builder: TableBuilder, now: int) -> None:
        self._builder, self._now = builder, now
        self._mark = os.urandom(8).hex().encode()  # no file has it
        self._numbers: dict[tuple[Condition, int], int] = {}
        self.next_release: int | None = None

    def value_for(self, value: int, code: int, parameters: Parameters) -> int:
        until = parameters.cools_until if parameters.cools_until > self._now else 0
        if not (until or parameters.needs_key):
            return value
        if until:
            self.next_release = min(until, self.next_release or until)
        condition = Condition(
            FOREVER if parameters.needs_key else until, 0 if parameters.keys_skip_cooling else until
        )
        number = self._numbers.setdefault((condition, value), len(self._numbers))
        return self._builder.collector.value(code, b"=%s%d" % (self._mark, number))

    def put_in(self, table: PackedTable) -> PackedTable:
        if not self._numbers:
            return table
        governed = list(self._numbers)

        def replaced(hit: Hit) -> tuple[Hit, ...]:
            if not hit.text.startswith(self._mark):
                return (hit,)
            condition, value = governed[int(hit.text.removeprefix(self._mark))]
            return condition.as_hit(), *table.answers(value)

        values = range(1, memoryview(table.arrays.answer_offsets).nbytes // 4)
        offsets, answers = pack_answers(
            [new for hit in table.answers(value) for new in replaced(hit)] for value in values
        )
        return PackedTable(table.arrays._replace(answer_offsets=offsets, answers=answers))


class Dataset:
    def __init__(
        self,
        kind: str,
        settings: ListSettings,
        specials: Specials,
        scope: Scope,
        subzones: tuple[bytes, ...] = (b"",),
    ) -> None:
        self.kind, self.scope, self._specials, self._subzones = kind, scope, specials, subzones
        self._code = None if kind in _ACLS else settings.code
        self._host_bits, self._use = settings.host_bits, settings.use
        self.builder = TableBuilder(self._code)
        self.default = BUILT_IN
        self.label, self.findings = "", Findings()  # of the files that it was read from
        self._conditions = _Conditions(self.builder, specials.now)
        self._shared: Value | None = None  # a trivial set's one value: its first default
        self._records: list[tuple[bytes, Record]] = []

    def scan(self, chunk: bytes, offset: int) -> tuple[int, int]:
        kind = self.kind
        if kind in ("generic", "ip6tset", *_ACLS):
            return offset, 0
        if kind == DOMAINS and self._use != "blocklist":  # the scanner knows no word that refuses
            return offset, 0
        if kind in _NAMES:
            return self.builder.scan(chunk, offset, Grammar(Dialect.NAMES, 0, 0, *self.default))
        shortest = max(1, 33 - self._specials.max_range.bit_length())
        grammar = Grammar(
            Dialect.TRIVIAL if kind == "ip4tset" else Dialect.DATASET,
            NO_FAMILY if kind == "ip6trie" else shortest,
            0 if kind in ("ip6trie", *_BOTH_FAMILIES) else NO_FAMILY,
            *self.default,
        )
        return self.builder.scan(chunk, offset, grammar)

    def take(self, line: str) -> None:
        """A line that is no comment and no special entry."""
        has_ipv6 = self.kind in ("ip6trie", *_BOTH_FAMILIES)
        if self.kind == "generic":
            if len(self._records) == MAX_RECORDS:
                raise DnsblError(f"a generic dataset has at most {MAX_RECORDS:,} records")
            self._records.append(self._specials.parse_record(line, self.scope))
        elif line[0] in (":=" if self.kind in _ACLS else ":") and not (
            has_ipv6 and line[1:2] == ":"
        ):
            value = self._parse_value(line, BUILT_IN)
            if self.kind in _TRIVIAL:
                self._shared = self._shared or value
            else:
                self.default = value
            return
        elif self.kind == "aclkey":
            self._take_key(line)
        else:
            excluded = line[0] == "!" and self.kind not in ("ip4tset", "acl")
            self._take_entry(line[excluded:].lstrip(BLANKS), excluded)
        self.builder.entries += 1

    def build(self) -> tuple[Part, Built]:
        values = None
        if self.kind in _TRIVIAL:
            values = Collector(self._code or 0)
            values.value(*self._shared or BUILT_IN)
        if self.kind == "aclkey":  # the default is also what a query without a key gets
            everyone = [Network(version, 0, 0) for version in (4, 6)]
            self.builder.add(everyone, self.builder.collector.value(*self.default))
        overlap = _OVERLAPS.get(self.kind, Overlap.FIRST)
        built = self.builder.build(overlap, self.scope.variables, values)
        if self.kind == "generic":
            return Part("records", records=tuple(self._records), subzones=self._subzones), built
        self._report(built)
        table, ttl = self._conditions.put_in(built.table), self.scope.ttl or None
        return Part(_PART_KINDS.get(self.kind, "addresses"), table, (), self._subzones, ttl), built

    def _report(self, built: Built) -> None:
        findings, duplicates = self.findings, built.duplicates if self.kind in _TRIES else ()
        for network in duplicates[:MAX_DUPLICATES_NAMED]:
            findings.remarks.append(
                f"{self.label}: duplicated entry for {network}; the first one counts"
            )
        if len(duplicates) > MAX_DUPLICATES_NAMED:
            findings.remarks.append(f"{self.label}: there are more duplicated entries")
        if release := self._conditions.next_release:
            # Answers change on the second by themselves. Transfers need the list compiled again.
            release = max(release, self._specials.now + MINUTE)
            findings.next_expiry = min(release, findings.next_expiry or release)

    def _take_key(self, line: str) -> None:
        if not (match := _KEY.fullmatch(line)):
            raise InvalidValueError("a key is one label of up to 63 ASCII characters")
        value = self._value(match[2], excluded=False)
        self.builder.collector.add_name(join_labels([match[1].encode()]), syntax.ITSELF, value)

    def _take_entry(self, line: str, excluded: bool) -> None:
        if self.kind in _NAMES:
            name, covers, rest = syntax.parse_domain_entry(line)
            if not name.isascii() and not syntax.first_word(line)[0].isascii():
                raise InvalidValueError("write an international name as it is asked for: xn--...")
            objection = None
            if self.kind == DOMAINS and not excluded:
                excluded, objection = domains.judge(syntax.first_word(line)[0], rest, self._use)
            self.builder.collector.add_name(flipped(name), covers, self._value(rest, excluded))
            if objection:
                raise objection
            return
        networks, rest = self._parse_networks(line)
        if self.kind == "ip6tset" and networks[0].length != (128 if excluded else 64):
            raise InvalidValueError("an ip6tset lists four words, and excludes single addresses")
        self.builder.add(networks, self._value("" if self.kind in _TRIVIAL else rest, excluded))

    def _parse_networks(self, line: str) -> tuple[list[Network], str]:
        kind = self.kind
        if kind in _BOTH_FAMILIES:
            ipv4_kind = "ip4set" if kind == ADDRESSES else "ip4trie"
            kind = "ip6trie" if _IPV6_START.match(line) else ipv4_kind
        if kind.startswith("ip6"):
            network, rest = syntax.parse_ipv6(line, kind, self._host_bits)
            return [network], rest
        networks, rest = syntax.parse_ipv4(line, kind, self._host_bits)
        if (size := sum(network.size for network in networks)) > self._specials.max_range:
            limit = self._specials.max_range
            raise InvalidValueError(f"{size:,} addresses are more than $MAXRANGE4, {limit:,}")
        return networks, rest

    def _value(self, text: str, excluded: bool) -> int:
        if excluded:
            return EXCLUDED
        parameters = None
        if self.kind in _WITH_PARAMETERS:
            is_guessed = self.kind in (ADDRESSES, DOMAINS)
            text, parameters = split_parameters(text, known_only=is_guessed)
        answer = self._parse_value(text, self.default)
        value = self.builder.collector.value(*answer)
        return self._conditions.value_for(value, answer.code, parameters) if parameters else value

    def _parse_value(self, text: str, default: Value) -> Value:
        if self.kind not in _ACLS:
            return syntax.parse_value(text, default)
        if (match := _ACTION.match(text)) and match[1].lower() in _ACTIONS:
            return Value(_ACTIONS[match[1].lower()], b"")
        if not text or text[0] in "#;":
            return default
        value = syntax.parse_value(text, BUILT_IN if default.code <= acl.PASS else default)
        if value.code <= acl.PASS:
            raise InvalidValueError(f"{quoted(text)} is not an answer that a client can be given")
        return value


class DatasetReader:
    """Reads files, one after the other, as one dataset or as one `combined` set of them."""

    def __init__(self, kind: str, settings: ListSettings, reason: str, now: int) -> None:
        self.specials = Specials(now, settings.min_ttl, settings.max_ttl)
        self._kind, self._settings = kind, settings
        self._default = {
            "acl": Value(acl.IGNORE, b""),
            "aclkey": Value(acl.REFUSE, b""),
            DOMAINS: BUILT_IN._replace(template=reason.replace("$", "$$").encode()),
        }.get(kind, BUILT_IN)
        self.datasets: list[Dataset] = []
        if kind != "combined":
            self.datasets.append(Dataset(kind, settings, self.specials, self.specials.common))
        self._open: Dataset | None = None

    def read(self, file: ListFile, findings: Findings) -> None:
        earlier = len(self.datasets) if self._kind == "combined" else 0
        if self._kind == "combined":
            self._open = None
        else:
            self._open = self.datasets[0]
            self._open.default = self._default
        for number, raw in odd_lines(file.chunks, self._scan):
            try:
                self._take(raw.removeprefix(codecs.BOM_UTF8).partition(b"\0")[0].decode("latin-1"))
            except InvalidValueError as error:
                findings.note(file.label, number, error)
            except DnsblError as error:
                raise DnsblError(f"{file.label}:{number}: {error}") from None
        for dataset in self.datasets[earlier:]:
            dataset.label = ", ".join(filter(None, [dataset.label, file.label]))
            dataset.findings = findings

    def _scan(self, chunk: bytes, offset: int) -> tuple[int, int]:
        return self._open.scan(chunk, offset) if self._open else (offset, 0)

    def _take(self, line: str) -> None:
        line = line.strip(BLANKS)
        if special := special_in(line):
            keyword, rest = special
            if keyword == "DATASET" and self._kind == "combined":
                self._start_dataset(rest)
            elif keyword in ("SOA", "NS") and self._kind in _ACLS:
                raise InvalidValueError(f"an {self._kind} dataset has no ${keyword}")
            else:
                scope = self.datasets[-1].scope if self.datasets else self.specials.common
                self.specials.take(keyword, rest, scope)
        elif line and line[0] not in "#;":
            if not self._open:
                raise DnsblError("an entry of a combined file needs a $DATASET line before it")
            self._open.take(line)

    def _start_dataset(self, text: str) -> None:
        """A fault here is fatal: the entries that follow would land in the wrong place."""
        name, *words = text.split() or [""]
        kind = name.partition(":")[0]
        if kind not in DATASET_TYPES or kind in ("combined", *_ACLS):
            raise DnsblError(f"{quoted(kind)} is not a type of dataset that a combined file holds")
        if len(self.datasets) == MAX_DATASETS or len(words) > MAX_SUBZONES:
            raise DnsblError(f"the limits are {MAX_DATASETS} datasets, of {MAX_SUBZONES} subzones")
        try:
            subzones = dict.fromkeys(
                b"" if word == "@" else syntax.parse_name(word)
                for word in takewhile(lambda word: word[0] not in "#;", words)
            )
        except InvalidValueError as error:
            raise DnsblError(error) from None
        scope = self.specials.common.copy()
        self._open = Dataset(kind, self._settings, self.specials, scope, tuple(subzones))
        self.datasets.append(self._open)
        if not subzones:
            raise InvalidValueError("the dataset names no subzone, so it is not served")
