"""No long command keeps another writer out."""

import asyncio
import sqlite3
import time
from contextlib import closing

from dnsbl_server.admin import purge
from dnsbl_server.store import open_store
from dnsbl_server.store.purging import Selection
from dnsbl_server.times import LAST_INSTANT
from tests.support.maillines import ALICE, Desk, reject

NOW = int(time.time())
EVERYTHING = Selection("reject", None, None, 0, LAST_INSTANT)


def test_a_writer_that_never_rests_lets_another_in(site):
    async def run():
        async with open_store(site.database) as busy, open_store(site.database) as other:
            has_begun = asyncio.Event()

            async def never_rest():
                while True:
                    async with busy.write():
                        has_begun.set()
                        await asyncio.sleep(0.25)

            task, other.patience = asyncio.create_task(never_rest()), 3
            for _ in range(3):
                has_begun.clear()
                await has_begun.wait()
                async with other.write() as transaction:
                    await transaction.execute("UPDATE identity SET created = created + 1")
            assert not task.done()
            task.cancel()

    asyncio.run(run())


def test_a_preview_needs_no_lock(site):
    Desk(site).feed([reject("192.0.2.1")])
    with closing(sqlite3.connect(site.database)) as other:
        other.execute("BEGIN IMMEDIATE")
        assert [row["after"] for row in site.json("purge", "--rule", "reject")] == ["not listed"]


def test_a_purge_in_many_steps_ends_as_one_in_a_single_step(make_site, monkeypatch):
    lines = [reject(f"198.18.{net}.{host}", NOW) for net in (1, 2) for host in range(1, 8)]
    outcomes = []
    for rows in (1, 1000):
        monkeypatch.setattr(purge, "ROWS_PER_STEP", rows)
        desk = Desk(make_site())
        desk.feed(lines * 2, source="good")
        desk.feed([line.replace("helo=<c", "helo=<d") for line in lines[:12]] * 2, source="bad")
        work = purge.purge(desk.config, ALICE, EVERYTHING._replace(source="bad"), "", preview=False)
        effects = asyncio.run(work).effects
        outcomes.append((desk.bans(), [(one.before.target, one.before.expires) for one in effects]))
    assert outcomes[0] == outcomes[1] and len(outcomes[0][1]) == 14
