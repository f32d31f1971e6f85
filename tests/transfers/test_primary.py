"""Versions of a zone, made in this process from a real store."""

import asyncio
import dataclasses
import random
import sqlite3
import time
from contextlib import asynccontextmanager, closing

import pytest

from dnsbl_server.config import load_config
from dnsbl_server.index.compiled import CompiledList, Part
from dnsbl_server.index.packed import small_table
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.protocol import Hit
from dnsbl_server.index.tracker import ZoneTracker
from dnsbl_server.index.zone import Zone
from dnsbl_server.model import ALLOW
from dnsbl_server.names import to_text
from dnsbl_server.store import open_store, published, zones
from dnsbl_server.targets import Network, parse_network
from dnsbl_server.transfers import primary, wire
from dnsbl_server.transfers.status import Status
from dnsbl_server.zonegen import pacing
from dnsbl_server.zonegen.subzones import records_at
from dnsbl_server.zonegen.zonefile import zone_records
from tests.support.nameservers import OUR_KEY
from tests.support.site import ZONE
from tests.support.zone_data import change, commit, random_changes, random_network

HITS = [(Hit(0x7F000009, b"one"),), (Hit(0x7F000009, b"other"),), ()]
MANY = [change(Network.host(4, 0xC6120000 + 67 * number)) for number in range(3000)]


def files_of(entries):
    return {"file": CompiledList((Part("addresses", small_table(entries)),), 0, 1)}


class Primary:
    def __init__(self, store, tracker):
        self.store, self.tracker = store, tracker
        self.primary = primary.Primary(tracker, ZONE, Status(tracker.plan.config))

    async def until(self, condition):
        async with asyncio.timeout(30):
            while not condition():
                await asyncio.sleep(0.005)

    async def settled(self):
        async with self.store.read() as reader:
            seq = await reader.value("SELECT coalesce(max(seq), 0) FROM journal")
        await self.until(lambda: self.tracker.mirror.position.seq >= seq)
        await self.primary.settle(60)
        return self.primary.version

    async def apply(self, changes):
        await commit(self.store, changes)
        return await self.settled()

    async def reload(self, files):
        self.tracker.adopt(dataclasses.replace(self.tracker.plan, files=files))
        return await self.settled()

    def published(self):
        with closing(published.Snapshot(self.primary.path)) as snapshot:
            return dict(records_at(*row) for rows in snapshot.names() for row in rows)

    def changed_since(self, serial):
        with closing(published.Snapshot(self.primary.path)) as snapshot:
            if old := snapshot.version(serial):
                rows = [row for rows in snapshot.changes_since(old) for row in rows]
                return {to_text(records_at(*row[:3])[0]) for row in rows if row[2] != row[3]}
        return None

    def afresh(self):
        settings = self.tracker.plan.config.transfers
        return dict(zone_records(self.tracker.zone_table, ZONE, settings, int(time.time())))


@pytest.fixture
def running(site, monkeypatch):
    monkeypatch.setattr(primary, "_GAP_SECONDS", 0)
    monkeypatch.setattr(primary, "_FOR_WORKERS_SECONDS", 0)
    monkeypatch.setattr(primary, "RETRY_SECONDS", 0.05)

    @asynccontextmanager
    async def run(settings="ipv4_mapped = false", entries=None):
        more = f'{OUR_KEY}[lists.file]\nfiles = ["f"]\n[transfers]\n{settings}'
        site.configure(more, zone='lists = ["local", "file"]')
        async with open_store(site.database) as store:
            tracker = ZoneTracker(Plan(load_config(site.config), files_of(entries or {})))
            tasks = [asyncio.create_task(tracker.follow())]
            await tracker.settled.wait()
            primary = Primary(store, tracker)
            tasks.append(asyncio.create_task(primary.primary.run()))
            try:
                await primary.settled()
                yield primary
            finally:
                for task in tasks:
                    task.cancel()
                for outcome in await asyncio.gather(*tasks, return_exceptions=True):
                    if isinstance(outcome, Exception):
                        raise outcome

    return run


@pytest.fixture
def lookups(monkeypatch):
    """Every address that is looked up from now on."""
    made, original = [], Zone.lookup
    monkeypatch.setattr(Zone, "lookup", lambda *given: made.append(given[1]) or original(*given))
    return made


def in_loop(test):
    def run(*arguments, **fixtures):
        asyncio.run(test(*arguments, **fixtures))

    run.__wrapped__, run.__name__ = test, test.__name__
    return run


@pytest.mark.parametrize("seed", range(6))
@in_loop
async def test_changes_give_the_records_that_a_fresh_start_would(running, seed):
    rng, made, entries = random.Random(seed), [], {}
    async with running(f"ipv4_mapped = {str(seed % 3 > 0).lower()}") as primary:
        for _ in range(25):
            if rng.random() < 0.2:
                entries = dict(rng.sample(sorted(entries.items()), len(entries) * 2 // 3))
                entries[random_network(rng, 14)] = rng.choice(HITS)
                await primary.reload(files_of(entries))
            else:
                changes = random_changes(rng, rng.choice([1, 1, 3]), made)
                made += changes
                await primary.apply(changes)
            assert primary.published() == primary.afresh()
        await primary.reload(files_of({}))
        await primary.apply(
            [one._replace(listing=one.listing._replace(removed=True)) for one in made]
        )
        assert primary.published() == primary.afresh()
        assert primary.primary.version.names == len(primary.published())


@in_loop
async def test_the_work_of_a_change_does_not_grow_with_the_zone(running, lookups):
    entries = {Network.host(4, 0x0B000000 + 5 * number): HITS[0] for number in range(3000)}
    async with running(entries=entries) as primary:
        first = await primary.apply([*MANY, change("198.0.0.0/8", code=3)])
        lookups.clear()
        await primary.apply([change("198.18.5.7")])
        await primary.reload(files_of(entries | {parse_network("11.9.9.9"): HITS[1]}))
        assert primary.changed_since(first.serial) == {"7.5.18.198", "9.9.9.11"}
    async with running(entries=entries | {parse_network("11.9.9.9"): HITS[1]}) as primary:
        assert primary.changed_since(first.serial) == {"7.5.18.198", "9.9.9.11"}
    assert 0 < len(lookups) < 100


@in_loop
async def test_a_version_holds_all_of_a_transaction_made_during_a_long_pass(running, monkeypatch):
    monkeypatch.setattr(pacing, "_TURN_SECONDS", 0)
    async with running() as primary:
        seen = []
        primary.primary.on_version.append(lambda _: seen.append(primary.published()))
        await commit(primary.store, MANY)
        for number in range(40):
            await commit(primary.store, [change(f"{top}.0.0.{number}") for top in (11, 223)])
        await primary.settled()
        assert primary.published() == primary.afresh()
    for names in seen:
        tops = [to_text(name).rpartition(".")[2] for name in names]
        assert tops.count("11") == tops.count("223")


@in_loop
async def test_what_changed_while_stopped_is_one_more_step(running):
    async with running() as primary:
        first = await primary.apply([change("198.18.5.7"), change("198.18.5.8")])
    async with open_store(primary.store.path) as store:
        await commit(store, [change("198.18.5.7", into=ALLOW)])
    async with running(entries={parse_network("11.0.0.1"): HITS[0]}) as primary:
        assert primary.changed_since(first.serial) == {"7.5.18.198", "1.0.0.11"}


@in_loop
async def test_expiry_is_a_change(running):
    async with running() as primary:
        await primary.apply([change("198.18.5.8")])
        before = primary.published()
        await primary.apply([change("198.18.5.7", expires=int(time.time()) + 2)])
        assert primary.published() != before
        await primary.until(lambda: primary.published() == before)


@in_loop
async def test_a_change_that_alters_no_record_takes_no_serial(running):
    async with running() as primary:
        first = await primary.apply([change("198.18.0.0/16")])
        assert await primary.apply([change("198.18.5.7"), change("11.0.0.1", into=ALLOW)]) == first


@in_loop
async def test_old_versions_are_forgotten(running):
    async with running("kept_changes = 3\nipv4_mapped = false") as primary:
        kept = [await primary.apply([change(f"198.18.5.{number}")]) for number in range(6)]
        assert primary.changed_since(kept[1].serial) is None
        assert len(primary.changed_since(kept[2].serial)) == 3
        await primary.apply([change("11.0.0.0/28")])
        assert primary.changed_since(kept[-1].serial) is None
        assert primary.published() == primary.afresh()


@in_loop
async def test_nothing_is_removed_while_a_list_is_unavailable(running):
    entries = {parse_network("11.0.0.1"): HITS[0]}
    async with running(entries=entries) as primary:
        before = primary.primary.version
        await primary.reload({})
        assert await primary.apply([change("198.18.5.7")]) == before
        assert "unavailable" in primary.primary.problem
        await primary.reload(files_of(entries))
        await primary.until(lambda: not primary.primary.problem)
        assert primary.changed_since(before.serial) == {"7.5.18.198"}


@in_loop
async def test_a_zone_that_grows_too_large_waits_until_it_is_not(running):
    async with running("max_names = 100") as primary:
        before = primary.published()
        await primary.apply([change("198.18.5.0/25")])
        assert "more than 100 names" in primary.primary.problem
        assert primary.published() == before
        await primary.apply([change("198.18.5.128/25")])
        await primary.until(lambda: not primary.primary.problem)
        assert primary.published() == primary.afresh() != before


@pytest.mark.parametrize("fate", ["kept", "removed", "damaged"])
@in_loop
async def test_a_restore_does_not_take_the_serial_back(site, running, fate):
    backup = site.directory / "backup.db"
    async with running() as primary:
        with closing(sqlite3.connect(site.database)) as live:
            await primary.until(lambda: primary.tracker.mirror.states)
            live.execute("VACUUM INTO ?", (str(backup),))
        for number in range(20):
            last = await primary.apply([change(f"198.18.5.{number}")])
    backup.replace(site.database)
    if fate == "removed":
        primary.primary.path.unlink()
    elif fate == "damaged":
        primary.primary.path.write_bytes(b"not a database" * 1000)
    with closing(sqlite3.connect(site.database)) as restored, restored:
        restored.execute("UPDATE identity SET epoch = 'restored'")
    async with running() as primary:
        await primary.until(lambda: primary.primary.version)
        serial = primary.primary.version.serial
        assert wire.is_after(serial, last.serial)
        assert primary.published() == primary.afresh()
        assert (primary.changed_since(last.serial) is not None) == (fate == "kept")
        await primary.until(lambda: primary.tracker.mirror.states[ZONE].serial == serial)


@in_loop
async def test_serials_wrap_around(running):
    async with running() as primary:
        reached = [primary.primary.version.serial]
        for step in (2**31 - 1000, 2**31 - 1000):
            ahead = (reached[-1] + step) % 2**32
            async with primary.store.write() as transaction:
                await zones.set_state(transaction, ZONE, zones.ZoneState(ahead))
            await primary.until(lambda: primary.primary.version.serial not in reached)
            reached.append((await primary.apply([change(f"11.0.0.{len(reached)}")])).serial)
            assert wire.is_after(reached[-1], ahead)
        assert reached[2] < reached[1]
        assert primary.changed_since(reached[1]) == {"2.0.0.11"}
