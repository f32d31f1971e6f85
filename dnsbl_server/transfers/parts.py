"""The parts of a zone as records: an address tree for it and each subzone, and its other names."""

from collections.abc import Generator, Iterator

from dnsbl_server.index.nodes import WILDCARD
from dnsbl_server.index.packed import PackedTable
from dnsbl_server.index.zone import MAX_ANSWERS, Answer, Catalog, Zone
from dnsbl_server.names import MAX_WIRE_LENGTH, flipped, split_labels, suffixes, to_text, to_wire
from dnsbl_server.records import SOA, A, Record, txt_record
from dnsbl_server.transfers import contents, tables, tree
from dnsbl_server.transfers.contents import FENCE, Content
from dnsbl_server.transfers.survey import UntransferableError

# An address tree goes by its subzone's name, relative to the zone. No subzone has this name.
NAMED = b"\xff"
_IPV6_NAME_BYTES = 64
_NEVER_LISTED = to_wire("invalid")
_ADDRESS_LABELS = frozenset(tree.ROOT.labels)


def subzones_of(catalog: Catalog, name: str) -> dict[bytes, Zone]:
    apex = to_wire(name)
    found = {
        origin[: -len(apex)]: zone for origin, zone in catalog.zones.items() if zone.apex == apex
    }
    if any(zone.incomplete for zone in found.values()):
        raise UntransferableError("one of its lists is unavailable; `dnsbl check` says which")
    for origin, zone in found.items():
        if has_addresses(zone) and len(origin) + _IPV6_NAME_BYTES > MAX_WIRE_LENGTH:
            raise UntransferableError(f"{to_text(origin)} leaves no room for an IPv6 address")
    return found


def has_addresses(zone: Zone) -> bool:
    return bool(zone.address_sources or zone.test_entries)


def records_at(part: bytes, key: bytes, content: Content) -> tuple[bytes, tuple[Record, ...]]:
    """A row's name, relative to the zone, and its records."""
    if part == NAMED:
        return flipped(key), contents.unpack(content)
    subject = tree.subject_of(key) if contents.quotes_subject(content) else b""
    # Every label of an IPv6 name is one byte long, which makes the many of them quick to turn.
    name = b"\x01" + key[:0:-1] if len(key) > 16 else flipped(key)
    return name + part, contents.unpack(content, subject)


def named_rows(catalog: Catalog, name: str) -> Generator[None, None, list[tree.Row]]:
    """In order: the apex without its SOA, hosts, generic records and lists of domain names."""
    rows = []
    for subzone, zone in subzones_of(catalog, name).items():
        if subzone:
            _refuse_among_addresses(catalog, zone.origin)
        for relative, records in _named_records(zone):
            owner = relative + zone.origin
            if records and len(owner) <= MAX_WIRE_LENGTH and catalog.find(owner) is zone:
                if len(split_labels(relative)) > 1:
                    _refuse_among_addresses(catalog, owner, zone)
                rows.append((flipped(relative + subzone), records))
            yield
    return sorted(rows)


def _refuse_among_addresses(catalog: Catalog, name: bytes, zone: Zone | None = None) -> None:
    """Such a name would hide wildcards, or be answered by them."""
    zone = zone or catalog.find(name[1 + name[0] :])
    if zone and has_addresses(zone):
        key = flipped(name[: -len(zone.origin)])
        if key[: 1 + key[0]] in _ADDRESS_LABELS and (zone.address_sources or key[1:4] == b"127"):
            raise UntransferableError(f"{to_text(name)} stands among the names of addresses")


def _named_records(zone: Zone) -> Iterator[tuple[bytes, Content]]:
    lists = [source.lists[0] for source in zone.name_sources]
    if lists and zone.test_entries:
        lists.append(zone.test_entries)
    seen = set[bytes]()
    for name in _entries(zone, [table for table in lists if isinstance(table, PackedTable)]):
        if b"*" in split_labels(name):
            raise UntransferableError(
                f"{to_text(name + zone.origin)} is a plain name here, but a wildcard to a secondary"
            )
        for relative in suffixes(name):
            if relative in seen:
                break
            seen.add(relative)
            own = [record for record in zone.nodes.by_name.get(relative, ()) if record.type != SOA]
            if not (relative and lists):
                yield relative, contents.pack(own)
            elif content := contents.pack([*own, *_listed(zone, relative)]):
                yield relative, content
            elif _listed(zone, WILDCARD + relative[1 + relative[0] :]):
                yield relative, FENCE
            if relative and lists:
                yield WILDCARD + relative, contents.pack(_listed(zone, WILDCARD + relative))


def _entries(zone: Zone, lists: list[PackedTable]) -> Iterator[bytes]:
    yield from zone.nodes.by_name
    for table in lists:
        yield from map(flipped, tables.keys_of_names(table))


def _listed(zone: Zone, name: bytes) -> list[Record]:
    """What the lists of domain names say about a name."""
    if name == _NEVER_LISTED:
        return []
    found = [_look_up(source.lists[0], name, source.ttl) for source in zone.name_sources]
    if not any(found):
        found = [_look_up(zone.test_entries, name, zone.ttl)]
    records = []
    for answer, subject in [pair for pairs in found for pair in pairs][:MAX_ANSWERS]:
        records.append(Record(A, answer.ttl, answer.code.to_bytes(4)))
        if text := zone.text(answer, subject, linked=False):
            records.append(txt_record(text, answer.ttl))
    return records


def _look_up(table: object, name: bytes, ttl: int) -> list[tuple[Answer, bytes]]:
    if not isinstance(table, PackedTable):
        return []
    entry, hits = table.lookup_name(name)
    return [(Answer("", hit.code, hit.text, ttl), b".".join(split_labels(entry))) for hit in hits]
