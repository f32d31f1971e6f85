"""The running ingester, as a real process."""

import os
import random
import resource
import socket
import sqlite3
import threading
import time
from contextlib import closing

import pytest

from dnsbl_server.ingest.syslog import Frames
from dnsbl_server.store import sources
from dnsbl_server.times import HOUR
from tests.support.maillines import Desk, counts, postfix, reject, stamp
from tests.support.processes import Process, free_port, wait_until

A, B = "192.0.2.1", "198.51.100.2"
T = int(time.time())
FOLLOW = '[ingest]\nlogs = ["mail.log"]\n'


@pytest.fixture
def append(site):
    site.configure(FOLLOW)

    def append(text):
        with (site.directory / "mail.log").open("a") as file:
            file.write(text)

    append("")
    return append


def start(site, *arguments, **options):
    monitor = site.start("monitor", *arguments, **options)
    monitor.wait_for_log("ready")
    return monitor


def wait_for_counts(site, expected):
    wait_until(lambda: counts(site) == expected, f"{expected}")


def state_of(site):
    async def read(store):
        async with store.read() as reader:
            return await sources.status(reader, Desk(site).config.ingest.sources)

    return site.in_store(read)[0]


def test_a_rejected_client_is_answered_as_listed(site, append):
    append(reject(B, T))
    site.serve()
    monitor = start(site)
    append(postfix(f"connect from x[{A}]", T) + reject(A, T))
    site.wait_for(A, ["127.0.0.2"])
    assert site.lookup(B) == []
    state = state_of(site)
    assert (state.lines, state.understood, state.offences, state.last_line) == (2, 2, 1, T)
    assert state.is_alive(int(time.time()))
    assert "already following" in site.run("monitor", status=1).stderr
    assert monitor.stop() == 0
    assert not state_of(site).is_alive(int(time.time()))
    start(site, "-s")
    wait_for_counts(site, {A: 1, B: 1})


def test_importing_and_following_the_same_log_count_each_line_once(site, append):
    append(reject(A, T))
    site.run("monitor", "-i", "mail.log")
    monitor = start(site)
    append(reject(A, T))
    wait_for_counts(site, {A: 2})
    monitor.kill()
    append(reject(A, T))
    site.run("monitor", "-i", "mail.log")
    append(reject(B, T))
    start(site)
    wait_for_counts(site, {A: 3, B: 1})


def test_kill_9_at_random_moments_with_rotation_counts_each_line_once(site, append):
    site.configure(FOLLOW + "[escalation]\nprefixes = false")
    chance, written, done = random.Random(3), [], threading.Event()

    def write():
        while not done.wait(0.002):
            written.append(f"192.0.2.{len(written) % 7}")
            number = len(written)
            append(
                reject(written[-1], T)
                if number % 3
                else postfix(f"Q{number}: <x@y>... User unknown", T, "sendmail")
            )
            if number % 3 == 0:
                time.sleep(0.002)
                envelope = f"Q{number}: from=<a>, size=0, class=0, nrcpts=0, relay=[{written[-1]}]"
                append(postfix(envelope, T, "sendmail"))
            if number % 400 == 0:
                (site.directory / "mail.log").rename(site.directory / f"mail.log.{number}")

    append(postfix("start", T))
    monitor, writer = start(site), threading.Thread(target=write)
    writer.start()
    try:
        for _ in range(5):
            time.sleep(chance.uniform(0, 0.25))
            monitor.kill()
            monitor = start(site)
    finally:
        done.set()
        writer.join()
    append(reject(B, T))
    wait_until(lambda: B in counts(site))
    assert counts(site) == {B: 1} | {client: written.count(client) for client in written}


def test_a_locked_database_loses_nothing(site, append):
    monitor = start(site)
    with closing(sqlite3.connect(site.database)) as other:
        other.execute("BEGIN IMMEDIATE")
        append(reject(A, T))
        monitor.wait_for_log("locked")
        append(reject(A, T))
    wait_for_counts(site, {A: 2})


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_database_that_cannot_grow_loses_nothing(site, append):
    monitor = start(site)
    resource.prlimit(monitor.pid, resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
    append(reject(A, T) * 2000)
    monitor.wait_for_log("trying again")
    resource.prlimit(monitor.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    wait_for_counts(site, {A: 2000})


def test_a_restored_database_is_caught_up_from_its_own_position(site, append):
    monitor = start(site)
    append(reject(A, T))
    wait_for_counts(site, {A: 1})
    backup = site.directory / "backup.db"
    with closing(sqlite3.connect(site.database)) as live, closing(sqlite3.connect(backup)) as copy:
        live.backup(copy)
    append(reject(A, T + 1))
    wait_for_counts(site, {A: 2})
    for suffix in ("-wal", "-shm"):
        os.unlink(f"{site.database}{suffix}")
    backup.replace(site.database)
    append(reject(B, T))
    monitor.wait_for_log("going back")
    wait_for_counts(site, {A: 2, B: 1})


def test_the_clock_stepping_either_way_neither_lengthens_nor_repeats_a_ban(site):
    desk = Desk(site)
    desk.feed([reject(A, T)], now=T - 5 * HOUR)
    assert desk.feed([reject(A, T)], now=T + 5 * HOUR) == []
    desk.feed([reject(B, T)], now=T + 5 * HOUR)
    assert desk.bans() == {A: T - 4 * HOUR, B: T + HOUR}


def test_syslog_from_allowed_senders_only(site):
    port = free_port()
    site.configure(f'[ingest]\nsyslog = ["127.0.0.1:{port}"]\nsyslog_senders = ["127.0.0.1"]')
    monitor, target = start(site), ("127.0.0.1", port)

    def message(client):
        return b"<22>" + reject(client, T).encode()

    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.bind(("127.0.0.2", 0))
        stranger.sendto(message(B), target)
    with socket.create_connection(target, source_address=("127.0.0.2", 0)) as stranger:
        stranger.sendall(message(B))
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.sendto(b"<22>" + postfix("x", T).encode() + message(B), target)
        udp.sendto(message(A), target)
    with socket.create_connection(target) as tcp:
        tcp.sendall(message(A) + b"%d %s" % (len(message(A)), message(A)))
        wait_for_counts(site, {A: 3})
        with socket.create_connection(target) as other:
            other.sendall(message(A).replace(b"\n", b"\0") + message(A).rstrip())
        wait_for_counts(site, {A: 5})
        tcp.sendall(message(A) + message(B)[:-9])
        assert monitor.stop() == 0
    assert counts(site) == {A: 6}
    assert {reason: one.times for reason, one in state_of(site).skipped.items()} == {
        "sender": 2,
        "dropped": 1,
    }
    assert "not in syslog_senders" in monitor.log


@pytest.mark.parametrize(
    ("stream", "messages"),
    [
        (b"<1>a\n6 <1>b\nc<1>d\r\n\n4 <1>e", [b"<1>a", b"<1>b\nc", b"<1>d\r", b"<1>e"]),
        (b"<1>a\0<1>b\nc\0<1>d", [b"<1>a", b"<1>b\nc", b"<1>d"]),
        (b"<1>a\n\0<1>b\n\0<1>c\n", [b"<1>a", b"<1>b", b"<1>c"]),
    ],
)
def test_frames_may_be_split_anywhere(stream, messages):
    for cut in range(len(stream)):
        frames = Frames()
        found = frames.split(stream[:cut]) + frames.split(stream[cut:])
        assert found + frames.end(is_whole=True) == messages


def test_a_counted_frame_that_is_cut_short_is_no_message():
    frames = Frames()
    assert frames.split(b"20 <1>a") == []
    with pytest.raises(ValueError, match="cut short"):
        frames.end(is_whole=True)


def test_a_source_that_is_not_understood_is_warned_of(site, append):
    monitor = start(site)
    append("GET / HTTP/1.1\n" * 150)
    monitor.wait_for_log("none of 150 lines")


def test_it_goes_on_where_the_last_release_stopped(site, append, released):
    with Process([released, "monitor"], site.directory / "old.out", cwd=site.directory) as old:
        old.wait_for_log("ready")
        append(reject(A, T))
        old.wait_for_log(f"{A}: ")
    append(reject(A, T + 1))
    (site.directory / "mail.log").rename(site.directory / "mail.log.1")
    append(reject(B, T))
    assert "may be lost" not in start(site).log
    wait_for_counts(site, {A: 2, B: 1})


def test_a_line_in_two_files_of_a_glob_counts_once(site):
    site.configure('[ingest]\nlogs = ["*log"]')
    logs = [site.write(name, "") for name in ("mainlog", "rejectlog")]
    start(site)
    for log in logs:
        log.write_text(reject(A, T) * 2)
    wait_until(lambda: state_of(site).lines == 4)
    wait_for_counts(site, {A: 2})


def test_the_files_of_a_glob_do_not_share_a_split_line(site):
    site.configure('[ingest]\nlogs = ["*.log"]')
    first, second = site.write("a.log", ""), site.write("b.log", "")
    monitor, line = start(site), reject(A, T)
    first.write_text(f"{stamp(T)} stdout P {line[:70]}\n")
    wait_until(lambda: state_of(site).lines == 1)
    second.write_text(f"{stamp(T)} stdout F {reject(B, T)}")
    wait_for_counts(site, {B: 1})
    monitor.kill()
    with first.open("a") as file:
        file.write(f"{stamp(T)} stdout F {line[70:]}")
    start(site)
    wait_for_counts(site, {A: 1, B: 1})
    site.run("purge", "--source", site.directory / "a*.log", "--yes")
    assert list(Desk(site).bans()) == [B]
