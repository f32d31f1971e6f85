import subprocess

import pytest

from tests.support.maillines import counts, reject
from tests.support.processes import program, wait_until


@pytest.mark.parametrize(
    "options", ["create\ncompress\ndelaycompress", "copytruncate\ncompress", "nocreate\ncompress"]
)
def test_every_line_counts_once_running_or_stopped(site, options):
    site.configure('[ingest]\nlogs = ["mail.log"]')
    log, written = site.directory / "mail.log", {}
    rules = site.write("logrotate.conf", f"{log} {{\nrotate 9\n{options}\n}}\n")
    rules.chmod(0o644)

    def write_and_rotate():
        for last in (False, False, True):
            client = f"198.18.{len(written)}.1"
            written[client] = 2
            with log.open("a") as file:
                file.write(reject(client) * 2)
            if not last:
                state = site.directory / "state"
                subprocess.run([program("logrotate"), "-f", "-s", state, rules], check=True)

    log.touch()
    monitor = site.start("monitor")
    monitor.wait_for_log("ready")
    write_and_rotate()
    wait_until(lambda: counts(site) == written)
    monitor.kill()
    write_and_rotate()
    site.start("monitor")
    wait_until(lambda: counts(site) == written)
    site.run("monitor", "-i", "mail.log.2.gz")
    assert counts(site) == written
