import asyncio
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from dnsbl_server.admin import backup
from dnsbl_server.config import load_config
from dnsbl_server.errors import DnsblError
from dnsbl_server.model import LOCAL, Author, Change, Listing
from dnsbl_server.store import backup as copies
from dnsbl_server.store import listings
from dnsbl_server.targets import Network
from tests.support import admins

ALICE = Author("alice", "cli")
LISTED = ["127.0.0.2"]


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def fill(site, count):
    async def work(store):
        targets = (Network.host(4, 0xC6120000 + number) for number in range(count))
        changes = [
            Change("report", Listing(LOCAL, t, 0x7F000002, "", *ALICE, 0, None)) for t in targets
        ]
        async with store.write() as transaction:
            await listings.apply(transaction, changes)

    site.in_store(work)


@pytest.fixture
def saved(site):
    fill(site, 1000)
    backup.back_up(load_config(site.config), site.directory / "saved.db")
    return site.directory / "saved.db"


def restore(site, path):
    return asyncio.run(backup.restore(load_config(site.config), ALICE, path))


def reject(site, address):
    with (site.directory / "mail.log").open("a") as log:
        log.write(
            f"{time.strftime('%Y-%m-%dT%H:%M:%S+00:00', time.gmtime())} mx postfix/smtpd[1]:"
            f" NOQUEUE: reject: RCPT from unknown[{address}]: 554 5.7.1 <a@example.org>: Relay"
            " access denied; from=<b@example.net> to=<a@example.org> proto=ESMTP helo=<x>\n"
        )


def test_both_work_under_a_running_server_and_ingester(site):
    site.write("mail.log", "")
    site.configure('[ingest]\nlogs = ["mail.log"]')
    site.serve()
    site.start("monitor").wait_for_log("ready")
    site.run("report", "192.0.2.1")
    site.run("backup", "saved.db")
    assert [path.name for path in site.directory.glob("*saved*")] == ["saved.db"]
    assert (site.directory / "saved.db").stat().st_mode & 0o077 == 0
    site.run("delist", "192.0.2.1")
    site.run("report", "192.0.2.2")
    reject(site, "192.0.2.3")
    site.wait_for("192.0.2.3", LISTED)

    message = site.run("restore", "saved.db").stderr
    site.wait_for("192.0.2.1", LISTED)
    site.wait_for("192.0.2.2", [])
    reject(site, "192.0.2.4")
    site.wait_for("192.0.2.4", LISTED)
    bans = {ban["target"]: ban["infractions"] for ban in site.json("list")}
    assert bans["192.0.2.3"] == bans["192.0.2.4"] == 1

    site.run("restore", message.split()[-1])
    site.wait_for("192.0.2.2", LISTED)


def test_a_damaged_database_is_replaced_under_a_running_server(site, saved):
    site.serve()
    site.run("report", "192.0.2.2")
    site.wait_for("192.0.2.2", LISTED)
    site.write("dnsbl.db", b"damaged" * 1000).chmod(0o640)
    for suffix in ("-wal", "-shm"):
        (site.directory / f"dnsbl.db{suffix}").unlink(missing_ok=True)
    assert restore(site, saved).read_bytes() == b"damaged" * 1000
    assert site.database.stat().st_mode & 0o777 == 0o640
    site.wait_for("192.0.2.2", [])
    assert site.lookup("198.18.0.1") == LISTED


def overwrite_middle(path):
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 8192 * 4096)
        file.write(b"\xff" * 8192)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-5000])


def empty(path):
    path.write_bytes(b"")


def leave_wal_mode(path):
    sql(path, "PRAGMA journal_mode = DELETE")


@pytest.mark.parametrize("harm", [overwrite_middle, cut_short, empty, leave_wal_mode, Path.unlink])
def test_a_database_in_any_state_can_be_restored(site, saved, harm):
    harm(site.database)
    restore(site, saved)
    assert sql(site.database, "PRAGMA integrity_check") == [("ok",)]
    assert sql(site.database, "SELECT count(*) FROM listings") == [(1000,)]


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (overwrite_middle, "damaged"),
        (cut_short, "damaged"),
        (lambda path: path.write_text("192.0.2.1\n" * 100), "not a database"),
        (empty, "not a database of dnsbl-server"),
        (lambda path: sql(path, "PRAGMA application_id = 1"), "not a database of dnsbl-server"),
        (lambda path: sql(path, "PRAGMA user_version = 999"), "newer"),
        (Path.unlink, "no such file"),
    ],
)
def test_an_unfit_backup_changes_nothing(site, saved, harm, cause):
    harm(saved)
    before = {path: path.read_bytes() for path in site.directory.glob("*dnsbl*")}
    with pytest.raises(DnsblError, match=f"saved.db: .*{cause}"):
        restore(site, saved)
    assert {path: path.read_bytes() for path in site.directory.glob("*dnsbl*")} == before


def test_a_restore_has_a_new_epoch_and_takes_no_serial_back(site, saved):
    sql(
        saved, "INSERT INTO zone_states VALUES ('a', 5, NULL), ('b', 9, NULL), ('c', 4294967290, 1)"
    )
    sql(saved, "INSERT INTO records VALUES ('c', x'01', 1, x'00', 1)")
    sql(site.database, "INSERT INTO zone_states VALUES ('a', 7, NULL), ('b', 8, NULL), ('c', 3, 2)")
    sql(site.database, "INSERT INTO records VALUES ('c', x'02', 1, x'00', 1)")
    restore(site, saved)
    assert sql(site.database, "SELECT zone, serial FROM zone_states") == [
        ("a", 7),
        ("b", 9),
        ("c", 3),
    ]
    assert sql(site.database, "SELECT name FROM records") == [(b"\x02",)]
    assert sql(site.database, "SELECT epoch FROM identity") != sql(
        saved, "SELECT epoch FROM identity"
    )


def test_a_locked_database_is_left_as_it_is(site, saved, monkeypatch):
    monkeypatch.setattr(copies, "LOCK_WAIT_SECONDS", 0.1)
    with closing(sqlite3.connect(site.database, isolation_level=None)) as holder:
        holder.execute("BEGIN IMMEDIATE")
        backup.back_up(load_config(site.config), saved)
        with pytest.raises(DnsblError, match="locked"):
            restore(site, saved)
    assert not list(site.directory.glob("*before*"))


def test_only_an_administrator_may_restore(site, saved):
    site.configure('[accountability]\nadministrators = ["bob"]')
    with pytest.raises(DnsblError, match="not an administrator"):
        restore(site, saved)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("dnsbl.db", "live database"),
        ("dnsbl.db-wal", "live database"),
        ("dnsbl.toml", "the configuration"),
        ("notes.txt", "not an earlier backup"),
        (".", "not an earlier backup"),
        ("missing/saved.db", "cannot write it"),
    ],
)
def test_a_backup_overwrites_nothing_but_a_backup(site, saved, name, cause):
    site.write("notes.txt", "mine\n")
    with pytest.raises(DnsblError, match=cause):
        backup.back_up(load_config(site.config), site.directory / name)


def test_a_damaged_database_does_not_replace_a_good_backup(site, saved):
    before = saved.read_bytes()
    overwrite_middle(site.database)
    with pytest.raises(DnsblError, match="damaged"):
        backup.back_up(load_config(site.config), saved)
    assert saved.read_bytes() == before


def test_a_restore_says_what_it_lists_again_and_can_keep_the_delistings(site):
    site.write("routes", "198.51.100.0/24 64500\n")
    site.configure(
        '[routing]\ntable = "routes"\n[federation]\nsite = "north"\nurl = "ldap://127.0.0.1"\n'
        'base = "o=x"\nbind_dn = "ou=north,o=x"\npassword_file = "password"'
    )
    admins.report(site, "192.0.2.1", "192.0.2.2", "198.51.100.7")
    site.run("backup", "saved.db")
    admins.delist(site, "192.0.2.1")
    admins.report(site, "192.0.2.3")
    site.run("allow", "AS64500")

    said = site.run("restore", "saved.db", "--dry-run").stderr
    assert "listed again, here and at every site that trusts north: 192.0.2.1\n" in said
    assert "leave the allowlist" in said and "AS64500" in said
    assert "192.0.2.3" in admins.active(site)

    assert "Warning" not in site.run("restore", "saved.db", "--keep-delistings").stderr
    assert list(admins.active(site)) == ["192.0.2.2", "198.51.100.7"]
    assert list(admins.active(site, "allow")) == ["AS64500"]
    assert sql(site.database, "SELECT count(*) FROM as_networks WHERE list = 'allow'") == [(1,)]

    assert "Warning: these were delisted" in site.run("restore", "saved.db").stderr
    assert "192.0.2.1" in admins.active(site) and not admins.active(site, "allow")

    site.write("dnsbl.db", b"damaged" * 1000)
    assert "cannot be kept" in site.run("restore", "saved.db", "--keep-delistings", status=1).stderr
    assert "whatever was delisted" in site.run("restore", "saved.db").stderr
