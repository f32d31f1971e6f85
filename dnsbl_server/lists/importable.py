"""Reads a list for `import`: as listings, one to a target, without exclusions."""

from collections.abc import Iterable, Iterator

from dnsbl_server.config.formats import LIST_FORMATS
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.formats.entries import Context, Entry, TooWideError, listable
from dnsbl_server.index.packed import PackedTable
from dnsbl_server.index.zone import ListGroup
from dnsbl_server.lists.compiler import compile_list, findings_of
from dnsbl_server.lists.files import ListFile, formats_of
from dnsbl_server.lists.findings import Findings
from dnsbl_server.lists.flatten import entries_of
from dnsbl_server.lists.table import EXCLUDED, Overlap, TableBuilder
from dnsbl_server.model import LOOPBACK, NEVER_LISTED, format_code
from dnsbl_server.targets import Asn, Network, Target

MAX_ENTRIES = 5_000_000
MAX_SHARE = 0.05  # for rbldnsd files, whose entries have no limit on their width


def read_importable(settings: ListSettings, now: int) -> tuple[list[Entry], Findings]:
    """For settings with one file."""
    (path,) = settings.files
    file = ListFile(path, settings.max_size, label="stdin" if str(path) == "-" else "")
    (kind,) = formats_of([file], settings)
    if kind in LIST_FORMATS:
        findings = Findings(is_blank=file.is_blank)
        entries = _read_entries(file, kind, Context(settings, file.head, now), findings)
    else:
        compiled = compile_list("", settings, [file], now)
        findings = findings_of(compiled)
        findings.remarks.clear()
        if compiled.has_expired(now):
            raise DnsblError(f"{file.label}: its $TIMESTAMP has expired")
        if (share := max(findings.shares)) > MAX_SHARE:
            raise DnsblError(f"{file.label} is too wide: it lists {share:.0%} of the internet")
        tables = [x.table for x in compiled.parts if x.kind == "addresses" and b"" in x.subzones]
        if not tables:
            raise _no_addresses(file)
        if len(tables) < len(compiled.parts):
            findings.remarks.append(f"{file.label}: subzones, names and records are left out")
        entries = _from_tables(file.label, tables, now)
    # A zone lists its own codes, for tests (RFC 5782). This server does that by itself.
    has_tests = kind not in LIST_FORMATS or LIST_FORMATS[kind].is_zone
    chosen: dict[Target, Entry] = {}
    for entry in entries:
        target = entry.target
        # Rows that have expired must not hide one for the same target that has not.
        if (
            (earlier := chosen.get(target))
            and earlier.expires is not None
            and earlier.expires <= now
        ):
            del chosen[target]
        is_test = isinstance(target, Network) and has_tests and LOOPBACK.contains(target)
        if entry.excluded or not (is_test or target == NEVER_LISTED):
            chosen[target] = entry if entry.excluded else chosen.get(target, entry)
        elif not has_tests:
            findings.remarks.append(f"{target} is left out: mail servers test lists with it")
        if len(chosen) > MAX_ENTRIES:
            raise DnsblError(
                f"{file.label}: more than {MAX_ENTRIES:,} entries; serve it as a [lists.NAME]"
            )
    return _without_exclusions(list(chosen.values()), now), findings


def _read_entries(
    file: ListFile, kind: str, context: Context, findings: Findings
) -> Iterator[Entry]:
    names = addresses = 0
    for _, found in file.entries(kind, context, findings):
        if isinstance(found, Entry):
            addresses += 1
            yield found
        else:
            names += 1
    if names and not addresses:
        raise _no_addresses(file)
    if names:
        findings.remarks.append(f"{file.label}: its domain names are left out")
    for why, count in findings.left_out.items():
        findings.remarks.append(f"left out: {number_of(count, 'row')} {why}")


def _no_addresses(file: ListFile) -> DnsblError:
    return DnsblError(
        f"{file.label}: the store holds addresses, and this lists none in the zone itself;"
        " serve it as a [lists.NAME]"
    )


def _from_tables(label: str, tables: Iterable[PackedTable], now: int) -> Iterator[Entry]:
    for table in tables:
        for entry in entries_of(ListGroup("", (table,), 0), None, now):
            if entry.code and not LOOPBACK.contains(Network.host(4, entry.code)):
                raise DnsblError(
                    f"{label}: {entry.target} has the code {format_code(entry.code)},"
                    " which is not in 127.0.0.0/8"
                )
            try:
                yield from (entry._replace(target=one) for one in listable([entry.target]))
            except TooWideError as error:
                raise DnsblError(f"{label}: {error}") from None


def _without_exclusions(entries: list[Entry], now: int) -> list[Entry]:
    """The networks around an exclusion are split, as the store has nothing like one."""
    if not any(entry.excluded for entry in entries):
        return entries
    builder = TableBuilder()
    for position, entry in enumerate(entries, 1):
        if isinstance(entry.target, Network):
            value = EXCLUDED if entry.excluded else builder.collector.value(position, b"")
            builder.add([entry.target], value)
    source = ListGroup("", (builder.build(Overlap.FIRST).table,), 0)
    return [
        *(entry for entry in entries if isinstance(entry.target, Asn) and not entry.excluded),
        *(
            entries[piece.code - 1]._replace(target=piece.target)
            for piece in entries_of(source, None, now)
            if piece.code
        ),
    ]
