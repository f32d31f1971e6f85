"""The answer to a question within a zone. native/engine/lookup.c does the same, faster."""

from dnslib import QTYPE, RCODE

from dnsbl_server.index import acl
from dnsbl_server.index.packed import PackedTable
from dnsbl_server.index.protocol import Hit
from dnsbl_server.index.zone import MAX_ANSWERS, Answer, TooManyPiecesError, Zone
from dnsbl_server.model import NEVER_LISTED
from dnsbl_server.names import split_labels
from dnsbl_server.nameserver.message import Owned, Reply
from dnsbl_server.records import CNAME, NS, TXT, A, Record, negative_ttl, txt_record
from dnsbl_server.reverse import address_text, blocks_of
from dnsbl_server.targets import Network

_NEVER_LISTED_NAME = b"\x07invalid"

Listed = list[tuple[Answer, bytes]]  # each answer with its finished text


def answer_in(
    zone: Zone,
    name: bytes,
    qtype: int,
    imposed: Hit | None,
    now: int,
    relative: bytes | None = None,
) -> Reply:
    """`relative` is the name within the zone, less its access key if it has one. `imposed` is
    what an ACL has this client get in place of the lists' answers."""
    depth, apex_depth = len(split_labels(name)), len(split_labels(zone.apex))
    if relative is None:
        relative = name[: len(name) - len(zone.origin)]
    keyed = len(name) > len(relative) + len(zone.origin)
    blocks = blocks_of(split_labels(relative))
    never = NEVER_LISTED in blocks or (relative == _NEVER_LISTED_NAME and bool(zone.name_sources))
    is_lookup = any(block.is_host for block in blocks) or bool(relative and zone.name_sources)

    node: tuple[Record, ...] | None = None
    listed = Listed()
    if keyed and not relative:
        node = ()  # it exists, for resolvers that minimise names, but is no apex of a zone
    elif not never:
        node = zone.nodes.match(relative) if zone.wildcards else zone.nodes.by_name.get(relative)
        if relative and not imposed:
            try:
                listed = _listed(zone, relative, blocks, now, keyed)
            except TooManyPiecesError:
                return Reply(RCODE.SERVFAIL)
        elif imposed and imposed.code != acl.EMPTY and is_lookup:
            answer = Answer("", imposed.code, imposed.text, zone.ttl)
            listed = [(answer, zone.text(answer, b"", linked=False))]

    if qtype == QTYPE.ANY:  # RFC 8482: one RRset is enough
        qtype = node[0].type if node and not listed else A
    elif node and node[0].type == CNAME:
        qtype = CNAME
    if records := _rrset(node or (), listed, qtype, now):
        asks_for_servers = qtype == NS and name == zone.apex
        return Reply(
            RCODE.NOERROR,
            [Owned(record, depth) for record in records],
            optional_authority=[
                Owned(r, apex_depth) for r in zone.authority if not asks_for_servers
            ],
            glue=[Owned(r, apex_depth, host) for host, r in zone.glue if asks_for_servers],
        )
    if zone.incomplete and not listed and not node:
        return Reply(RCODE.SERVFAIL)
    exists = node is not None or listed or _has_below(zone, relative, blocks, imposed)
    soa = Owned(zone.soa._replace(ttl=negative_ttl(zone.soa)), apex_depth)
    return Reply(RCODE.NOERROR if exists else RCODE.NXDOMAIN, authority=[soa])


def _listed(zone: Zone, relative: bytes, blocks: list[Network], now: int, keyed: bool) -> Listed:
    labels = split_labels(relative)
    listed = [
        (answer, zone.text(answer, address_text(block)))
        for block in blocks
        if block.is_host
        for answer in zone.lookup(block, now, keyed)
    ]
    if labels[0] == b"*" and len(labels) <= 4:
        listed += [
            (answer, zone.text(answer, address_text(block)))
            for block in blocks_of(labels[1:])
            if block.version == 4 and block.length
            for answer in zone.lookup_whole(block, now, keyed)
        ]
    listed += [
        (answer, zone.text(answer, entry, linked=False))
        for answer, entry in zone.lookup_name(relative, now, keyed)
    ]
    return listed[:MAX_ANSWERS]


def _has_below(zone: Zone, relative: bytes, blocks: list[Network], imposed: Hit | None) -> bool:
    """NXDOMAIN would tell a resolver that minimises names to look no further (RFC 8020)."""
    if imposed:
        return imposed.code != acl.EMPTY and not all(block.is_host for block in blocks)
    return any(zone.touches(block) for block in blocks if not block.is_host) or any(
        isinstance(table, PackedTable) and table.has_names_below(relative)
        for source in zone.name_sources
        for table in source.lists
    )


def _rrset(node: tuple[Record, ...], listed: Listed, qtype: int, now: int) -> list[Record]:
    """Without duplicates and with one TTL (RFC 2181 section 5)."""
    records = [record for record in node if record.type == qtype]
    for answer, text in listed:
        if qtype == A:
            records.append(Record(A, answer.ttl_at(now), answer.code.to_bytes(4)))
        elif qtype == TXT and text:
            records.append(txt_record(text, answer.ttl_at(now)))
    ttl = min((record.ttl for record in records), default=0)
    return [Record(qtype, ttl, rdata) for rdata in dict.fromkeys(r.rdata for r in records)]
