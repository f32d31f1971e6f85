"""A zone's own records: SOA, NS and the addresses of its nameservers."""

import socket
from collections.abc import Sequence
from contextlib import suppress

from dnsbl_server.index.compiled import CompiledList
from dnsbl_server.index.nodes import Nodes
from dnsbl_server.index.plan import Plan
from dnsbl_server.names import join_labels, parse_domain, relative_to, to_wire
from dnsbl_server.records import AAAA, NS, A, Record, Soa, address_record, ns_record
from dnsbl_server.targets import Network, parse_address
from dnsbl_server.times import HOUR

APEX_TTL = HOUR


def apex_records(
    plan: Plan, name: str, lists: Sequence[CompiledList], serial: int, *, fixed_serial: bool
) -> list[tuple[bytes, Record]]:
    """By relative name, the SOA first. The first `$SOA` and `$NS` of `lists` stand in for
    settings that are not given."""
    settings, origin = plan.config.zones[name], to_wire(name)
    addresses = dict(settings.addresses)
    if settings.nameservers:
        lists = []
    servers = [ns_record(to_wire(host), APEX_TTL) for host in settings.nameservers] or [
        record._replace(ttl=record.ttl or settings.ttl)
        for record in next((one.nameservers for one in lists if one.nameservers), ())
    ]
    if not servers and plan.mode.default_ns:
        host, own_addresses = _this_server(plan, name)
        servers = [ns_record(to_wire(host), APEX_TTL)]
        addresses.setdefault(host, own_addresses)
    local, _, domain = (settings.contact or f"hostmaster@{name}").partition("@")
    soa = Soa(
        APEX_TTL,
        servers[0].rdata[:-1] if servers else origin,
        join_labels([local.encode()]) + to_wire(domain),
        serial,
        settings.refresh,
        settings.retry,
        settings.expire,
        settings.negative_ttl,
    )
    if published := next((one.soa for one in lists if one.soa), None):
        serial = serial if fixed_serial else published.serial or serial
        soa = published._replace(ttl=published.ttl or settings.ttl, serial=serial)
    return [
        *((b"", record) for record in (soa.record(), *servers)),
        *(
            (to_wire(host)[: -len(origin)], address_record(address, APEX_TTL))
            for host, held in addresses.items()
            for address in held
        ),
    ]


def glue(nodes: Nodes, origin: bytes) -> tuple[tuple[bytes, Record], ...]:
    hosts = [record.rdata[:-1].lower() for record in nodes.by_name[b""] if record.type == NS]
    return tuple(
        (name, record)
        for host in hosts
        if (name := relative_to(host, origin)) is not None
        for record in nodes.by_name.get(name, ())
        if record.type in (A, AAAA)
    )


def _this_server(plan: Plan, zone: str) -> tuple[str, tuple[Network, ...]]:
    """`ns.ZONE` at the listening addresses; if those are wildcards, the machine's own name."""
    listen = plan.config.server.listen
    if any(endpoint != endpoint.reachable for endpoint in listen):
        with suppress(ValueError):
            host = parse_domain(socket.gethostname())
            if "." in host and not f".{host}".endswith(f".{zone}"):
                return host, ()
    addresses = dict.fromkeys(parse_address(endpoint.reachable.host) for endpoint in listen)
    return f"ns.{zone}", tuple(addresses)
