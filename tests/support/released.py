"""The last release, built from this repository's history, to test upgrades from what it writes."""

import fcntl
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

COMMIT = "0c20d20"
PROJECT = Path(__file__).parents[2]
HOME = PROJECT / "build" / f"release-{COMMIT}-{sys.implementation.cache_tag}"
SCRIPTS = {"dnsbl": "dnsbl_server.cli", "dnsbl-rbldnsd": "dnsbl_server.cli.rbldnsd"}


def command():
    """The path of its `dnsbl`. It runs on the libraries that the tests run on."""
    HOME.mkdir(parents=True, exist_ok=True)
    with (HOME / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (HOME / "venv/bin/dnsbl").exists():
            _build(HOME / "source", HOME / "venv")
    return HOME / "venv/bin/dnsbl"


def _build(source, environment):
    source.mkdir(exist_ok=True)
    archive = subprocess.run(["git", "archive", COMMIT], cwd=PROJECT, capture_output=True)
    assert not archive.returncode, f"this test needs a clone with the commit {COMMIT}"
    subprocess.run(["tar", "-x"], cwd=source, input=archive.stdout, check=True)
    build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(build, cwd=source, check=True, capture_output=True)
    venv.create(environment, symlinks=True)
    libraries = [path for path in sys.path if path.endswith("site-packages")]
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": environment}))
    (packages / "release.pth").write_text("\n".join([str(source), *libraries, ""]))
    for name, module in sorted(SCRIPTS.items(), reverse=True):  # `dnsbl` last: it marks the end
        script = environment / "bin" / name
        script.write_text(f"#!{environment}/bin/python\nfrom {module} import main\nmain()\n")
        script.chmod(0o755)
