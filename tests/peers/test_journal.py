"""The real journalctl, on journal files that systemd-journal-remote writes."""

import subprocess
import time
from pathlib import Path

from tests.support.machine import Machine
from tests.support.maillines import counts, reject
from tests.support.processes import Process, wait_until
from tests.support.site import DNSBL

REMOTE = Path("/lib/systemd/systemd-journal-remote")
A, B, C = "192.0.2.1", "198.51.100.2", "203.0.113.3"


def add(site, *messages, uid=101, host="mx", boot="ab", ago=0, output=None):
    assert REMOTE.exists(), "systemd-journal-remote is not installed; .ci/run installs the peers"
    export = b""
    for message in messages:
        text = message.encode("latin-1")
        export += (
            f"__REALTIME_TIMESTAMP={time.time_ns() // 1000 - ago * 10**6}\n"
            f"__MONOTONIC_TIMESTAMP={time.monotonic_ns() // 1000}\n_BOOT_ID={boot * 16}\n"
            f"_HOSTNAME={host}\n_UID={uid}\nSYSLOG_FACILITY=2\nSYSLOG_IDENTIFIER=postfix/smtpd\n"
            "SYSLOG_PID=100\nMESSAGE\n"
        ).encode()
        export += len(text).to_bytes(8, "little") + text + b"\n\n"
    output = output or site.directory / "journal" / f"{host}.journal"
    output.parent.mkdir(parents=True, exist_ok=True)
    subprocess.run([REMOTE, "-o", output, "-"], input=export, check=True, capture_output=True)


def message(client, **details):
    return reject(client, **details).split("]: ", 1)[1].strip()


def start(site, *arguments, more=""):
    site.configure(f'[ingest]\njournal = true\njournal_directory = "journal"\n{more}')
    monitor = site.start("monitor", *arguments)
    monitor.wait_for_log("ready")
    return monitor


def test_each_entry_counts_once_across_kill_9(site):
    add(site, message(B))
    start(site).kill()
    add(site, *[message(A)] * 15)
    monitor = start(site)
    wait_until(lambda: counts(site) == {A: 15})
    add(site, message(B), uid=4321)
    add(site, f"warning: x\n{reject(B)}", message(A, helo="caf\xe9" + "x" * 5000))
    wait_until(lambda: counts(site) == {A: 16})
    monitor.kill()
    add(site, message(A))
    monitor = start(site)
    wait_until(lambda: counts(site) == {A: 17})
    assert monitor.stop() == 0
    assert counts(site) == {A: 17}


def test_what_journalctl_prints_has_been_counted_already(site):
    add(site, message(A), message(B))
    start(site, "-s")
    wait_until(lambda: counts(site) == {A: 1, B: 1})
    for style in [
        "short",
        "short-precise",
        "short-iso",
        "short-iso-precise",
        "short-full",
        "short-unix",
    ]:
        command = ["journalctl", "--directory", site.directory / "journal", "--output", style]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        assert "0 offences counted, 2 passed" in site.run("monitor", "-i", "-", input=text).stderr


def test_every_host_of_a_directory_is_read_even_one_that_is_late(site):
    add(site, message(C), host="mx1", boot="01", ago=100)
    add(site, message(C), host="mx2", boot="02", ago=100)
    monitor = start(site, "-s")
    add(site, message(A), host="mx1", boot="01")
    wait_until(lambda: counts(site) == {A: 1, C: 2})
    add(site, message(B), host="mx2", boot="02", ago=50)
    wait_until(lambda: counts(site) == {A: 1, B: 1, C: 2})
    add(site, message(B), host="mx3", boot="03", ago=70)
    wait_until(lambda: counts(site) == {A: 1, B: 2, C: 2})
    monitor.kill()
    add(site, message(B), host="mx2", boot="04", ago=40)
    monitor = start(site)
    wait_until(lambda: counts(site) == {A: 1, B: 3, C: 2})
    assert "may be lost" not in monitor.log


def test_this_machines_journal_is_read_across_boots_and_no_other(site, tmp_path):
    site.configure("[ingest]\njournal = true")
    identity = "cd" * 16
    with Machine(tmp_path / "machine") as machine:
        machine.run(f"rm -rf /etc/machine-id /var/log/journal; echo {identity} >/etc/machine-id")
        local = machine.path(f"/var/log/journal/{identity}/system.journal")
        add(site, message(B), boot="01", output=local)
        monitor = machine.start(f"exec {DNSBL} monitor -c {site.config}")
        monitor.wait_for_log("ready")
        add(site, message(A), boot="01", output=local)
        wait_until(lambda: counts(site) == {A: 1})
        monitor.kill()
        add(site, message(A), boot="01", output=local)
        for other in ("remote/remote-mx2.journal", f"{'ef' * 16}/system.journal"):
            add(site, message(B), boot="02", output=machine.path(f"/var/log/journal/{other}"))
        add(site, message(A), boot="03", output=local)
        machine.start(f"exec {DNSBL} monitor -c {site.config}").wait_for_log("ready")
        add(site, message(C), boot="03", output=local)
        wait_until(lambda: C in counts(site))
    assert counts(site) == {A: 3, C: 1}


def test_it_goes_on_from_the_cursor_of_the_last_release(site, released):
    add(site, message(A))
    site.configure('[ingest]\njournal = true\njournal_directory = "journal"')
    with Process(
        [released, "monitor", "-s"], site.directory / "old.out", cwd=site.directory
    ) as old:
        old.wait_for_log(f"{A}: ")
    add(site, message(B), boot="02")
    start(site)
    wait_until(lambda: B in counts(site))
    assert counts(site) == {A: 1, B: 1}


def test_entries_that_were_vacuumed_unread_are_warned_of(site):
    add(site, message(A), ago=100)
    monitor = start(site, "-s")
    wait_until(lambda: counts(site) == {A: 1})
    monitor.stop()
    (site.directory / "journal" / "mx.journal").unlink()
    add(site, message(B))
    start(site).wait_for_log("may be lost")
    wait_until(lambda: counts(site) == {A: 1, B: 1})


def test_a_user_who_is_not_believed_is_shown_and_can_be_believed(site):
    add(site, message(B))
    monitor = start(site)
    add(site, message(A), uid=4321)
    monitor.wait_for_log("uid=4321")
    monitor.stop()
    advice = site.run("doctor", "--resolver", f"127.0.0.1:{site.port}", status=1).stdout
    assert "journal_users" in advice and counts(site) == {}
    start(site, more="journal_users = [4321]")
    add(site, message(A), uid=4321)
    wait_until(lambda: counts(site) == {A: 1})
