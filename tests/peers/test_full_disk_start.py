"""A reboot with a full disk, or with files that root made, is no outage. These need root."""

import ctypes
import errno
import os
import subprocess

import pytest

from tests.support.site import Site

LISTED = ["127.0.0.2"]


@pytest.fixture
def small(tmp_path):
    """A site whose database is on a file system of its own."""
    (disk := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m,nr_inodes=50", "none", disk], check=True)
    site = Site(tmp_path)
    site.database = disk / "dnsbl.db"
    site.write("drop.txt", "198.51.100.1\n")
    site.configure('[lists.drop]\nfiles = ["drop.txt"]', zone='lists = ["local", "drop"]')
    site.config.write_text(f'database = "{site.database}"\n{site.config.read_text()}')
    try:
        yield site
        site.close()
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def fill(disk, size):
    """With files of that size, until there is no room or no inode left."""
    with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
        for number in range(100):
            (disk / f"filler{number}").write_bytes(bytes(size))


@pytest.mark.parametrize("lack", ["room", "inodes", "room, and the last release wrote it"])
def test_the_server_starts_on_a_full_disk_says_so_and_recovers(small, released, lack):
    disk = small.database.parent
    if "release" in lack:
        subprocess.run([released, "report", "192.0.2.1"], cwd=small.directory, check=True)
    else:
        small.run("report", "192.0.2.1")
    fill(disk, 0 if lack == "inodes" else 1 << 20)
    server = small.serve()
    assert "the disk is full" in server.log
    assert [bool(small.lookup(one)) for one in ("192.0.2.2", "198.51.100.1")] == [False, True]
    assert small.lookup("192.0.2.1") == LISTED
    for filler in disk.glob("filler*"):
        filler.unlink()
    small.run("report", "192.0.2.2")
    small.wait_for("192.0.2.2", LISTED)
    server.wait_for_log("following changes again")


def test_what_a_crash_left_in_the_log_is_served_on_a_full_disk(small):
    small.run("report", "192.0.2.1")
    server = small.serve()
    small.run("delist", "192.0.2.1")
    small.run("report", "192.0.2.2")
    server.kill()
    # A worker that is still dying would free the file's room only after the disk has been filled.
    os.truncate(f"{small.database}-shm", 0)
    os.unlink(f"{small.database}-shm")
    assert os.path.getsize(f"{small.database}-wal")
    fill(small.database.parent, 1 << 20)
    assert "served as they can be read" in small.serve().log
    assert (small.lookup("192.0.2.1"), small.lookup("192.0.2.2")) == ([], LISTED)


def test_a_cache_of_another_account_is_named(small):
    def lose_the_right_to_write_anything():
        assert not ctypes.CDLL(None).prctl(24, 1, 0, 0, 0)  # PR_CAPBSET_DROP, CAP_DAC_OVERRIDE

    small.run("report", "192.0.2.1")
    (cache := small.database.with_name("dnsbl.db.cache")).mkdir(0o755, exist_ok=True)
    os.chown(cache, 1, 1)
    server = small.start("serve", preexec_fn=lose_the_right_to_write_anything)
    server.wait_for_log("ready")
    assert f"{cache} belongs to daemon, and root cannot write it" in server.log
    assert small.lookup("192.0.2.1") == LISTED
