import os
import signal
import socket
import time
from pathlib import Path

import pytest

from dnsbl_server.store import sources
from tests.support.observed import Observed
from tests.support.processes import free_port, wait_until
from tests.support.site import ZONE, query_name


def test_queries_are_summed_over_workers_without_the_health_checks(site):
    site.run("report", "192.0.2.7", "198.51.100.0/24", "2001:db8::/64")
    observed = Observed(site, server="workers = 2")
    for _ in range(20):
        site.lookup("192.0.2.7")
    assert observed.get("/healthz").text == "ok\n"
    for _ in range(5):
        site.ask(query_name("192.0.2.8"), tcp=True)
    site.ask("example.org")
    values = observed.values()
    assert values["dnsbl_queries_total", "NOERROR", ZONE] == 20
    assert values["dnsbl_queries_total", "NXDOMAIN", ZONE] == 5
    assert values["dnsbl_queries_total", "REFUSED", ""] == 1
    assert values["dnsbl_queries_slow_total", ZONE] == 0
    assert values["dnsbl_listings", "address", "local"] == 2
    assert values["dnsbl_listings", "prefix", "local"] == 1
    assert values["dnsbl_healthy",] == 1

    site.run("delist", "192.0.2.7")
    site.run("report", "203.0.113.0/24", "--for", "2s")
    assert observed.values()["dnsbl_listings", "address", "local"] == 1
    wait_until(lambda: observed.values()["dnsbl_listings", "prefix", "local"] == 1, "the expiry")


def test_lists_and_sources_are_shown(site):
    os.utime(site.write("drop.txt", "192.0.2.0/24\n198.51.100.1\n"), (0, time.time() - 5000))
    log = str(site.directory / "mail.log")

    async def note(store):
        async with store.write() as transaction:
            state = sources.SourceState(log, heartbeat=transaction.now, lines=9, lag=4)
            await sources.put(transaction, state)

    site.in_store(note)
    more = '[lists.drop]\nfiles = ["drop.txt"]\n[ingest]\nlogs = ["mail.log", "other.log"]'
    observed = Observed(site, more, zone='lists = ["local", "drop"]')
    values = observed.values()
    assert values["dnsbl_list_entries", "drop"] == 2
    assert 4999 <= values["dnsbl_list_age_seconds", "drop"] < 6000
    assert values["dnsbl_list_up", "drop"] == values["dnsbl_ingest_up", log] == 1
    assert values["dnsbl_ingest_up", str(site.directory / "other.log")] == 0
    assert values["dnsbl_ingest_lag_seconds", log] == 4
    assert values["dnsbl_ingest_lines_total", log] == 9

    (site.directory / "drop.txt").unlink()
    wait_until(lambda: observed.values()["dnsbl_list_up", "drop"] == 0)
    site.database.write_bytes(b"damaged" * 1000)
    site.database.with_name("dnsbl.db-wal").unlink(missing_ok=True)
    wait_until(lambda: observed.values()["dnsbl_database_up",] == 0)


def test_one_stuck_worker_fails_the_health_check(site):
    observed = Observed(site, server="workers = 2")
    pid = observed.server.pid
    worker = int(Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0])
    os.kill(worker, signal.SIGSTOP)
    try:
        wait_until(lambda: "over UDP" in observed.get("/healthz").text)
    finally:
        os.kill(worker, signal.SIGCONT)
    wait_until(lambda: observed.get("/healthz").status_code == 200)


def test_a_zone_that_cannot_answer_fails_the_health_check(site):
    reply = Observed(site, f'[zones."copy.test"]\nprimary = "127.0.0.1:{free_port()}"').get(
        "/healthz"
    )
    assert reply.status_code == 503
    assert "copy.test gives SERVFAIL" in reply.text


@pytest.mark.parametrize("setting", ["rate_limit = 1", 'allow_query = ["198.51.100.0/24"]'])
def test_limits_on_clients_do_not_fail_the_health_check(site, setting):
    observed = Observed(site, server=setting)
    assert [observed.get("/healthz").status_code for _ in range(3)] == [200] * 3


def test_odd_requests_leave_it_running(site):
    observed = Observed(site)
    for junk in (b"", b"\r\n\r\n", b"GET /" + b"x" * 20_000):
        with socket.create_connection(("127.0.0.1", observed.port)) as connection:
            connection.sendall(junk)
    assert observed.get("/").status_code == 404
    assert observed.get("/metrics", "POST").status_code == 405
    assert observed.get("/healthz?verbose", "HEAD").status_code == 200
    assert observed.server.stop() == 0
