import subprocess

import pytest

from tests.support.maillines import counts, reject
from tests.support.processes import program, wait_until


@pytest.mark.parametrize(
    ("options", "second"),
    [
        ("create\ncompress\ndelaycompress", "mail.log.2.gz"),
        ("copytruncate\ncompress", "mail.log.2.gz"),
        ("nocreate\ncompress\ncompresscmd xz\ncompressext .xz", "mail.log.2.xz"),
        ("create\ncompress\ncompresscmd bzip2\ncompressext .bz2\nextension .log", "mail.2.log.bz2"),
        ("create\ncompress\ncompresscmd zstd\ncompressext .zst\nolddir old", "old/mail.log.2.zst"),
    ],
)
def test_every_line_counts_once_running_or_stopped(site, options, second):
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
    (site.directory / "old").mkdir()
    monitor = site.start("monitor")
    monitor.wait_for_log("ready")
    write_and_rotate()
    wait_until(lambda: counts(site) == written)
    monitor.kill()
    write_and_rotate()
    monitor = site.start("monitor")
    wait_until(lambda: counts(site) == written)
    site.run("monitor", "-i", second)
    assert counts(site) == written and "may be lost" not in monitor.log
