"""The readable definition of every reply: a ladder of checks, then the zone's answer."""

from collections.abc import Callable
from typing import NamedTuple

from dnslib import CLASS, OPCODE, QTYPE, RCODE

from dnsbl_server.index import acl
from dnsbl_server.index.keys import AccessKey
from dnsbl_server.index.protocol import SUBJECT
from dnsbl_server.index.zone import Zone, ZoneTable
from dnsbl_server.names import to_wire
from dnsbl_server.nameserver.access import access_to
from dnsbl_server.nameserver.lookup import answer_in
from dnsbl_server.nameserver.message import BADVERS, Owned, Query, Reply, pack_reply, parse_query
from dnsbl_server.records import TXT, txt_record
from dnsbl_server.reverse import address_text
from dnsbl_server.targets import Network

_TRANSFERS = (QTYPE.AXFR, QTYPE.IXFR)
_MAIL_AND_KEY_REQUESTS = (249, 253, 254)  # TKEY, MAILB, MAILA
_CLASS_ANY = 255
_VERSION_NAMES = (to_wire("version.bind"), to_wire("version.server"))


class Response(NamedTuple):
    packet: bytes | None = None  # None: no reply
    rcode: int = RCODE.NOERROR
    zone: Zone | None = None
    # Transfers, updates, notifies and signed messages are for the transfer process, if there is
    # one. `packet` is the reply if there is none.
    relay: bool = False
    key: AccessKey | None = None
    is_limited: bool = False  # refused because its key is over the rate limit


def respond(
    zone_table: ZoneTable,
    packet: bytes,
    client: Network,
    now: int,
    *,
    tcp: bool,
    is_over_limit: Callable[[AccessKey, int], bool] = lambda key, now: False,
) -> Response:
    """`is_over_limit` is called once for a query that its key would otherwise get answered."""
    query = parse_query(packet)
    if query is None:
        return Response()
    zone, relative, key, action = access_to(zone_table, query.name, client)
    if action and action.code == acl.IGNORE:
        return Response(zone=zone)
    is_limited = False
    reply, relay = _reject(query), query.signed and not query.malformed
    if reply is None:
        assert query.question
        relay = (
            query.signed
            or query.header.opcode != OPCODE.QUERY
            or query.question.qtype in _TRANSFERS
        )
        if relay or (action and action.code == acl.REFUSE):
            reply = Reply(RCODE.REFUSED)
        elif query.question.qclass == CLASS.CH:
            reply = _version(zone_table, query)
        elif zone is None or query.question.qclass not in (CLASS.IN, _CLASS_ANY):
            reply = Reply(RCODE.REFUSED)
        elif key and is_over_limit(key, now):
            reply, is_limited = Reply(RCODE.REFUSED), True
        else:
            if action:  # an ACL's text quotes the client, not the question
                action = action._replace(text=action.text.replace(SUBJECT, address_text(client)))
            reply = answer_in(zone, query.name, query.question.qtype, action, now, relative)
    return Response(pack_reply(query, reply, tcp=tcp), reply.rcode, zone, relay, key, is_limited)


def _reject(query: Query) -> Reply | None:
    """The error for a message that is wrong whatever we serve."""
    opcode, question = query.header.opcode, query.question
    if opcode not in (OPCODE.QUERY, OPCODE.NOTIFY, OPCODE.UPDATE):
        return Reply(RCODE.NOTIMP)
    if query.malformed:
        return Reply(RCODE.FORMERR)
    if query.edns and query.edns.version:
        return Reply(BADVERS)
    if question is None or question.qtype in (QTYPE.OPT, QTYPE.TSIG):
        return Reply(RCODE.FORMERR)
    if opcode == OPCODE.QUERY and query.has_records and question.qtype != QTYPE.IXFR:
        return Reply(RCODE.FORMERR)
    if question.qtype in _MAIL_AND_KEY_REQUESTS:
        return Reply(RCODE.NOTIMP)
    return None


def _version(zone_table: ZoneTable, query: Query) -> Reply:
    assert query.question
    wanted = query.name in _VERSION_NAMES and query.question.qtype in (TXT, QTYPE.ANY)
    if zone_table.version is None or not wanted:
        return Reply(RCODE.REFUSED)
    return Reply(RCODE.NOERROR, [Owned(txt_record(zone_table.version.encode(), 0), 2)])
