"""Faults of the ingester and of its files, during which nothing may say that all is well."""

import asyncio
import os
import socket
import sqlite3
import time
from contextlib import closing

import pytest

from dnsbl_server.config import load_config
from dnsbl_server.doctor import logs
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.plan import Plan
from dnsbl_server.ingest import monitor
from dnsbl_server.metrics import ingest
from dnsbl_server.status import snapshot
from dnsbl_server.store.sources import Skips, SourceState
from dnsbl_server.times import DAY
from tests.support.maillines import counts, postfix, reject
from tests.support.processes import wait_until

A = "192.0.2.1"


def start(site, name="mail.log", **options):
    site.configure(f'[ingest]\nlogs = ["{name}"]')
    site.write("mail.log", postfix("connect from x[192.0.2.9]"))
    process = site.start("monitor", **options)
    process.wait_for_log("ready")
    return process


def append(site, text):
    with (site.directory / "mail.log").open("a") as file:
        file.write(text)


def health(site):
    """What doctor complains of, and the metrics that are not 0."""
    config, now = load_config(site.config), int(time.time())

    async def read(store):
        async with store.read() as reader:
            return await snapshot.stored(reader, Plan(config), now)

    stored = site.in_store(read)
    results = logs.check(config, stored.sources, now)
    return {one.check: one.detail for one in results if one.status != "ok"}, {
        " ".join([sample.name, sample.labels.get("reason", "")]).strip(): sample.value
        for family in ingest.series(stored, now)
        for sample in family.samples
        if sample.value
    }


def test_an_ingester_that_runs_but_cannot_commit(site):
    process = start(site)
    with closing(sqlite3.connect(site.database)) as other:
        other.execute("BEGIN IMMEDIATE")
        append(site, reject(A))
        process.wait_for_log("locked")
        complaints, metrics = wait_until(lambda: (found := health(site))[0] and found)
    assert (
        complaints.keys() == {"ingester"} and "keeps the database locked" in complaints["ingester"]
    )
    assert "dnsbl_ingest_up" not in metrics and metrics["dnsbl_ingest_stuck"] == 1
    process.wait_for_log("can be used again")
    assert (health(site)[0], counts(site)) == ({}, {A: 1})


@pytest.mark.parametrize("name", ["mail.log", "*.log"])
def test_a_rejection_that_cannot_be_read_is_not_understood(site, name):
    process = start(site, name)
    append(site, postfix("NOQUEUE: reject: RCPT from somewhere new") + reject(A))
    wait_until(lambda: counts(site))
    complaints, metrics = health(site)
    assert complaints.keys() == {"skipped"} and "somewhere new" in complaints["skipped"]
    assert metrics["dnsbl_ingest_skipped_total unreadable"] == 1
    assert (metrics["dnsbl_ingest_lines_total"], metrics["dnsbl_ingest_understood_total"]) == (2, 1)
    assert "somewhere new" in process.log


def test_a_gap_is_warned_of_for_a_day(site):
    start(site).stop()
    site.write("mail.log", reject(A))
    site.start("monitor").wait_for_log("may be lost")
    wait_until(lambda: counts(site))
    assert "gone before it could be read" in health(site)[0]["skipped"]
    now = int(time.time())
    old = SourceState("syslog", None, "", now, 1, 1, skipped={"gap": Skips(1, now - DAY)})
    assert {one.status for one in logs.check(load_config(site.config), [old], now)} == {"ok"}


def test_the_watchdog_is_fed_unless_a_follower_hangs(site, monkeypatch, tmp_path_factory):
    address = str(tmp_path_factory.mktemp("n") / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address)
        systemd.settimeout(20)
        settings = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "200000"}
        process = start(site, env=os.environ | settings)
        assert [systemd.recv(99) for _ in range(4)].count(b"WATCHDOG=1") == 3
        process.kill()
        systemd.setblocking(False)
        with pytest.raises(BlockingIOError):
            while True:
                systemd.recv(99)
        for name, value in settings.items():
            monkeypatch.setenv(name, value)

        class Hung:
            active_at = time.monotonic() - monitor.HUNG_SECONDS

        with pytest.raises(TimeoutError):
            asyncio.run(asyncio.wait_for(monitor._feed_watchdog([Hung]), 0.2))
        with pytest.raises(BlockingIOError):
            systemd.recv(99)


def test_an_sqlite_that_is_too_old_is_named(site, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 33, 0))
    with pytest.raises(DnsblError, match=r"needs 3\.34"):
        counts(site)
