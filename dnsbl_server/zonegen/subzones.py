"""A zone's trees of rows: one of addresses for it and each subzone, one of its other names."""

from collections.abc import Generator, Iterator

from dnsbl_server.index import packed
from dnsbl_server.index.nodes import WILDCARD
from dnsbl_server.index.packed import PackedTable
from dnsbl_server.index.zone import MAX_ANSWERS, Zone, ZoneTable
from dnsbl_server.names import MAX_WIRE_LENGTH, flipped, split_labels, suffixes, to_text, to_wire
from dnsbl_server.records import SOA, A, Record, txt_record
from dnsbl_server.zonegen import rrsets, wildcards
from dnsbl_server.zonegen.rrsets import FENCE, Content
from dnsbl_server.zonegen.walk import UntransferableError

# An address tree goes by its subzone's name, relative to the zone. No subzone has this name.
NAMED = b"\xff"
_IPV6_NAME_BYTES = 64
_NEVER_LISTED = to_wire("invalid")
_ADDRESS_LABELS = frozenset(wildcards.ROOT.labels)


def subzones_of(zone_table: ZoneTable, name: str) -> dict[bytes, Zone]:
    apex = to_wire(name)
    found = {
        origin[: -len(apex)]: zone for origin, zone in zone_table.zones.items() if zone.apex == apex
    }
    if any(zone.incomplete for zone in found.values()):
        raise UntransferableError("one of its lists is unavailable; `dnsbl check` says which")
    for origin, zone in found.items():
        if has_addresses(zone) and len(origin) + _IPV6_NAME_BYTES > MAX_WIRE_LENGTH:
            raise UntransferableError(f"{to_text(origin)} leaves no room for an IPv6 address")
    return found


def has_addresses(zone: Zone) -> bool:
    return bool(zone.address_sources or zone.test_entries)


def records_at(tree: bytes, key: bytes, content: Content) -> tuple[bytes, tuple[Record, ...]]:
    """A row's name, relative to the zone, and its records."""
    if tree == NAMED:
        return flipped(key), rrsets.unpack(content)
    subject = wildcards.subject_of(key) if rrsets.quotes_subject(content) else b""
    # Every label of an IPv6 name is one byte long, which makes the many of them quick to turn.
    name = b"\x01" + key[:0:-1] if len(key) > 16 else flipped(key)
    return name + tree, rrsets.unpack(content, subject)


def named_rows(zone_table: ZoneTable, name: str) -> Generator[None, None, list[wildcards.Row]]:
    """In order: the apex without its SOA, hosts, generic records and lists of domain names."""
    rows = []
    for subzone, zone in subzones_of(zone_table, name).items():
        if subzone:
            _refuse_among_addresses(zone_table, zone.origin)
        for relative, records in _named_records(zone):
            owner = relative + zone.origin
            if records and len(owner) <= MAX_WIRE_LENGTH and zone_table.find(owner) is zone:
                if len(split_labels(relative)) > 1:
                    _refuse_among_addresses(zone_table, owner, zone)
                rows.append((flipped(relative + subzone), records))
            yield
    return sorted(rows)


def _refuse_among_addresses(zone_table: ZoneTable, name: bytes, zone: Zone | None = None) -> None:
    """Such a name would hide wildcards, or be answered by them."""
    zone = zone or zone_table.find(name[1 + name[0] :])
    if zone and has_addresses(zone):
        key = flipped(name[: -len(zone.origin)])
        if key[: 1 + key[0]] in _ADDRESS_LABELS and (zone.address_sources or key[1:4] == b"127"):
            raise UntransferableError(f"{to_text(name)} stands among the names of addresses")


def _named_records(zone: Zone) -> Iterator[tuple[bytes, Content]]:
    lists = [source.lists[0] for source in zone.name_sources]
    if lists and zone.test_entries:
        lists.append(zone.test_entries)
    seen = set[bytes]()
    tables = [table for table in lists if isinstance(table, PackedTable)]
    # An allowed name under a listed wildcard needs a fence.
    for name in _entries(zone, [*tables, *(zone.allowed_names if lists else ())]):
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
                yield relative, rrsets.pack(own)
            elif content := rrsets.pack([*own, *_listed(zone, relative)]):
                yield relative, content
            elif _listed(zone, WILDCARD + relative[1 + relative[0] :]):
                yield relative, FENCE
            if relative and lists:
                yield WILDCARD + relative, rrsets.pack(_listed(zone, WILDCARD + relative))


def _entries(zone: Zone, lists: list[PackedTable]) -> Iterator[bytes]:
    yield from zone.nodes.by_name
    for table in lists:
        yield from map(flipped, packed.keys_of_names(table))


def _listed(zone: Zone, name: bytes) -> list[Record]:
    """What the lists of domain names say about a name."""
    if name == _NEVER_LISTED:
        return []
    records = []
    for answer, subject in zone.lookup_name(name)[:MAX_ANSWERS]:
        records.append(Record(A, answer.ttl, answer.code.to_bytes(4)))
        if text := zone.text(answer, subject, linked=False):
            records.append(txt_record(text, answer.ttl))
    return records
