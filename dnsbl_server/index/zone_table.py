"""Puts the zones of a plan together from its files and the mirror of the store."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from dnsbl_server.config import MAX_ZONES, transfers
from dnsbl_server.config.federation import site_list
from dnsbl_server.index import acl
from dnsbl_server.index.allowlist import Allowlist, tables_of
from dnsbl_server.index.apex import apex_records, glue
from dnsbl_server.index.compiled import CompiledList, Part
from dnsbl_server.index.keys import KeyRing, key_tables
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.nodes import Nodes
from dnsbl_server.index.packed import PackedTable, small_table
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.protocol import SUBJECT, Hit
from dnsbl_server.index.zone import ListGroup, Zone, ZoneTable
from dnsbl_server.model import ALLOW, ALWAYS_LISTED, CODES, LOCAL, LOOPBACK, NEVER_LISTED
from dnsbl_server.names import suffixes, to_wire
from dnsbl_server.records import NS, SOA, Record
from dnsbl_server.targets import Network

SITES = "sites"  # the name of the source that a zone's trusted sites make together
_TEST_TEXT = b"Test entry (RFC 5782)"


def build_zone_table(plan: Plan, mirror: Mirror, now: int) -> ZoneTable:
    zones: dict[bytes, Zone] = {}
    # Shorter names first, so that a zone of its own replaces a subzone of the same name.
    for name in sorted(plan.config.zones, key=len):
        if plan.config.zones[name].primary:
            zones[to_wire(name)] = _secondary(plan, mirror, name, now)
        else:
            zones.update((zone.origin, zone) for zone in _primary(plan, mirror, name, now))
    for origin in zones:  # NXDOMAIN on the way down would hide a zone inside another (RFC 8020)
        outer = ZoneTable(zones).find(origin[1 + origin[0] :])
        if outer:
            outer.open_names.update(_with_ancestors([origin[: -len(outer.origin)]]))
        if outer and not outer.wildcards:
            outer.nodes.make_exist(origin[: -len(outer.origin)])
    acls = [
        part.table
        for name in plan.mode.global_acls
        if name in plan.files
        for part in plan.files[name].parts
        if part.kind == "acl"
    ]
    return ZoneTable(zones, (*acls, *_allowed(plan.config.server.allow_query)), plan.mode.version)


def _secondary(plan: Plan, mirror: Mirror, name: str, now: int) -> Zone:
    origin, nodes, state = to_wire(name), mirror.secondaries.get(name), mirror.states.get(name)
    soa = next((r for r in nodes.by_name[b""] if r.type == SOA), None) if nodes else None
    acls = _allowed(plan.config.zones[name].allow_query)
    if not (nodes and soa) or (state and state.has_expired(now)):
        return _unavailable(origin, acls)
    hosts = glue(nodes, origin)
    return Zone(
        origin=origin,
        apex=origin,
        soa=soa,
        nodes=nodes,
        wildcards=True,
        glue=hosts,
        acls=acls,
        keys=_key_ring(plan, name, has_names=True, incomplete=False),
        open_names=_with_ancestors(host for host, _ in hosts),
    )


def _unavailable(origin: bytes, acls: tuple[PackedTable, ...]) -> Zone:
    return Zone(
        origin=origin,
        apex=origin,
        soa=Record(SOA, 0, b""),
        nodes=Nodes(),
        acls=acls,
        incomplete=True,
    )


def _primary(plan: Plan, mirror: Mirror, name: str, now: int) -> Iterator[Zone]:
    """The zone, and a Zone for each subzone that its lists have."""
    settings, apex = plan.config.zones[name], to_wire(name)
    allowed = _allowed(settings.allow_query)
    if not mirror.lists.keys() >= plan.stored_lists:
        yield _unavailable(apex, allowed)  # without the allowlist no answer is safe
        return
    wanted = [one for one in settings.lists if not plan.stored_name(one)]
    files = {
        one: compiled
        for one in wanted
        if (compiled := plan.files.get(one)) and not compiled.has_expired(now)
    }
    state = mirror.states.get(name) if transfers.is_needed(plan.config) else None
    # An allowlist counts even past its $TIMESTAMP: without it, good senders would be listed.
    allowlists = {one: plan.files[one] for one in settings.allowlists if one in plan.files}
    changed = max([mirror.last_change, *(one.modified for one in (files | allowlists).values())])
    only_files = len(wanted) == len(settings.lists) and not settings.sites
    own = apex_records(
        plan,
        name,
        list(files.values()) if only_files else [],
        state.serial if state else changed,
        fixed_serial=state is not None,
    )
    lacks_keys = any(
        plan.config.lists[one].format == "aclkey" and one not in plan.files
        for one in (*wanted, *plan.mode.global_acls)
    )
    if lacks_keys or len(allowlists) < len(settings.allowlists):
        acls = [part.table for one in files.values() for part in one.parts if part.kind == "acl"]
        yield _unavailable(apex, (*acls, *allowed))
        return
    parts = [(one, part) for one, compiled in files.items() for part in compiled.parts]
    subzones = {b"", *(subzone for _, part in parts for subzone in part.subzones)}
    codes = {code for compiled in files.values() for code in compiled.codes}
    for subzone in subzones:
        here = [(one, part) for one, part in parts if subzone in part.subzones]
        nodes = Nodes([] if subzone else own)
        nodes.add(
            (owner, record._replace(ttl=record.ttl or part.ttl or settings.ttl))
            for _, part in here
            for owner, record in part.records
        )
        addresses = _sources(here, "addresses", settings.ttl)
        names = _sources(here, "names", settings.ttl)
        tested = set(codes) if addresses else set()
        if not subzone:
            stored, stored_codes = _stored_sources(plan, mirror, name)
            order = [*settings.lists, SITES]
            addresses = sorted(stored + addresses, key=lambda source: order.index(source.name))
            tested |= stored_codes
        if addresses or not (parts or wanted):
            tested.add(ALWAYS_LISTED.first)
        hosts, incomplete = () if subzone else glue(nodes, apex), len(files) < len(wanted)
        yield Zone(
            origin=subzone + apex,
            apex=apex,
            soa=next(record for _, record in own if record.type == SOA),
            nodes=nodes,
            glue=hosts,
            authority=tuple(r for _, r in own if r.type == NS and plan.mode.authority),
            address_sources=tuple(addresses),
            name_sources=tuple(names),
            allowlist=_allowlist(mirror, allowlists, subzone),
            test_entries=_test_entries(frozenset(tested), bool(names)),
            ttl=settings.ttl,
            link=f" {settings.link}".encode() + SUBJECT if settings.link else b"",
            acls=(*(part.table for _, part in parts if part.kind == "acl"), *allowed),
            incomplete=incomplete,
            keys=_key_ring(plan, name, has_names=bool(names), incomplete=incomplete),
            open_names=_with_ancestors(host for host, _ in ([] if subzone else [*own, *hosts])),
        )


def _key_ring(plan: Plan, name: str, *, has_names: bool, incomplete: bool) -> KeyRing | None:
    settings = plan.config.zones[name]
    acls = key_tables(plan.files, (*plan.mode.global_acls, *settings.lists))
    if settings.require_key:
        # Where a list is missing, "nothing is listed" becomes SERVFAIL, which health checks see.
        acls.append(acl.allow_only(settings.key_exempt, acl.EMPTY if incomplete else acl.REFUSE))
    if not (acls or plan.config.access_keys):
        return None
    return KeyRing(plan.keys[name], tuple(acls), bool(plan.config.access_keys) and not has_names)


def _with_ancestors(names: Iterable[bytes]) -> dict[bytes, None]:
    return dict.fromkeys(suffix for name in names for suffix in suffixes(name))


def _allowlist(mirror: Mirror, files: dict[str, CompiledList], subzone: bytes) -> Allowlist | None:
    stored = [(ALLOW, mirror.lists[ALLOW])] if ALLOW in mirror.lists else []
    tables = [
        (name, table)
        for name, compiled in files.items()
        for table in tables_of(compiled, "addresses", subzone)
    ]
    names = [table for one in files.values() for table in tables_of(one, "names", subzone)]
    return Allowlist((*stored, *tables), tuple(names)) if stored or files else None


def _sources(parts: Iterable[tuple[str, Part]], kind: str, ttl: int) -> list[ListGroup]:
    return [
        ListGroup(name, (part.table,), ttl if part.ttl is None else part.ttl)
        for name, part in parts
        if part.kind == kind
    ]


def _stored_sources(plan: Plan, mirror: Mirror, name: str) -> tuple[list[ListGroup], set[int]]:
    """The zone's sources in the store, and the codes that they use."""
    settings = plan.config.zones[name]
    groups = [(one, [stored], 1) for one in settings.lists if (stored := plan.stored_name(one))]
    if settings.sites:
        sites = [site_list(plan.config, site) for site in settings.sites]
        groups.append((SITES, sites, settings.quorum))
    sources, codes = [], set[int]()
    for label, members, quorum in groups:
        lists = tuple(mirror.lists[member] for member in members)
        sources.append(ListGroup(label, lists, settings.ttl, quorum))
        codes.update(*(live.codes for live in lists), CODES.values() if LOCAL in members else ())
    return sources, codes


@lru_cache(maxsize=2 * MAX_ZONES)
def _test_entries(codes: frozenset[int], for_names: bool) -> PackedTable | None:
    networks = {
        address: (Hit(address.first, _TEST_TEXT),)
        for address in (Network.host(4, code) for code in codes)
        if LOOPBACK.contains(address) and address != NEVER_LISTED
    }
    names = {to_wire("test"): (Hit(ALWAYS_LISTED.first, _TEST_TEXT),)} if for_names else {}
    return small_table(networks, names) if networks or names else None


def _allowed(networks: tuple[Network, ...] | None) -> tuple[PackedTable, ...]:
    return () if networks is None else (acl.allow_only(networks),)
