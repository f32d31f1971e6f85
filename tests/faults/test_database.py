"""Whatever befalls the database, a listed address is never called unlisted."""

import os
import resource
import signal
import sqlite3
from contextlib import closing

import pytest

from dnsbl_server.model import LOCAL, Change, Listing
from dnsbl_server.store import StoreError, database, listings
from dnsbl_server.targets import Network
from tests.support.processes import children_of, wait_until

LISTED = ["127.0.0.2"]


def remove_companions(site):
    for suffix in ("-wal", "-shm"):
        (site.directory / f"dnsbl.db{suffix}").unlink(missing_ok=True)


@pytest.fixture
def server(site):
    site.run("report", "192.0.2.1", "-p")
    return site.serve()


def test_a_locked_database_changes_no_answer_and_a_writer_is_told(site, server, monkeypatch):
    monkeypatch.setattr(database, "LOCK_WAIT_SECONDS", 0.1)

    async def write(store):
        async with store.write():
            pass

    with closing(sqlite3.connect(site.database, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        other.execute("DELETE FROM listings")
        with pytest.raises(StoreError, match="keeps the database locked"):
            site.in_store(write)
        assert site.lookup("192.0.2.1") == LISTED
    site.run("report", "192.0.2.2")
    site.wait_for("192.0.2.2", LISTED)


def test_a_removed_database_leaves_the_last_answers_and_a_replacement_is_followed(
    site, server, make_site
):
    other = make_site()
    other.run("report", "192.0.2.2")
    for path in site.directory.glob("dnsbl.db*"):
        if path.is_file():
            path.unlink()
    server.wait_for_log("missing or empty")
    for command in (["list"], ["report", "192.0.2.3"]):  # an empty one would delist everyone
        assert "stop the server first" in site.run(*command, status=1).stderr
    assert site.lookup("192.0.2.1") == LISTED
    other.database.rename(site.database)
    site.wait_for("192.0.2.2", LISTED)
    assert site.lookup("192.0.2.1") == []


def test_a_damaged_database_leaves_the_last_answers_and_then_gives_servfail(site, server):
    site.write("dnsbl.db", b"rubbish!" * 4096)
    remove_companions(site)
    server.wait_for_log("damaged")
    assert site.lookup("192.0.2.1") == LISTED
    (worker,) = children_of(server.pid)
    os.kill(worker, signal.SIGKILL)
    server.wait_for_log("starting another")
    assert site.lookup("192.0.2.1") == site.lookup("192.0.2.9") == "SERVFAIL"
    assert server.stop() == 0
    for command in (["serve"], ["list"], ["report", "192.0.2.3"]):
        assert "damaged" in site.run(*command, status=1).stderr


def test_a_database_migrated_by_a_newer_release_is_no_longer_read(site, server):
    with closing(sqlite3.connect(site.database)) as newer:
        newer.executescript("BEGIN; PRAGMA user_version = 999; DROP TABLE listings; COMMIT")
    server.wait_for_log("newer dnsbl-server")
    assert site.lookup("192.0.2.1") == LISTED
    assert "upgrade" in site.run("report", "192.0.2.2", status=1).stderr


def test_a_write_that_finds_no_room_changes_nothing(site, server):
    site.write("big.txt", "".join(f"198.18.{n >> 8}.{n & 255}\n" for n in range(20_000)))

    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))

    assert "disk" in site.run("import", "big.txt", status=1, preexec_fn=limit_file_size).stderr
    assert [ban["target"] for ban in site.json("list")] == ["192.0.2.1"]
    assert site.lookup("198.18.0.1") == []
    site.run("import", "big.txt")
    site.wait_for("198.18.0.1", LISTED)


@pytest.mark.parametrize("count", [3000, 30_000], ids=["in place", "swapped"])
def test_no_answer_sees_half_of_a_transaction(site, server, count):
    hosts = [Network.host(4, 0xC6120000 + n) for n in range(count)]

    async def write(store):
        async with store.write() as transaction:
            rows = [Listing(LOCAL, host, 0x7F000002, "", "a", "b", 0, None) for host in hosts]
            await listings.apply(transaction, [Change("report", row) for row in rows])

    site.in_store(write)

    def all_or_nothing():
        seen = [bool(site.lookup(str(hosts[n]))) for n in (0, -1, count // 2, 1, -2)]
        assert seen == sorted(seen)
        assert site.lookup("192.0.2.1") == LISTED
        return seen[0]

    wait_until(all_or_nothing)


def test_a_diverged_copy_moved_into_place_is_read_afresh(site, server, make_site):
    site.run("backup", (other := make_site()).database)
    other.run("report", "192.0.2.3")
    site.run("report", "192.0.2.2")
    site.wait_for("192.0.2.2", LISTED)
    remove_companions(site)
    other.database.replace(site.database)
    site.wait_for("192.0.2.3", LISTED)
    assert site.lookup("192.0.2.2") == []


def test_the_server_still_sees_commits_after_the_files_beside_the_database_are_deleted(
    site, server
):
    remove_companions(site)
    server.wait_for_log("following changes again")
    site.run("report", "192.0.2.2")
    site.wait_for("192.0.2.2", LISTED)


def test_a_damaged_row_gives_servfail_and_crashes_nothing(site):
    site.run("report", "192.0.2.1")
    with closing(sqlite3.connect(site.database)) as other, other:
        other.execute("UPDATE listings SET key = x'04c0000201a0'")
    server = site.serve()
    assert site.lookup("192.0.2.1") == "SERVFAIL"
    assert "a row is damaged" in server.log
    assert "starting another" not in server.log
