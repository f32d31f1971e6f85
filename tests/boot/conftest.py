import fcntl
import os
import subprocess

import pytest

from tests.support import booted
from tests.support.machine import PEERS


@pytest.fixture(scope="session")
def deb(tmp_path_factory):
    """The package, built once for all of pytest's workers; or the one in $DNSBL_DEB."""
    if given := os.environ.get("DNSBL_DEB"):
        return booted.ROOT / given
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    with (shared / "deb.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not any(shared.glob("*.deb")):
            built = subprocess.run(
                [booted.ROOT / "deploy/debian/build.sh", shared],
                env=os.environ | {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(PEERS / "wheels")},
                capture_output=True,
                text=True,
            )
            assert built.returncode == 0, built.stdout + built.stderr
    return next(shared.glob("*.deb"))


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    with booted.boot(tmp_path_factory.mktemp("machine")) as machine:
        yield machine
