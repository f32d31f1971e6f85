"""Describes the zones to the C engine, as the tuples that native/engine/zone_table.c reads."""

from collections.abc import Iterable

from dnsbl_server.config.server import ServerSettings
from dnsbl_server.index import acl
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.packed import PackedTable
from dnsbl_server.index.zone import ListGroup, Zone, ZoneTable
from dnsbl_server.names import MAX_WIRE_LENGTH
from dnsbl_server.native._engine import Engine
from dnsbl_server.records import negative_ttl

Described = tuple[object, ...]


def load_engine(
    engine: Engine,
    zone_table: ZoneTable,
    settings: ServerSettings,
    rows: dict[str, int],
    log: list[tuple[bytes, bytes]] | None = None,
) -> None:
    """`rows` are the rows of counters. Each reply is added to `log`, with its client."""
    engine.load(
        tuple(_zone(zone, rows) for zone in zone_table.zones.values()),
        _tables(zone_table.acls),
        settings.rate_limit,
        _tables([acl.allow_only(settings.rate_limit_exempt)] if settings.rate_limit else []),
        log,
    )


def _zone(zone: Zone, rows: dict[str, int]) -> Described:
    nodes = zone.nodes.by_name
    return (
        zone.origin,
        len(zone.apex),
        zone.soa.rdata,
        negative_ttl(zone.soa),
        nodes,
        MAX_WIRE_LENGTH if zone.wildcards else max(map(len, nodes)),
        zone.wildcards,
        zone.glue,
        tuple((b"", record) for record in zone.authority),
        tuple(map(_source, zone.address_sources)),
        tuple(map(_source, zone.name_sources)),
        _tables(zone.allowlists),
        _live_lists(zone.allowlists),
        _tables(zone.allowed_names),
        _tables([zone.test_entries]),
        zone.ttl,
        zone.link,
        _tables(zone.acls),
        zone.incomplete,
        rows.get(zone.name, 0),
        _key_ring(zone, rows),
    )


def _key_ring(zone: Zone, rows: dict[str, int]) -> Described:
    if zone.keys is None:
        return ()
    keys, acls, refuses_unknown = zone.keys
    return keys.by_label, keys.shortest, _tables(acls), refuses_unknown, zone.open_names, rows


def _source(source: ListGroup) -> Described:
    return _tables(source.lists), _live_lists(source.lists), source.ttl, source.quorum


def _tables(lists: Iterable[object]) -> Described:
    return tuple(one.arrays for one in lists if isinstance(one, PackedTable))


def _live_lists(lists: Iterable[object]) -> Described:
    return tuple(one.describe() for one in lists if isinstance(one, LiveList))
