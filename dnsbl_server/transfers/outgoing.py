"""The messages of a full (RFC 5936) or incremental (RFC 1995) transfer."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

from dns.flags import AA

from dnsbl_server.records import Record
from dnsbl_server.store.published import Batches, Snapshot, Version
from dnsbl_server.threads import in_thread
from dnsbl_server.transfers import wire
from dnsbl_server.zonegen.subzones import records_at

_Names = list[tuple[bytes, tuple[Record, ...]]]


def soa_alone(query: wire.Message, version: Version) -> bytes:
    response = wire.Response(query, flags=AA)
    response.add(b"", [version.soa])
    return response.packet()


async def messages(
    query: wire.Message, snapshot: Snapshot, new: Version, old: Version | None
) -> AsyncGenerator[bytes, None]:
    """The whole zone if there is no `old`; else all the steps since then, condensed into one."""
    response = wire.Response(query, flags=AA)
    async with aclosing(_names(snapshot, new, old)) as batches:
        async for batch in batches:
            for name, records in batch:
                if response.is_full:
                    yield response.packet()
                    response = wire.Response(query, flags=AA)
                response.add(name, records)
    yield response.packet()


async def _names(
    snapshot: Snapshot, new: Version, old: Version | None
) -> AsyncGenerator[_Names, None]:
    yield [(b"", (new.soa,))]
    if old is None:
        async for rows in _fetched(snapshot.names()):
            yield [records_at(*row) for row in rows]
    else:
        yield [(b"", (old.soa,))]
        async for rows in _fetched(snapshot.changes_since(old)):
            yield [_only_in(tree, key, before, after) for tree, key, before, after in rows]
        yield [(b"", (new.soa,))]
        async for rows in _fetched(snapshot.changes_since(old)):
            yield [_only_in(tree, key, after, before) for tree, key, before, after in rows]
    yield [(b"", (new.soa,))]


def _only_in(tree: bytes, key: bytes, one: bytes, other: bytes) -> tuple[bytes, tuple[Record, ...]]:
    name, records = records_at(tree, key, one)
    unchanged = records_at(tree, key, other)[1] if one and other else ()
    return name, tuple(record for record in records if record not in unchanged)


async def _fetched(batches: Batches) -> AsyncIterator[list[tuple[bytes, ...]]]:
    while rows := await in_thread(next, batches, None):
        yield rows
