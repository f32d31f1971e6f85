"""Starts that something stands in the way of. tests/peers has those on a disk that is full."""

import asyncio
import os
import resource
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from dnsbl_server.store import StoreError
from dnsbl_server.store.readonly import read_without_writing
from tests.support.processes import children_of

LISTED = ["127.0.0.2"]
TRANSFERS = 'allow_transfer = ["127.0.0.1"]'


@pytest.mark.skipif(sys.platform != "linux", reason="prlimit")
def test_a_database_of_the_last_release_is_served_until_it_can_be_migrated(site, released):
    subprocess.run([released, "report", "192.0.2.1"], cwd=site.directory, check=True)
    unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)

    def leave_no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, unlimited[1]))

    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}  # or Python leaves them cut short
    server = site.start("serve", preexec_fn=leave_no_room, env=env)
    server.wait_for_log("ready")
    assert "the lists are served as they can be read" in server.log
    assert (site.lookup("192.0.2.1"), site.lookup("192.0.2.2")) == (LISTED, [])
    for pid in (server.pid, *children_of(server.pid)):
        resource.prlimit(pid, resource.RLIMIT_FSIZE, unlimited)
    server.wait_for_log("following changes again")
    site.run("report", "192.0.2.2")
    site.wait_for("192.0.2.2", LISTED)


def test_a_file_that_is_read_without_locks_must_hold_still(site):
    site.in_store(lambda _: asyncio.sleep(0))

    async def read_during_a_write():
        async with read_without_writing(site.database):
            with closing(sqlite3.connect(site.database)) as other:
                other.executescript("CREATE TABLE more (a)")

    with pytest.raises(StoreError, match="changed while it was read"):
        asyncio.run(read_during_a_write())


def test_only_one_server_on_a_database_may_transfer_zones(site, make_site):
    site.configure(zone=TRANSFERS)
    site.run("report", "192.0.2.1")
    first, other = site.serve(), make_site()

    def configure(zone):
        other.configure(zone=zone)
        other.config.write_text(f'database = "{site.database}"\n{other.config.read_text()}')

    configure(TRANSFERS)
    assert "another server does the zone transfers" in other.run("serve", status=1).stderr
    configure("")
    second = other.serve()
    assert other.lookup("192.0.2.1") == LISTED
    configure(TRANSFERS)
    second.signal(signal.SIGHUP)
    second.wait_for_log("not reloaded")
    first.kill()
    second.signal(signal.SIGHUP)
    second.wait_for_log(" reloaded\n")
