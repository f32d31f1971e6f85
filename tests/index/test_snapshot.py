"""A list that starts from a snapshot answers as one that is all in the trie, and a snapshot in the
cache is never believed wrongly."""

import asyncio
import random
import shutil
import sqlite3
import struct
import time
from contextlib import closing
from dataclasses import replace

import pytest

from dnsbl_server.config import load_config
from dnsbl_server.index import mirror as mirror_module
from dnsbl_server.index import snapshot, tracker
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.protocol import FOREVER, Hit
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.model import ALLOW, LOCAL, Author, Change, Listing
from dnsbl_server.nameserver.responder import respond
from dnsbl_server.native._engine import Snapshot
from dnsbl_server.store import entries, listings, open_store
from dnsbl_server.targets import Network, network_from_key, parse_target
from tests.support import zone_tables
from tests.support.zone_tables import CLIENTS, NOW

SYSTEM = parse_target("AS64500")
HOSTS = [Network.host(4, 0xC6120000 + n) for n in range(12)]
REASONS = ["", "listed", "two  words ", "café", "1 2 3", "x" * 200]


@pytest.fixture(autouse=True)
def _every_list_is_long(monkeypatch):
    monkeypatch.setattr(mirror_module, "MAX_UNPACKED", 0)
    monkeypatch.setattr(mirror_module, "_KEYS_AT_ONCE", 7)
    monkeypatch.setattr(entries, "_PAGE_ROWS", 9)
    monkeypatch.setattr(snapshot, "_REMEMBERED_ANSWERS", 5)


@pytest.fixture
def packings(monkeypatch):
    """The names of the lists that have been read from the store and not from the cache."""
    names, pack = [], snapshot.pack

    def counted(reader, name, now):
        names.append(name)
        return pack(reader, name, now)

    monkeypatch.setattr(snapshot, "pack", counted)
    return names


def listing(target, expires=None, code=0x7F000002, reason="why", name=LOCAL, ttl=None):
    return Listing(name, target, code, reason, "alice", "cli", NOW, expires, ttl)


async def put(store, *wanted):
    async with store.write(NOW) as transaction:
        await listings.apply(transaction, [Change("report", one) for one in wanted])


def ended(one):
    return one.ended(Author("bob", "cli"), "", NOW)


async def change_at_random(store, rng, held, count):
    """`held` and the list under SYSTEM's key are the model."""
    wanted = {}
    for target in [zone_tables.random_network(rng) for _ in range(count)] + [SYSTEM]:
        expires = rng.choice([None, NOW + rng.randrange(60)])
        code, ttl = 0x7F000002 + rng.randrange(4), rng.choice([None, 0, 77])
        wanted[target] = listing(target, expires, code, rng.choice(REASONS), ttl=ttl)
    gone = [one for one in rng.sample(list(held), len(held) // 5) if one not in wanted]
    await put(store, *wanted.values(), *(ended(held.pop(one)) for one in gone))
    await put(store, listing(zone_tables.random_network(rng).widened(24), name=ALLOW))
    held.update(wanted)
    routes = {*rng.sample([one for one in held if one != SYSTEM], 3)}
    routes.add(zone_tables.random_network(rng))
    async with store.write(NOW) as transaction:
        await listings.set_as_networks(transaction, LOCAL, SYSTEM, sorted(routes))
    return [(one, held[one]) for one in held if one != SYSTEM] + [(r, held[SYSTEM]) for r in routes]


def check_against_a_linear_search(live, model, rng, now):
    active = [(network, one) for network, one in model if (one.expires or FOREVER) > now]
    assert live.codes.total() == len(active)
    assert set(live.codes) == {one.code for _, one in active}
    borders = [
        Network.host(network.version, address % (1 << 8 * len(network.packed)))
        for network, _ in model
        for address in (network.first - 1, network.first, network.last, network.last + 1)
    ]
    for address in rng.sample(borders, 60):
        block = address.widened(rng.choice([8, 16, 24]))
        for asked, when in ((address, now), (address, now + 20), (block, now)):
            hits = [
                Hit(one.code, b"", one.ttl, one.expires or FOREVER, network.length)
                for network, one in active
                if network.contains(asked) and (one.expires or FOREVER) > when
            ]
            found = [hit._replace(text=b"") for hit in live.lookup(asked, when)]
            assert found == sorted(hits, key=lambda hit: -hit.length)[:1]
        near = [n for n, _ in active if n.contains(block) or block.contains(n)]
        assert live.touches(block) == bool(near)
        inside = [n for n in near if not n.contains(block)]
        assert set(live.edges(block)) >= {e for n in inside for e in (n.first, n.last + 1)}


@pytest.mark.parametrize("seed", range(4))
def test_through_changes_restarts_and_a_clock_that_steps(site, seed, packings):
    rng, held, cache = random.Random(seed), {}, site.directory / "cache"
    site.config.write_text('[zones."bl.test"]')
    plan = Plan(load_config(site.config))

    async def unpacked(reader, now):
        lists = {name: LiveList() for name in (LOCAL, ALLOW)}
        for name, live in lists.items():
            keys = [key for (key,) in await reader.rows("SELECT key FROM listings") if key[0]]
            keys += [key for (key,) in await reader.rows("SELECT key FROM as_networks")]
            live.add(await entries.entries_at(reader, name, set(keys), now))
        return lists

    async def work(store):
        running = Mirror(cache=cache)
        for count in (80, 15, 15, 15):
            model = await change_at_random(store, rng, held, count)
            now = NOW + rng.randrange(40)
            for mirror in (running, Mirror(cache=cache)):
                async with store.read() as reader:
                    await mirror.update(reader, [LOCAL, ALLOW], [], now)
                    plain = replace(mirror, lists=await unpacked(reader, now))
                assert mirror.lists[LOCAL].snapshots
                check_against_a_linear_search(mirror.lists[LOCAL], model, rng, now)
                table, expected = (build_zone_table(plan, one, now) for one in (mirror, plain))
                engine = zone_tables.engine_for(table)
                for _ in range(250):
                    query, when = zone_tables.random_query(rng), now + rng.choice([0, 20])
                    reply = respond(expected, query, CLIENTS[5], when, tcp=False).packet
                    assert respond(table, query, CLIENTS[5], when, tcp=False).packet == reply
                    assert engine.answer(query, CLIENTS[5].packed, when, False) == reply

    site.in_store(work)
    assert packings == [LOCAL, ALLOW]  # every later start was from the cache


def listed_after_a_start(site):
    async def work(store):
        mirror = Mirror(cache=site.directory / "cache")
        async with store.read() as reader:
            await mirror.update(reader, [LOCAL], [], NOW)
        return [n for n, host in enumerate(HOSTS) if mirror.lists[LOCAL].lookup(host, NOW)]

    return site.in_store(work)


def ban(site, *numbers):
    site.in_store(lambda store: put(store, *(listing(HOSTS[n]) for n in numbers)))


def test_every_damage_to_the_copy_is_noticed(site, packings):
    ban(site, 0, 1)
    listed_after_a_start(site)
    (path,) = (site.directory / "cache").iterdir()
    image = path.read_bytes()
    assert snapshot.load(path.parent, LOCAL)
    for at in range(len(image)):
        for damaged in (image[:at], image[:at] + bytes([image[at] ^ 1]) + image[at + 1 :]):
            path.write_bytes(damaged)
            assert snapshot.load(path.parent, LOCAL) is None
    assert listed_after_a_start(site) == listed_after_a_start(site) == [0, 1]
    assert len(packings) == 2


def test_the_copy_of_another_database_or_list_is_not_used(site, make_site):
    ban(other := make_site(), 0, 1)
    listed_after_a_start(other)
    ban(site, 2, 3)
    shutil.copytree(other.directory / "cache", cache := site.directory / "cache")
    assert listed_after_a_start(site) == [2, 3]
    snapshot._path(cache, LOCAL).rename(snapshot._path(cache, ALLOW))
    assert snapshot.load(cache, ALLOW) is None


@pytest.mark.parametrize("how", ["restored", "copied back", "copied back and written further"])
def test_the_copy_does_not_outlive_a_return_to_an_older_database(site, how):
    ban(site, 0)
    shutil.copy(site.database, older := site.directory / "older.db")
    ban(site, 1)
    assert listed_after_a_start(site) == [0, 1]
    if how == "restored":
        site.run("restore", older)
    else:
        shutil.copy(older, site.database)
    later = [2, 3] if how.endswith("further") else []
    for number in later:
        ban(site, number)
    assert listed_after_a_start(site) == [0, *later]


@pytest.mark.parametrize("gone", ["seq <= 2", "seq = 2", "true"])
def test_the_copy_is_not_used_when_the_journal_no_longer_leads_from_it(site, gone):
    ban(site, 0)
    listed_after_a_start(site)
    site.in_store(lambda store: put(store, ended(listing(HOSTS[0]))))
    ban(site, 1)
    with closing(sqlite3.connect(site.database)) as other, other:
        other.execute(f"DELETE FROM journal WHERE {gone}")
    assert listed_after_a_start(site) == [1]


def test_a_cache_that_cannot_be_written_is_named_and_changes_no_answer(site, caplog):
    ban(site, 0, 1)
    site.write("cache", "a file in the directory's place")
    assert listed_after_a_start(site) == [0, 1]
    assert "cannot keep list local in the cache" in caplog.text


@pytest.mark.parametrize(
    "damage", ["key = x'04c0000201a0'", "key = x'04c0'", "code = 'x'", "code = -1", "expires = 'x'"]
)
def test_a_damaged_row_is_an_error(site, damage):
    ban(site, 0)
    with closing(sqlite3.connect(site.database)) as other, other:
        other.execute(f"UPDATE listings SET {damage}")
    with pytest.raises(ValueError):
        listed_after_a_start(site)


def test_no_content_leads_the_search_out_of_its_arrays():
    rng, accepted = random.Random(1), 0
    keys = sorted({network.key for network in HOSTS} | {HOSTS[0].widened(n).key for n in (0, 24)})
    sound = [
        b"".join(keys),
        bytes(8 * len(keys)),
        bytes(4 * len(keys)),
        struct.pack("qII", 1, 2, 0),
    ]
    for _ in range(400):
        arrays = [bytearray(one) for one in sound]
        victim = rng.choice(arrays)
        victim[(at := rng.randrange(len(victim))) : at + 1] = rng.randbytes(rng.choice([0, 1, 1]))
        try:
            made = Snapshot(4, *map(memoryview, arrays))
        except ValueError:
            continue
        accepted += 1
        for key in keys:
            hit = made.lookup(key, -(2**63))
            assert hit is None or (hit[1] == b"" and hit[4] <= network_from_key(key).length)
    assert 20 < accepted < 380


def test_a_list_that_has_changed_much_is_packed_again_while_it_is_followed(site, monkeypatch):
    monkeypatch.setattr(mirror_module, "REPACK_CHANGES", 5)
    monkeypatch.setattr(tracker, "_REPACK_SPREAD_SECONDS", 0)
    ban(site, 0)

    async def run():
        following = tracker.ZoneTracker(Plan(load_config(site.config)))
        task = asyncio.create_task(following.follow())
        await following.settled.wait()
        first = following.mirror.lists[LOCAL]
        async with open_store(site.database) as store, asyncio.timeout(30):
            await put(store, *map(listing, HOSTS[1:-1]))
            await put(store, ended(listing(HOSTS[1])))
            while following.mirror.lists[LOCAL] is first:
                await asyncio.sleep(0.01)
            await put(store, listing(HOSTS[-1]))
            while not following.mirror.lists[LOCAL].lookup(HOSTS[-1], NOW):
                await asyncio.sleep(0.01)
        task.cancel()
        await asyncio.wait([task])
        (zone,) = following.zone_table.zones.values()
        assert len(following.mirror.lists[LOCAL].trees[4]) == 1
        return [n for n, host in enumerate(HOSTS) if not zone.lookup(host, int(time.time()))]

    assert asyncio.run(run()) == [1]
