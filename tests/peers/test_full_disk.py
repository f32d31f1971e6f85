"""A real full disk, and real files of another account."""

import json
import os
import pwd
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from dnsbl_server.store import disk
from tests.support.maillines import counts, reject
from tests.support.processes import wait_until
from tests.support.site import Site

A, B = "192.0.2.1", "198.51.100.2"
NOBODY = pwd.getpwnam("nobody")


def failures(site):
    result = site.run("doctor", "--json", "--resolver", f"127.0.0.1:{site.port}", status=1)
    found = json.loads(result.stdout)
    return {
        one["check"]: one for one in found if one["status"] == "failed" and one["check"] != "server"
    }


@pytest.fixture
def state(site):
    """The database is on a disk of its own, of 8 MB."""
    directory = site.directory / "state"
    directory.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m,mode=755", "x", directory], check=True)
    site.configure('[ingest]\nlogs = ["mail.log"]')
    site.config.write_text('database = "state/dnsbl.db"\n' + site.config.read_text())
    site.database = directory / "dnsbl.db"
    site.write("mail.log", reject(B))
    yield directory
    subprocess.run(["umount", "--lazy", directory], check=True)


def fill(directory):
    with pytest.raises(OSError, match="No space"):
        (directory / "filler").write_bytes(bytes(9 * 2**20))


def test_a_full_disk_is_named_and_the_ingester_goes_on_afterwards(site, state):
    monitor = site.start("monitor")
    monitor.wait_for_log("ready")
    fill(state)
    assert failures(site).keys() == {"disk"}
    with (site.directory / "mail.log").open("a") as file:
        file.write(reject(A) * 500)
    monitor.wait_for_log("the disk is full")
    assert "the disk is full" in failures(site)["ingester"]["detail"]
    (state / "filler").unlink()
    wait_until(lambda: counts(site) == {A: 500})
    monitor.stop()
    fill(state)
    assert "the disk is full" in failures(site)["database"]["detail"]
    assert "the disk is full" in site.run("delist", A, status=1).stderr


def test_what_root_makes_belongs_to_the_service(site, state):
    os.chown(state, NOBODY.pw_uid, NOBODY.pw_gid)
    outside = site.write("outside", "")
    (state / "dnsbl.db.cache").mkdir()
    (state / "dnsbl.db.cache" / "link").symlink_to(outside)
    site.run("report", A)
    site.serve().stop()
    monitor = site.start("monitor")
    monitor.wait_for_log("ready")
    monitor.stop()
    made = [path for path in state.rglob("*") if path.name != "link"]
    assert len(made) > 3 and {path.owner() for path in made} == {"nobody"}
    assert outside.owner() == "root"


@pytest.mark.parametrize("name", ["dnsbl.db", "dnsbl.db.cache"])
def test_a_file_of_roots_is_named_with_its_remedy(site, state, name):
    site.run("report", A)
    (state / "dnsbl.db.cache").mkdir(exist_ok=True)
    subprocess.run(["chown", "-R", "nobody:", state], check=True)
    os.chown(state / name, 0, 0)
    os.utime(state / name, (0, 0))
    result = failures(site)["permissions"]
    assert f"{name} belongs to root, and nobody cannot write it" in result["detail"]
    subprocess.run(result["advice"].split("`")[1].removeprefix("sudo "), shell=True, check=True)
    assert disk.unwritable(site.database, NOBODY.pw_uid) == []


def test_roots_files_are_no_fault_while_the_service_runs_as_root(site, state):
    site.start("monitor").wait_for_log("ready")
    os.chown(state, NOBODY.pw_uid, NOBODY.pw_gid)
    assert failures(site) == {}


def test_the_service_is_told_whose_file_it_cannot_write():
    with tempfile.TemporaryDirectory() as name:  # pytest's are closed to other accounts
        site = Site(Path(name))
        site.run("report", A)
        os.chown(name, NOBODY.pw_uid, NOBODY.pw_gid)
        # The interpreter may be closed to them too, so a first command loads what the second needs.
        script = (
            "import contextlib, os, sys; from dnsbl_server.cli import main\n"
            "with contextlib.suppress(SystemExit): main()\n"
            f"os.setgid({NOBODY.pw_gid}); os.setuid({NOBODY.pw_uid}); sys.argv[-1] = '{A}'; main()"
        )
        command = [sys.executable, "-c", script, "allow", B]
        result = subprocess.run(command, cwd=name, capture_output=True, text=True)
    assert "dnsbl.db belongs to root, so nobody cannot write it" in result.stderr
