import asyncio
import sqlite3
import sys
from contextlib import closing

import pytest

from dnsbl_server import filewatch
from dnsbl_server.store.watch import CommitWatch

CHANGE = "UPDATE identity SET created = created + 1"


@pytest.mark.skipif(sys.platform != "linux", reason="inotify")
def test_a_commit_wakes_without_any_poll(site, monkeypatch):
    monkeypatch.setattr(filewatch, "seconds_to_tick", lambda: 3600)

    async def work(store):
        with closing(CommitWatch(site.database)) as watch:
            assert not await watch.wait(0.01)
            waiting = asyncio.create_task(watch.wait())
            async with store.write() as transaction:
                await transaction.execute(CHANGE)
            assert await asyncio.wait_for(waiting, 30)
            waiting = asyncio.create_task(watch.wait())
            script = f"import sqlite3; sqlite3.connect('{site.database}').executescript('{CHANGE}')"
            await (await asyncio.create_subprocess_exec(sys.executable, "-c", script)).wait()
            assert await asyncio.wait_for(waiting, 30)  # that writer knows nothing of us
            watch.wake()
            assert not await watch.wait()

    site.in_store(work)


def test_the_slow_poll_finds_a_writer_that_neither_rings_nor_ends(site, monkeypatch):
    monkeypatch.setattr(filewatch, "seconds_to_tick", lambda: 0.02)

    async def work(_):
        with (
            closing(CommitWatch(site.database)) as watch,
            closing(sqlite3.connect(site.database)) as other,
        ):
            waiting = asyncio.create_task(watch.wait())
            await asyncio.sleep(0.1)
            assert not waiting.done()
            other.executescript(CHANGE)
            assert await asyncio.wait_for(waiting, 30)

    site.in_store(work)
