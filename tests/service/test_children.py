"""A silent child is replaced, a busy one is not, and systemd hears that the supervisor lives."""

import os
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from dnsbl_server import systemd
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.service import heartbeat
from dnsbl_server.service.forking import Child
from dnsbl_server.service.heartbeat import MISSED_BEATS, Heartbeat, cpu_seconds
from dnsbl_server.service.lists import ListSlot
from tests.support.observed import Observed
from tests.support.processes import children_of, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="CPU clocks and /proc")
TRANSFERS = 'allow_transfer = ["127.0.0.1"]'


def test_stopped_children_are_noticed_and_replaced(site):
    observed = Observed(site, zone=TRANSFERS, server="workers = 2")
    server = observed.server
    before = worker, other_worker, metrics, transfers = children_of_in_order(server.pid)
    for pid in (worker, transfers):
        os.kill(pid, signal.SIGSTOP)
    with ThreadPoolExecutor() as pool:
        doctor = pool.submit(site.run, "doctor", "--resolver", f"127.0.0.1:{site.port}", status=1)
        health = wait_until(lambda: "transfers" in (one := observed.get("/healthz")).text and one)
    assert health.status_code == 503
    assert "the transfers process does not respond" in health.text
    assert "a worker is silent" in doctor.result().stdout
    for name in ("worker 1", "transfers"):
        server.wait_for_log(f"{name} is stopped or hung; starting another")
    wait_until(lambda: observed.get("/healthz").status_code == 200)
    wait_until(lambda: set(children_of(server.pid)) & set(before) == {other_worker, metrics})
    assert server.log.count("starting another") == 2


def children_of_in_order(pid):
    return [int(one) for one in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


@contextmanager
def child_that(work):
    child = Child(lambda _: work(), [])
    try:
        yield child
    finally:
        child.reap()


def spin():
    while True:
        pass


def verdicts(pid, *, is_serving, looks=MISSED_BEATS):
    """Of looks between which the child has had CPU, if it wants any."""
    beats, found = Heartbeat(), []
    for _ in range(looks):
        used = cpu_seconds(pid)
        wait_until(lambda: cpu_seconds(pid) > used + 0.02 or is_asleep(pid))  # noqa: B023
        found.append(beats.look(pid, is_serving=is_serving))
    return found


def is_asleep(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "S"


def test_a_hung_child_is_replaced_after_the_fourth_missed_beat():
    with child_that(signal.pause) as child:
        assert verdicts(child.pid, is_serving=False) == ["", "", "", "is stopped or hung"]


def test_long_work_is_left_alone_unless_queries_wait_for_it(monkeypatch):
    monkeypatch.setattr(heartbeat, "SPIN_SECONDS", 0.03)
    with child_that(spin) as child:
        assert not any(verdicts(child.pid, is_serving=False, looks=2 * MISSED_BEATS))
        assert "stopped responding" in verdicts(child.pid, is_serving=True)[-1]


def test_a_worker_that_is_only_starved_of_cpu_is_left_alone():
    with child_that(spin) as child:
        assert not any(verdicts(child.pid, is_serving=True))


def test_a_stopped_compiler_is_ended_and_a_waiting_one_is_not():
    slot = ListSlot("drop", ListSettings(files=(Path("drop.txt"),)), None)
    with child_that(lambda: time.sleep(60)) as slot.job:
        for _ in range(2 * MISSED_BEATS):
            slot.look_at_compiler()
        slot.job.signal(signal.SIGSTOP)
        wait_until(slot.job.is_stopped)
        for _ in range(MISSED_BEATS):
            slot.look_at_compiler()
        assert slot.job.pipe.poll(30)


def test_the_supervisor_feeds_the_watchdog(site, tmp_path_factory):
    address = str(tmp_path_factory.mktemp("run") / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address)
        manager.settimeout(30)
        site.start("serve", env={**os.environ, "NOTIFY_SOCKET": address, "WATCHDOG_USEC": "200000"})
        while manager.recv(100) != b"READY=1":
            pass
        assert [manager.recv(100) for _ in range(3)] == [b"WATCHDOG=1"] * 3


@pytest.mark.parametrize(
    ("microseconds", "pid", "interval"),
    [
        ("8000000", "", 2),
        ("8000000", "1", float("inf")),
        ("0", "", float("inf")),
        ("x", "", float("inf")),
    ],
)
def test_the_watchdog_is_fed_only_by_the_process_that_it_is_for(
    monkeypatch, microseconds, pid, interval
):
    monkeypatch.setenv("WATCHDOG_USEC", microseconds)
    monkeypatch.setenv("WATCHDOG_PID", pid)
    assert systemd.Watchdog().interval == interval
