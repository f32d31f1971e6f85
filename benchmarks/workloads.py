"""Seeded lists, and the queries that are asked of them."""

import random
import struct
from collections import defaultdict
from typing import NamedTuple

from dnsbl_server.model import CODES, LOCAL, Change, Listing
from dnsbl_server.records import TXT, A
from dnsbl_server.store import listings
from dnsbl_server.targets import Network
from tests.support.site import query_name

HIT_SHARE = 0.2
REASON = "Listed in file"  # the TXT record of our list of that name
SLOTS, GROUP = 65536, 16  # as in native/load.c


class Query(NamedTuple):
    name: str
    type: int
    listed: bool
    options: bytes = b""


def random_entries(version, count, seed):
    """Single IPv4 addresses, or IPv6 /64s. Every listed address is even, so odd ones are misses."""
    rng, firsts = random.Random(seed), set()
    while len(firsts) < count:
        if version == 4:
            first = rng.randrange(1 << 24, 223 << 24) & ~1
            firsts.add(first + (1 << 24) if first >> 24 >= 127 else first)
        else:
            firsts.add((0x2A00 << 48 | rng.getrandbits(48) & ~1) << 64)
    length = 32 if version == 4 else 64
    return [Network(version, first, length) for first in firsts]


def store_entries(site, entries, reason=REASON):
    async def write(store):
        async with store.write() as transaction:
            now = transaction.now
            for start in range(0, len(entries), 50_000):
                rows = (
                    # Expiries differ, as those of real bans do.
                    Listing(
                        LOCAL,
                        entry,
                        CODES["address"],
                        reason,
                        "bench",
                        "bench",
                        now,
                        now + 86400 + n,
                    )
                    for n, entry in enumerate(entries[start : start + 50_000], start)
                )
                await listings.apply(transaction, [Change("ban", row) for row in rows])

    site.in_store(write)


def queries_for(entries, kind, count=SLOTS + 4096):
    """`kind` is A, TXT, or mix: what a resolver with cookies, 0x20 and minimisation sends."""
    rng, queries = random.Random(0), []
    for _ in range(count):
        entry, listed = rng.choice(entries), rng.random() < HIT_SHARE
        if listed:
            address = entry.first + rng.randrange(entry.size)
        elif entry.version == 4:
            address = rng.choice(entries).first & ~0xFFFF | rng.getrandbits(16) | 1
        else:
            address = (entry.first & ~(0xFFFFFFFF << 64)) | (rng.getrandbits(32) | 1) << 64 | 1
        query = Query(query_name(str(Network.host(entry.version, address))), A, listed)
        if kind == "TXT" or (kind == "mix" and listed and rng.random() < 0.5):
            query = query._replace(type=TXT)
        if kind == "mix":
            if rng.random() < 0.25:
                query = Query(query.name.split(".", rng.randint(1, 3))[-1], A, False)
            name = "".join(rng.choice([letter, letter.upper()]) for letter in query.name)
            query = query._replace(name=name, options=b"\0\x0a\0\x08" + rng.randbytes(8))
        queries.append(query)
    return queries


def write_for_dnsperf(path, queries):
    path.write_text("".join(f"{q.name} {'A' if q.type == A else 'TXT'}\n" for q in queries))


def write_for_load(path, queries):
    waiting, slots = defaultdict(list), []
    for query in queries:
        name = b"".join(bytes([len(label)]) + label.encode() for label in query.name.split("."))
        packet = (
            struct.pack("!5H", 0, 1, 0, 0, 1)
            + name
            + struct.pack("!BHH", 0, query.type, 1)
            + struct.pack("!BHHHHH", 0, 41, 1232, 0, 0x8000, len(query.options))
            + query.options
        )
        waiting[len(packet)].append((query.listed, packet))
        if len(waiting[len(packet)]) == GROUP:
            slots += waiting.pop(len(packet))
    path.write_bytes(
        b"".join(
            struct.pack("!BBH252s", 2 + len(packet), listed, number, packet)
            for number, (listed, packet) in enumerate(slots[:SLOTS])
        )
    )
