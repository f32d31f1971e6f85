"""The real journalctl, on journal files that systemd-journal-remote writes."""

import subprocess
import time
from pathlib import Path

from tests.support.maillines import counts, reject
from tests.support.processes import wait_until

REMOTE = Path("/lib/systemd/systemd-journal-remote")
A, B = "192.0.2.1", "198.51.100.2"


def add(site, *messages, uid=101):
    assert REMOTE.exists(), "systemd-journal-remote is not installed; .ci/run installs the peers"
    export = b""
    for message in messages:
        text = message.encode("latin-1")
        export += (
            f"__REALTIME_TIMESTAMP={time.time_ns() // 1000}\n"
            f"__MONOTONIC_TIMESTAMP={time.monotonic_ns() // 1000}\n_BOOT_ID={'ab' * 16}\n"
            f"_HOSTNAME=mx\n_UID={uid}\nSYSLOG_FACILITY=2\nSYSLOG_IDENTIFIER=postfix/smtpd\n"
            "SYSLOG_PID=100\nMESSAGE\n"
        ).encode()
        export += len(text).to_bytes(8, "little") + text + b"\n\n"
    output = site.directory / "journal" / "mx.journal"
    output.parent.mkdir(exist_ok=True)
    subprocess.run([REMOTE, "-o", output, "-"], input=export, check=True, capture_output=True)


def message(client, **details):
    return reject(client, **details).split("]: ", 1)[1].strip()


def start(site, *arguments):
    site.configure('[ingest]\njournal = true\njournal_directory = "journal"')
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
