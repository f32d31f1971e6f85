"""The server itself stands in for the resolver here; tests/peers has real ones."""

import asyncio
import os
import time

import pytest

from dnsbl_server import doctor
from dnsbl_server.config import load_config
from dnsbl_server.config.values import Endpoint
from dnsbl_server.doctor import lists, logs
from dnsbl_server.status.snapshot import FileList
from dnsbl_server.store.sources import SourceState
from dnsbl_server.times import DAY, HOUR, format_instant
from tests.support.processes import free_port

NOW = 1_800_000_000


def line(when):
    return f"{format_instant(when)} mx postfix/smtpd[1]: connect from unknown[192.0.2.1]\n"


def complaints(site, resolver=None):
    resolvers = [Endpoint("127.0.0.1", resolver or site.port)]
    results = asyncio.run(doctor.examine(load_config(site.config), resolvers))
    assert all(bool(result.advice) == (result.status != "ok") for result in results)
    return {one.check: f"{one.detail} -> {one.advice}" for one in results if one.status != "ok"}


def test_a_sound_installation_passes_until_its_parts_stop(site):
    site.write("mail.log", line(int(time.time())))
    site.write("drop.txt", "192.0.2.0/24\n")
    site.write("names", "spam.example\n")
    site.configure(
        '[ingest]\nlogs = ["mail.log"]\n[lists.drop]\nfiles = ["drop.txt"]\n'
        '[lists.n]\nfiles = ["names"]\nformat = "dnset"\n[zones."names.test"]\nlists = ["n"]',
        zone='lists = ["local", "drop"]',
    )
    server, ingester = site.serve(), site.start("monitor")
    ingester.wait_for_log("ready")
    options = ("doctor", "--resolver", f"127.0.0.1:{site.port}")
    results = site.json(*options)
    assert {result["status"] for result in results} == {"ok"}
    assert [result["check"] for result in results] == [
        *("server", "server", "zone", "resolver", "zone", "resolver"),
        *("database", "ingester", "log", "list", "list"),
    ]

    (site.directory / "drop.txt").unlink()
    assert "the last good one is served" in complaints(site)["list"]
    assert "start that resolver" in complaints(site, free_port())["resolver"]
    ingester.stop()
    server.stop()
    result = site.run(*options, status=1)
    assert "over UDP" in result.stdout and "over TCP" in result.stdout
    assert "-> start `dnsbl monitor`" in result.stdout
    assert "4 of 7 checks failed" in result.stderr


def test_a_zone_that_the_server_has_not_loaded_and_a_silent_secondary(site):
    site.configure(
        '[keys.k]\nsecret = "c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0ISE="\nmay = ["transfer"]',
        zone=f'notify = ["127.0.0.1:{free_port()}"]\nlookup_url = "https://example.test/lookup"',
    )
    site.serve()
    with site.config.open("a") as file:
        file.write(f'[web]\nlisten = "127.0.0.1:{free_port()}"\n[zones."new.test"]\n')
    found = complaints(site)
    assert found.keys() == {"zone", "secondary", "web"}
    assert "new.test gives REFUSED" in found["zone"]


def test_a_missing_database_is_not_made(site):
    assert complaints(site).keys() == {"server", "database"}
    assert not site.database.exists()


@pytest.mark.parametrize(
    ("content", "state", "status", "words"),
    [
        (line(NOW), {}, "ok", "1 of 1 line "),
        (None, {"heartbeat": None}, "failed", "No such file"),
        (line(NOW), {"problem": "Permission denied"}, "failed", "Permission denied"),
        ("GET / HTTP/1.1\n" * 5, {}, "failed", "none of 5 lines"),
        ("", {}, "warning", "no line so far"),
        ("", {"lines": 7, "understood": 6}, "ok", "6 of 7 lines"),
        (line(NOW - 3 * DAY), {}, "warning", "3 days old"),
        (line(NOW - HOUR), {"lag": HOUR}, "warning", "1 hour after"),
    ],
)
def test_logs(site, content, state, status, words):
    if content is not None:
        site.write("mail.log", content)
    source = SourceState(str(site.directory / "mail.log"), heartbeat=NOW)._replace(**state)
    *_, result = logs.check(load_config(site.config), [source], NOW)
    assert result.status == status and words in result.detail


def test_a_pipe_is_not_read(site):
    os.mkfifo(pipe := site.directory / "pipe")
    source = SourceState(str(pipe), heartbeat=NOW, lines=1, understood=1)
    assert {one.status for one in logs.check(load_config(site.config), [source], NOW)} == {"ok"}


@pytest.mark.parametrize(
    ("name", "age", "status"),
    [
        ("url", HOUR, "ok"),
        ("url", 4 * HOUR, "failed"),
        ("file", DAY, "ok"),
        ("file", 8 * DAY, "warning"),
    ],
)
def test_freshness(site, name, age, status):
    site.configure('[lists.url]\nurl = "http://127.0.0.1:1/"\n[lists.file]\nfiles = ["x"]')
    result = lists.check(FileList(name, 1, NOW - age, ""), load_config(site.config), NOW)
    assert result.status == status
