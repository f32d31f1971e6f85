import re
import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest

from dnsbl_server.index.mirror import Mirror
from dnsbl_server.model import LOCAL, Author, Change, Listing
from dnsbl_server.store import StoreError, journal, listings, migrations
from dnsbl_server.targets import parse_target
from tests.support.site import DNSBL

NOW = 1_800_000_000
HOST, NETWORK, SYSTEM = map(parse_target, ["192.0.2.1", "192.0.2.0/24", "AS64500"])


def listing(target, expires=None, code=2, reason="why"):
    return Listing(LOCAL, target, code, reason, "alice", "cli", NOW, expires)


async def put(store, *wanted):
    async with store.write(NOW) as transaction:
        await listings.apply(transaction, [Change("report", one) for one in wanted])


def test_listing_history_and_journal_are_written_together_or_not_at_all(site):
    async def work(store):
        with pytest.raises(KeyError):
            async with store.write() as transaction:
                await listings.apply(transaction, [Change("report", listing(NETWORK))])
                raise KeyError
        await put(store, listing(HOST, reason="'); DROP TABLE listings;--\n\0"))
        async with store.read() as reader:
            stored = listing(HOST, reason="'); DROP TABLE listings;-- ?")
            assert await listings.get(reader, LOCAL, [HOST, NETWORK]) == {HOST: stored}
            events = await listings.history_of(reader, [HOST, NETWORK])
            assert [(e.time, e.change) for e in events] == [(NOW, Change("report", stored))]
            assert await reader.rows("SELECT key FROM journal") == [(HOST.key,)]
        with pytest.raises(StoreError, match="append-only"):
            async with store.write() as transaction:
                await transaction.execute("DELETE FROM history")

    site.in_store(work)


def test_a_mirror_follows_changes_and_the_clock_in_both_directions(site):
    mirror = Mirror()

    async def code_at(store, now):
        async with store.read() as reader:
            await mirror.update(reader, [LOCAL], [], now)
        # Looked up long before, to see what the mirror holds whether or not it has expired.
        return [hit.code for hit in mirror.lists[LOCAL].lookup(HOST, 0)]

    async def work(store):
        assert await code_at(store, NOW) == []
        live = mirror.lists[LOCAL]
        async with store.write() as transaction:
            await listings.set_as_networks(transaction, LOCAL, SYSTEM, [NETWORK])
        await put(store, listing(HOST, NOW + 10), listing(NETWORK, NOW + 20, 3))
        await put(store, listing(SYSTEM, NOW + 30, 4))
        seen = [await code_at(store, NOW + seconds) for seconds in (9, 10, 20, 30, 29, 0)]
        assert seen == [[2], [3], [4], [], [4], [2]]
        await put(store, listing(HOST).ended(Author("bob", "cli"), "", NOW))
        assert await code_at(store, NOW - 100) == [3]
        async with store.read() as reader:
            around = await listings.covering(reader, LOCAL, HOST, NOW)
        assert [one.target for one in around] == [NETWORK, SYSTEM]
        assert mirror.lists[LOCAL] is live

    site.in_store(work)


def test_the_journal_is_pruned_and_a_follower_left_behind_starts_afresh(site, monkeypatch):
    monkeypatch.setattr(journal, "KEPT_ROWS", 5)

    async def work(store):
        async with store.read() as reader:
            start = await journal.position(reader, NOW)
        hosts = [parse_target(f"192.0.2.{n}") for n in range(6)]
        await put(store, *map(listing, hosts[:5]))
        async with store.read() as reader:
            _, changes = await journal.changes_since(reader, start, NOW)
        assert changes == {LOCAL: {host.key for host in hosts[:5]}}
        await put(store, listing(hosts[5]))
        async with store.read() as reader:
            assert (await journal.changes_since(reader, start, NOW))[1] is None
            assert await reader.value("SELECT count(*) FROM journal") == 5

    site.in_store(work)


def test_a_migration_keeps_the_data_and_a_failed_one_changes_nothing(site, tmp_path, monkeypatch):
    site.in_store(lambda store: put(store, listing(HOST)))
    version = migrations.latest_version()
    schema = shutil.copytree(migrations.SCHEMA, tmp_path / "schema")
    (step := schema / str(version + 1)).mkdir()
    monkeypatch.setattr(migrations, "SCHEMA", schema)
    monkeypatch.setattr(migrations, "latest_version", lambda: version + 1)
    add = "ALTER TABLE listings ADD COLUMN extra DEFAULT 7;\n"

    async def read(store):
        async with store.read() as reader:
            return await reader.rows("SELECT key, extra FROM listings")

    (step / "next.sql").write_text(add + "SELECT * FROM nowhere;\n")
    with pytest.raises(StoreError, match="nowhere"):
        site.in_store(read)
    (step / "next.sql").write_text(add)
    assert site.in_store(read) == [(HOST.key, 7)]
    assert "newer dnsbl-server" in site.run("list", status=1).stderr


def test_another_programs_database_is_left_alone(site):
    with closing(sqlite3.connect(site.database)) as other:
        other.execute("CREATE TABLE theirs (x)")
    before = site.database.read_bytes()
    assert "another program" in site.run("report", "192.0.2.1", status=1).stderr
    assert site.database.read_bytes() == before


def test_several_commands_can_create_the_database_at_once(site):
    commands = [
        subprocess.Popen([DNSBL, "report", f"192.0.2.{n}"], cwd=site.directory) for n in range(4)
    ]
    assert [command.wait() for command in commands] == [0] * 4
    assert len(site.json("list")) == 4


def test_no_statement_needs_more_than_the_oldest_sqlite():
    newer = re.compile(
        r"ON CONFLICT[\s\"f]+DO UPDATE|\bRETURNING\b|DROP COLUMN|\bMATERIALIZED\b|\) STRICT\b|->>"
        r"|\b(RIGHT|FULL)( OUTER)? JOIN|DISTINCT FROM|\b(unixepoch|concat|string_agg|unhex)\("
    )
    package = migrations.SCHEMA.parents[1]
    sources = [*package.rglob("*.py"), *package.rglob("*.sql")]
    assert len(sources) > 100 and newer.search('ON CONFLICT"\n " DO UPDATE')
    assert [path.name for path in sources if newer.search(path.read_text())] == []
