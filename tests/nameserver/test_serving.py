"""A running server as its lists, configuration and processes change."""

import os
import random
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import dns.flags
import dns.message
import dns.query
import pytest

from dnsbl_server.config.server import ServerSettings
from tests.support import zone_tables
from tests.support.processes import Process, children_of, wait_until
from tests.support.site import ZONE, answers, query_name

DROP = '[lists.drop]\nfiles = ["drop.txt"]\ncode = "127.0.0.9"'


def test_changes_to_the_store_are_answered_without_a_reload(site):
    site.serve()
    for command, codes in [
        (["report", "192.0.2.0/24"], ["127.0.0.3"]),
        (["report", "192.0.2.1"], ["127.0.0.2"]),
        (["delist", "192.0.2.1"], ["127.0.0.3"]),
        (["allow", "192.0.2.0/28"], []),
    ]:
        site.run(*command)
        site.wait_for("192.0.2.1", codes)
    assert site.lookup("192.0.2.16") == ["127.0.0.3"]


def test_a_listing_ends_on_its_second_and_no_ttl_outlasts_it(site):
    site.run("report", "192.0.2.0/24")
    site.serve()
    site.run("report", "192.0.2.1", "--for", "5s")
    (ban,) = (ban for ban in site.json("list") if ban["kind"] == "address")
    expires = time.mktime(time.strptime(ban["expires"], "%Y-%m-%dT%H:%M:%SZ")) - time.timezone
    codes = None
    while codes != ["127.0.0.3"]:
        asked = time.time()
        response = site.ask(query_name("192.0.2.1"))
        if (codes := answers(response)) == ["127.0.0.2"]:
            assert asked + response.answer[0].ttl < expires
        time.sleep(0.01)
    assert time.time() >= expires


def test_files_are_swapped_without_a_lost_or_wrong_answer(site):
    site.write("drop.txt", "192.0.2.1\n")
    site.configure(DROP, zone='lists = ["drop"]', server="workers = 2")
    server = site.serve()
    for number in range(2, 6):
        site.write("drop.txt", f"192.0.2.1\n192.0.2.{number}\n")
        while site.lookup(f"192.0.2.{number}") != ["127.0.0.9"]:
            assert site.lookup("192.0.2.1") == ["127.0.0.9"]
            assert site.lookup("192.0.2.99") == []
    assert "starting another" not in server.log


def test_a_list_that_goes_missing_stays_in_service(site):
    path = site.write("drop.txt", "192.0.2.1\n")
    site.configure(DROP, zone='lists = ["drop"]')
    server = site.serve()
    path.unlink()
    server.wait_for_log("the last good list stays")
    assert site.lookup("192.0.2.1") == ["127.0.0.9"]


def test_reload_takes_a_good_configuration_and_keeps_the_old_for_a_bad_one(site):
    site.run("report", "192.0.2.1")
    server = site.serve()
    bad = [("ttl = 'soon'", ""), ('lists = ["drop"]', DROP)]
    for count, (zone, more) in enumerate(bad, 1):
        site.configure(more, zone=zone)
        server.signal(signal.SIGHUP)
        server.wait_for_log("not reloaded", count)
        assert site.lookup("192.0.2.1") == ["127.0.0.2"]
    site.write("drop.txt", "192.0.2.1\n")
    site.configure(DROP + '\n[zones."new.test"]', zone='lists = ["drop"]')
    server.signal(signal.SIGHUP)
    site.wait_for("192.0.2.1", ["127.0.0.9"])
    assert site.lookup("192.0.2.1", zone="new.test") == ["127.0.0.2"]
    assert server.stop() == 0


def test_a_dead_worker_is_replaced_and_finds_the_queries_that_waited(site):
    site.write("drop.txt", "192.0.2.1\n")
    site.configure(DROP, zone='lists = ["drop"]', server="workers = 2")
    server = site.serve()
    workers = children_of(server.pid)
    assert len(workers) == 2
    for worker in workers:
        os.kill(worker, signal.SIGKILL)
    server.wait_for_log("starting another", 2)
    assert [site.lookup("192.0.2.1") for _ in range(10)] == [["127.0.0.9"]] * 10


def test_workers_do_not_outlive_the_supervisor(site):
    server = site.serve()
    server.signal(signal.SIGKILL)

    def port_is_free():
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            try:
                sock.bind(("127.0.0.1", site.port))
            except OSError:
                return False
        return True

    wait_until(port_is_free)
    site.serve()
    assert site.lookup("127.0.0.2") == ["127.0.0.2"]


def test_what_stops_a_start_is_named(site):
    site.configure(DROP, zone='lists = ["drop"]')
    assert "drop.txt" in site.run("serve", status=1).stderr
    site.configure(server="workers = 2")
    site.serve()
    assert "another program listens there" in site.run("serve", status=1).stderr


def test_query_acls(site):
    site.configure(
        '[zones."open.test"]',
        zone='allow_query = ["127.0.0.2"]',
        server='allow_query = ["127.0.0.0/30"]',
    )
    site.serve()

    def outcome(source, zone, send):
        query = dns.message.make_query(query_name("127.0.0.2", zone), "A")
        return answers(send(query, "127.0.0.1", port=site.port, source=source, timeout=10))

    for send in (dns.query.udp, dns.query.tcp):
        assert outcome("127.0.0.2", ZONE, send) == ["127.0.0.2"]
        assert outcome("127.0.0.3", ZONE, send) == "REFUSED"
        assert outcome("127.0.0.3", "open.test", send) == ["127.0.0.2"]
        assert outcome("127.0.0.4", "open.test", send) == "REFUSED"


def test_rate_limit_truncates_or_drops_by_network_and_second_and_spares_tcp():
    client, neighbour = zone_tables.CLIENTS[5:7]
    settings = ServerSettings(rate_limit=3, rate_limit_exempt=(neighbour,))
    engine = zone_tables.engine_for(zone_tables.random_zone_table(random.Random(1)), settings)
    query = dns.message.make_query("2.0.0.127.bl.test", "A").to_wire()

    def outcomes(address, count, now=zone_tables.NOW, tcp=False):
        replies = [engine.answer(query, address, now, tcp) for _ in range(count)]
        return "".join("-" if not r else "T" if r[2] & 2 and not r[7] else "A" for r in replies)

    assert outcomes(client.packed, 6) == "AAAT-T"
    assert outcomes(bytes([203, 0, 113, 99]), 2) == "-T"
    assert outcomes(bytes([203, 0, 114, 99]), 2) == "AA"
    assert outcomes(neighbour.packed, 5) == outcomes(client.packed, 5, tcp=True) == "AAAAA"
    assert outcomes(client.packed, 4, zone_tables.NOW + 1) == "AAAT"


def test_the_query_log_escapes_names_and_is_reopened_on_reload(site):
    site.configure(server='query_log = "queries.log"')
    server, log = site.serve(), site.directory / "queries.log"
    site.lookup("127.0.0.2")
    site.ask(rf"a\010\027b.{ZONE}", "TXT", tcp=True)
    site.ask(ZONE, rdclass="CH")
    wait_until(lambda: log.read_text().count("\n") == 3)
    assert [line.split(" ", 1)[1] for line in log.read_text().splitlines()] == [
        f"127.0.0.1 2.0.0.127.{ZONE} A IN: NOERROR/1/59",
        rf"127.0.0.1 a\010\027b.{ZONE} TXT IN: NXDOMAIN/0/118",
        f"127.0.0.1 {ZONE} A CH: REFUSED/0/33",
    ]
    log.unlink()
    server.signal(signal.SIGHUP)
    wait_until(lambda: site.lookup("127.0.0.2") and log.exists() and log.read_text())


def test_systemd_is_told_when_queries_are_answered(site):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.settimeout(30)
        manager.bind(path := str(site.directory / "n"))
        site.start("serve", env={**os.environ, "NOTIFY_SOCKET": path})
        assert manager.recv(100) == b"READY=1"
    assert site.lookup("127.0.0.2") == ["127.0.0.2"]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere every test runs this way")
def test_the_server_runs_without_recvmmsg_memfd_and_uvloop(site, tmp_path):
    sources = (Path(__file__).parents[2] / "dnsbl_server/native/engine").glob("*.c")
    module, include = tmp_path / "_engine.abi3.so", sysconfig.get_path("include")
    flags = ["-shared", "-fPIC", "-DDNSBL_WITHOUT_MMSG", f"-I{include}"]
    subprocess.run(["cc", *flags, *sources, "-o", module], check=True)
    assert b"recvmmsg\0" not in module.read_bytes()
    script = (
        "import os, sys, dnsbl_server.native, dnsbl_server.cli;"
        f"dnsbl_server.native.__path__.insert(0, {str(tmp_path)!r});"
        "sys.modules['uvloop'] = None; del os.memfd_create; dnsbl_server.cli.main()"
    )
    site.write("drop.txt", "192.0.2.1\n")
    site.configure(DROP, zone='lists = ["drop"]')
    command = [sys.executable, "-c", script, "serve"]
    with Process(command, tmp_path / "log", cwd=site.directory) as server:
        server.wait_for_log("ready")
        assert str(module) in Path(f"/proc/{server.pid}/maps").read_text()
        for tcp in (False, True):
            assert answers(site.ask(query_name("192.0.2.1"), tcp=tcp)) == ["127.0.0.9"]
            assert answers(site.ask(ZONE, rdclass="CH", tcp=tcp)) == "REFUSED"
        assert server.stop() == 0
    assert "Traceback" not in server.log
