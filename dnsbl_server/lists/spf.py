"""Expands the SPF records of some domains (RFC 7208) into the networks that they let send.

A record is a series of terms, of which the first that matches an address decides. So the terms are
taken in order, and each gets only what no earlier one has matched; `+` terms pass what they get. An
`include` matches what the other record passes. `exists`, `ptr` and macros depend on the message or
the client, so they pass nobody here.
"""

import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import dns.exception
import dns.name
import dns.nameserver
import dns.resolver

from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.lists.schedule import FetchError
from dnsbl_server.targets import BITS, Network, networks_between, parse_address
from dnsbl_server.text import printable, quoted

LOOKUP_SECONDS = 10
TOTAL_SECONDS = 600
MAX_MX = 10  # hosts of one `mx` term (RFC 7208 section 4.6.4)
MAX_NETWORKS = 2000  # that the records of one domain name
MAX_REMARKS = 50
_TERM = re.compile(r"([+?~-]?)(all|include|a|mx|ptr|ip4|ip6|exists)(?::([^/]+))?(/[/0-9]+)?")
_LENGTHS = re.compile(r"(?:/([0-9]{1,2}))?(?://([0-9]{1,3}))?")
_MODIFIER = re.compile(r"([a-z][\w.-]*)=(.*)")

Span = tuple[int, int, int]  # a family, the first address and the last


class _ExpansionError(Exception):
    """What a domain lets send cannot be known now."""


def write_list(settings: ListSettings, file: IO[bytes], last: Path | None) -> tuple[list[str], str]:
    """Writes the networks as CSV. A domain that fails keeps its rows of the `last` such file.

    Returns remarks, and what failed. Raises FetchError if that leaves nothing to go by.
    """
    resolver, deadline = _resolver(settings), time.monotonic() + TOTAL_SECONDS
    earlier = last.read_text(errors="replace").splitlines(keepends=True) if last else []
    rows, remarks, failures = ["target,reason\n"], list[str](), []
    domains = dict.fromkeys(settings.spf)
    for domain in domains:
        expansion, ending = _Expansion(settings, resolver, deadline), f",SPF of {domain}\n"
        try:
            spans = expansion.passed_by(domain)
        except _ExpansionError as error:
            failures.append(printable(f"{domain}: {error}"))
            rows += (row for row in earlier if row.endswith(ending))
            continue
        found = [f"{network}{ending}" for span in spans for network in networks_between(*span)]
        lost = {row for row in earlier if row.endswith(ending)}.difference(found)
        if lost and expansion.missing:  # RFC 7208 makes that an error, and not an empty record
            failures.append(printable(f"{domain}: {expansion.missing}"))
            found += sorted(lost)
        rows += found
        remarks += (
            expansion.remarks if spans else [*expansion.remarks, f"{domain} lets nobody send"]
        )
    more = f", and {len(failures) - 3} more" if len(failures) > 3 else ""
    failure = failures and f"cannot expand the SPF record of {'; of '.join(failures[:3])}{more}"
    if len(failures) == len(domains) and len(rows) == 1:
        raise FetchError(str(failure), was_answered=False)
    file.write("".join(rows).encode())
    return list(dict.fromkeys(map(printable, remarks)))[:MAX_REMARKS], failure or ""


class _Expansion:
    """Of one named domain, with all that it includes."""

    def __init__(
        self, settings: ListSettings, resolver: dns.resolver.Resolver, deadline: float
    ) -> None:
        self.remarks: list[str] = []
        self.missing = ""  # what is wrong with a record that it includes
        self._settings, self._resolver, self._deadline = settings, resolver, deadline
        self._lookups = self._networks = 0
        self._open: list[str] = []  # the records that are being expanded

    def passed_by(self, domain: str) -> list[Span]:
        if domain in self._open:
            raise InvalidValueError("it leads back to a record that includes it")
        terms = self._terms(domain)
        self._open.append(domain)
        passed, matched = list[Span](), list[Span]()
        for term in terms:
            is_passing = term[0] not in "?~-"
            try:
                spans = self._matched_by(term, domain, is_passing)
            except InvalidValueError as error:
                self.remarks.append(f"{domain}: {quoted(term)} is passed over: {error}")
                continue
            if is_passing:
                passed += _without(spans, matched)
            matched = _joined([*matched, *spans])
        self._open.pop()
        return _joined(passed)

    def _terms(self, domain: str) -> list[str]:
        """Those that count, in order. A redirect is the last, unless there is an `all`."""
        texts = (b"".join(x.strings).decode("latin-1").lower() for x in self._ask(domain, "TXT"))
        records = [words[1:] for words in map(str.split, texts) if words[:1] == ["v=spf1"]]
        if len(records) != 1:
            problem = f"{domain} has {'more than one' if records else 'no'} SPF record"
            self.missing = problem
            raise InvalidValueError(problem) if self._open else _ExpansionError(problem)
        terms, redirects = list[str](), list[str]()
        for term in records[0]:
            if modifier := _MODIFIER.fullmatch(term):
                redirects += [f"include:{modifier[2]}"] if modifier[1] == "redirect" else []
            elif term.lstrip("+?~-") == "all":
                if term[0] not in "?~-":
                    self.remarks.append(f"{domain}: {quoted(term)} is passed over: it is everyone")
                return terms
            else:
                terms.append(term)
        return terms + redirects[:1]

    def _matched_by(self, term: str, domain: str, is_passing: bool) -> list[Span]:
        """Raises InvalidValueError for a term that cannot be expanded."""
        match = _TERM.fullmatch(term)
        if "%" in term or (match and match[2] in ("ptr", "exists")):
            raise InvalidValueError("it depends on the client or the message")
        if not match or not (lengths := _LENGTHS.fullmatch(match[4] or "")) or match[2] == "all":
            raise InvalidValueError("it is not SPF")
        kind, name = match[2], (match[3] or domain).removesuffix(".")
        if kind in ("ip4", "ip6"):
            length = (match[4] or "").removeprefix("/")
            if not (length.isdigit() and len(length) < 4) and length:
                raise InvalidValueError("it is not SPF")
            address = parse_address(name)
            if address.version != int(kind[-1]):
                raise InvalidValueError("the address is of the other family")
            return self._spans([address], {address.version: length}, is_passing)
        self._lookups += 1
        if self._lookups > (limit := self._settings.max_lookups):
            raise _ExpansionError(f"it takes more than max_lookups, {limit}")
        if kind == "include":
            return self.passed_by(name)
        hosts = [name] if kind == "a" else [x.exchange.to_text() for x in self._ask(name, "MX")]
        if len(hosts) > MAX_MX:
            raise InvalidValueError(f"there are more than {MAX_MX} MX records")
        addresses = [
            parse_address(record.address)
            for host in hosts
            for record in ([] if host == "." else [*self._ask(host, "A"), *self._ask(host, "AAAA")])
        ]
        return self._spans(addresses, {4: lengths[1], 6: lengths[2]}, is_passing)

    def _spans(
        self, addresses: list[Network], lengths: dict[int, str], is_passing: bool
    ) -> list[Span]:
        widest = {4: self._settings.widest_ipv4, 6: self._settings.widest_ipv6}
        self._networks += len(addresses)
        if self._networks > MAX_NETWORKS:
            raise _ExpansionError(f"it names more than {MAX_NETWORKS:,} networks")
        spans = []
        for address in addresses:
            version = address.version
            length = int(lengths[version] or BITS[version])
            if length > BITS[version]:
                raise InvalidValueError("the prefix length is too large")
            if is_passing and length < widest[version]:
                raise InvalidValueError(f"it is wider than widest_ipv{version}, /{widest[version]}")
            network = address.widened(length)
            spans.append((version, network.first, network.last))
        return _joined(spans)

    def _ask(self, name: str, kind: str) -> list[Any]:
        """No such name is an answer. No answer is a failure, or an outage would empty the list."""
        if time.monotonic() > self._deadline:
            raise _ExpansionError(f"the list's lookups take over {TOTAL_SECONDS} seconds")
        try:
            owner = dns.name.from_text(name)
        except (dns.exception.DNSException, ValueError):
            raise InvalidValueError(f"{quoted(name)} is not a domain name") from None
        try:
            return list(self._resolver.resolve(owner, kind, raise_on_no_answer=False))
        except dns.resolver.NXDOMAIN:
            return []
        except dns.exception.DNSException as error:
            outcome = "timed out" if isinstance(error, dns.exception.Timeout) else "failed"
            raise _ExpansionError(f"the lookup of {name} {kind} {outcome}") from None


def _resolver(settings: ListSettings) -> dns.resolver.Resolver:
    try:
        resolver = dns.resolver.Resolver(configure=not settings.resolver)
    except dns.resolver.NoResolverConfiguration:
        problem = "/etc/resolv.conf names no resolver: set `resolver`"
        raise FetchError(problem, was_answered=False) from None
    if settings.resolver:
        resolver.nameservers = [dns.nameserver.Do53Nameserver(*one) for one in settings.resolver]
    resolver.lifetime = LOOKUP_SECONDS
    resolver.cache = dns.resolver.Cache()  # many domains include the same few
    resolver.use_edns(0, 0, 1232)
    return resolver


def _joined(spans: Iterable[Span]) -> list[Span]:
    """In order, and without overlaps. Neighbours stay apart, so none grows too wide to list."""
    result: list[Span] = []
    for version, first, last in sorted(spans):
        if result and result[-1][0] == version and first <= result[-1][2]:
            _, first, earlier_last = result.pop()
            last = max(last, earlier_last)
        result.append((version, first, last))
    return result


def _without(spans: list[Span], holes: list[Span]) -> Iterator[Span]:
    for version, first, last in spans:
        for family, start, end in holes:
            if family == version and start <= last and first <= end:
                if first < start:
                    yield version, first, start - 1
                first = end + 1
        if first <= last:
            yield version, first, last
