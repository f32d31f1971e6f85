import asyncio
import sqlite3
import subprocess
import time
from contextlib import closing

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from dnsbl_server.admin import approval, removals, retention
from dnsbl_server.admin.purge import purge
from dnsbl_server.model import Author
from dnsbl_server.store import StoreError
from dnsbl_server.store.purging import Selection
from dnsbl_server.targets import parse_address
from dnsbl_server.times import DAY, HOUR, LAST_INSTANT
from tests.support import years
from tests.support.maillines import ALICE, Desk, counts, milter, reject
from tests.support.processes import wait_until
from tests.support.years import RETENTION

NOW = int(time.time())
LONG_AGO = NOW - 400 * DAY
A, B, C = "192.0.2.1", "198.51.100.2", "203.0.113.3"


@pytest.fixture
def desk(site):
    site.configure(RETENTION)
    return Desk(site)


def prune(desk, now=NOW):
    return desk.site.in_store(lambda store: retention.prune(desk.config, store, now))


def rows(site, sql):
    with closing(sqlite3.connect(site.database)) as connection:
        return connection.execute(sql).fetchall()


def bytes_of(site):
    """Read by another process: closing the file here would drop SQLite's locks."""
    files = [path for path in site.directory.glob("dnsbl.db*") if path.is_file()]
    return subprocess.run(["cat", *files], capture_output=True).stdout


def leave_copies_in_free_pages(site):
    """As SQLite does on most systems, unless it is told otherwise."""
    with closing(sqlite3.connect(site.database)) as other:
        other.executescript(
            "PRAGMA secure_delete = OFF; CREATE TABLE t AS SELECT * FROM infractions; DROP TABLE t"
        )


def undo(desk, since=0, **which):
    selection = Selection(
        **{"rule": None, "source": None, "actor": None} | which, since=since, until=LAST_INSTANT
    )
    return asyncio.run(purge(desk.config, ALICE, selection, "", preview=False))


def test_without_the_settings_nothing_is_deleted(site):
    Desk(site).feed([reject(A, LONG_AGO, sender="old@example.net")], now=LONG_AGO)
    assert "everything is kept" in site.run("prune").stderr
    assert b"old@example.net" in bytes_of(site) and counts(site) == {A: 1}
    site.configure("[retention]\nlog_lines = 0")
    assert "leave the key out" in site.run("prune", status=1).stderr


def test_log_lines_go_by_their_own_time_and_the_rest_stays(desk):
    old = [reject(A, NOW - 31 * DAY, sender="old@example.net")] * 4
    desk.feed([*old, reject(B, NOW - 29 * DAY, sender="new@example.net")])
    before = desk.bans()
    assert desk.site.json("prune")["log_lines"] == 4
    left = bytes_of(desk.site)
    assert b"old@example.net" not in left and b"new@example.net" in left
    assert (desk.bans(), counts(desk.site)) == (before, {A: 4, B: 1})
    assert desk.feed(old) == []
    assert "by monitor" in desk.site.run("explain", A).stdout


def test_the_ingester_prunes_and_the_bytes_leave_while_it_runs(desk):
    desk.site.configure(RETENTION + '[ingest]\nlogs = ["mail.log"]')
    times = [NOW - 40 * DAY + n * 100 for n in range(2500)]
    desk.feed([reject(f"198.18.{n % 9}.{n % 200}", n, sender=f"old{n}@example.net") for n in times])
    leave_copies_in_free_pages(desk.site)
    desk.site.start("monitor").wait_for_log("pruned 2,500 log lines")
    wait_until(lambda: b"@example.net" not in bytes_of(desk.site))


def test_a_database_of_the_last_release_is_wiped_free_pages_and_all(site, released):
    lines = [
        reject(f"198.18.0.{n}", LONG_AGO + n, sender=f"old{n}@example.net") for n in range(200)
    ]
    site.write("mail.log", "".join(lines) + reject(A, NOW) * 4)
    subprocess.run([released, "monitor", "-i", "mail.log"], cwd=site.directory, check=True)
    leave_copies_in_free_pages(site)
    site.configure(RETENTION)
    site.serve()
    site.run("prune")
    assert b"from=<old" not in bytes_of(site)
    assert site.lookup(A) == ["127.0.0.2"]
    assert "0 offences counted" in site.run("monitor", "-i", "mail.log").stderr


def test_what_has_ended_goes_but_not_what_people_did_or_what_runs(desk):
    desk.feed([reject(A, LONG_AGO)] * 4 + [reject(B, LONG_AGO)] * 2, now=LONG_AGO)
    desk.report(C, LONG_AGO + DAY, now=LONG_AGO)
    sums = "SELECT kind, category, sum(count) FROM tallies GROUP BY 1, 2"
    totals, done = rows(desk.site, sums), prune(desk)
    assert totals and rows(desk.site, sums) == totals
    assert (done["history"], done["listings"]) == (5, 1)
    assert desk.bans() == {A: None, C: LONG_AGO + DAY}
    assert rows(desk.site, "SELECT actor FROM history") == [("monitor",), ("alice",)]
    assert rows(desk.site, "SELECT * FROM infractions") == []
    (third,) = desk.feed([reject(B, NOW)])
    assert third.infractions == 3
    assert prune(desk) == {}


def test_the_history_is_append_only_again_afterwards(desk):
    desk.feed([reject(A, LONG_AGO)] * 3, now=LONG_AGO)
    assert prune(desk)["history"]

    async def tamper(store):
        async with store.write() as transaction:
            await transaction.execute("DELETE FROM history")

    with pytest.raises(StoreError, match="append-only"):
        desk.site.in_store(tamper)


def test_an_old_log_never_counts_twice(desk):
    dated = [reject(A, LONG_AGO)] * 2
    stamp = time.strftime("%b %e %H:%M:%S", time.localtime(LONG_AGO))
    undated = [stamp + " " + reject(B).split(" ", 1)[1]]  # which seems a year younger by now
    assert len(desk.feed(dated + undated, now=LONG_AGO)) == 3
    prune(desk)
    assert desk.feed(dated + undated) == []
    prune(desk, NOW + 400 * DAY)
    assert rows(desk.site, "SELECT * FROM pruned_lines") == []
    assert desk.feed(dated, now=NOW + 400 * DAY) == []
    assert len(desk.feed([reject(A, LONG_AGO + 1)], now=NOW + 400 * DAY)) == 1


def test_a_ladder_that_the_profile_has_forgotten_leaves_nothing(desk):
    desk.site.configure(RETENTION + '[ingest]\nprofile = "cautious"')
    desk.feed([reject(A, LONG_AGO), reject(B, NOW)])
    assert prune(desk)["ladders"] == 1
    key = parse_address(A).key.hex()
    for table in ("standings", "infractions", "checkpoints", "history", "listings"):
        assert rows(desk.site, f"SELECT * FROM {table} WHERE key = x'{key}'") == []


def test_requesters_are_forgotten_once_their_request_is_decided(desk):
    desk.report(A, None)

    async def ask(store):
        async with store.write(NOW - 31 * DAY) as transaction:
            for name in ("decided", "open"):
                address, contact = parse_address(A), f"{name}@example.net"
                await removals.file_request(transaction, address, contact, f"{name} message")

    desk.site.in_store(ask)
    asyncio.run(approval.reject(desk.config, ALICE, [1], "no"))
    assert desk.site.json("prune")["requesters"] == 1
    left = bytes_of(desk.site)
    assert b"decided@" not in left and b"decided message" not in left and b"open message" in left
    assert prune(desk, NOW + 400 * DAY)["requests"] == 1
    assert len(desk.site.json("pending")) == 1


def test_the_import_of_an_old_log_can_be_purged_after_a_prune(desk):
    desk.feed([reject(A, LONG_AGO)] * 4, source="wrong.log")
    prune(desk)
    assert undo(desk, source="wrong.log").settled is None
    assert desk.bans() == {}


def test_purge_says_what_it_cannot_reach_and_still_undoes_a_persons_listing(desk):
    desk.feed([reject(A, LONG_AGO)] * 4, now=LONG_AGO)
    desk.report(B, None, now=LONG_AGO, author=Author("mallory", "cli"))
    prune(desk)
    assert "cannot be undone" in desk.site.run("purge", "--rule", "reject", "--yes").stderr
    undo(desk, actor="mallory")
    assert desk.bans() == {A: None}


EVENTS = st.tuples(st.integers(1, 7), st.sampled_from(["reject"] * 5 + ["spam"] * 3 + ["delist"]))


@settings(max_examples=12, phases=[Phase.generate])  # shrinking a failure would take minutes
@given(
    st.lists(EVENTS, min_size=15, max_size=30),
    st.lists(EVENTS, min_size=5, max_size=20),
    st.sampled_from(["classic", "cautious", "balanced"]),
)
def test_a_purge_after_a_prune_ends_as_it_would_without(make_site, old, recent, profile):
    outcomes = []
    for is_pruned in (False, True):
        desk = Desk(make_site())
        desk.site.configure(f'[retention]\nended = "2d"\n[ingest]\nprofile = "{profile}"')
        for start, events in ((NOW - 4 * DAY, old), (NOW - DAY, recent)):
            lines = []
            for number, (host, kind) in enumerate([*events, (0, "end")]):
                client, when = f"192.0.2.{host}", start + number * HOUR
                if kind in ("reject", "spam"):
                    spam = milter(client, "5.7.1 spam", when, queue_id=f"{when:X}")
                    lines.append(spam if kind == "spam" else reject(client, when))
                    continue
                desk.feed(lines, now=when)
                lines = []
                if (desk.bans().get(client, 0) or LAST_INSTANT * (client in desk.bans())) > when:
                    desk.delist(client, now=when)
        assert not is_pruned or prune(desk)["infractions"]
        undo(desk, rule="spam", since=NOW - 2 * DAY)
        running = {target: end for target, end in desk.bans().items() if (end or NOW + 9) > NOW}
        ladders = "SELECT key, infractions, topped, crowded FROM standings WHERE infractions"
        outcomes.append((running, rows(desk.site, ladders)))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize(("profile", "newcomers"), [("balanced", 0.1), ("classic", 0)])
def test_three_years_level_off(site, profile, newcomers):
    site.configure(RETENTION + f'[ingest]\nprofile = "{profile}"')

    async def sizes(store):
        days = years.live(
            Desk(site).config, store, NOW - 1110 * DAY, 1110, 6, step=30, newcomers=newcomers
        )
        return {day: size async for day, size in days}

    size = site.in_store(sizes)
    assert size[1110] - size[750] < 0.15 * (size[390] - size[30])
