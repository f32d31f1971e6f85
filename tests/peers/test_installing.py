"""What a new user gets: an install outside the checkout, and `make run`'s example."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import Process, children_of, free_port, wait_until
from tests.support.site import answers, ask, query_name

ROOT = Path(__file__).parents[2]


def output_of(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def pythons():
    """One interpreter of each supported version that this machine has, oldest first."""
    places = [*Path.home().glob(".pyenv/versions/*/bin"), Path("/usr/bin")]
    found = {path.name: path for place in places for path in place.glob("python3.[1-9][0-9]")}
    return [found[name] for name in sorted(found) if name >= "python3.11"]


def pip_of(python, venv):
    """Its own, because an old pip does not run on a new Python."""
    output_of(python, "-m", "venv", venv)
    return [venv / "bin/python", "-m", "pip"]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the sdist by the newest Python, whose headers assume most."""
    directory = tmp_path_factory.mktemp("wheel")
    source = directory / "source"
    for name in output_of("git", "ls-files", cwd=ROOT).splitlines():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    output_of(sys.executable, "-m", "build", "--sdist", "--outdir", directory, source)
    shutil.rmtree(source)
    pip = pip_of(pythons()[-1], directory / "venv")
    output_of(*pip, "wheel", "--no-deps", "-w", directory, *directory.glob("*.tar.gz"))
    (built,) = directory.glob("*-cp311-abi3-*.whl")
    return built


@pytest.mark.parametrize("python", pythons(), ids=lambda path: path.name)
def test_the_wheel_works_outside_the_checkout(tmp_path, wheel, python):
    pip = pip_of(python, tmp_path / "venv")
    output_of(*pip, "install", "--use-pep517", "--no-compile", wheel)
    dnsbl, port = tmp_path / "venv/bin/dnsbl", free_port()

    assert "approve" in output_of(dnsbl, "--help")  # loads every command, without the extras
    output_of(dnsbl, "init", "--zone", "bl.example.test", cwd=tmp_path)
    config = tmp_path / "dnsbl.toml"
    text = config.read_text().replace(":5300", f":{port}").replace('["local"]', '["local", "f"]')
    config.write_text(f'{text}\n[lists.f]\nfiles = ["file"]\n')
    (tmp_path / "file").write_text("198.51.100.1 Spam\n2001:db8::/32\n")
    output_of(dnsbl, "report", "192.0.2.1", cwd=tmp_path)
    with Process([dnsbl, "serve"], tmp_path / "log", cwd=tmp_path) as server:
        server.wait_for_log("ready")
        workers = children_of(server.pid)
        for address in ("192.0.2.1", "198.51.100.1", "2001:db8::1"):
            assert answers(ask(port, query_name(address))) == ["127.0.0.2"]
        # Enough calls into C that one which lost a reference to None would use them all up.
        for part in range(4):
            many = (f"198.{18 + n % 2}.{n >> 9}.{n >> 1 & 255}\n" for n in range(part, 60_000, 4))
            (tmp_path / "many").write_text("".join(many))
            output_of(dnsbl, "import", "many", cwd=tmp_path)
        wait_until(lambda: answers(ask(port, query_name("198.19.117.47"))) == ["127.0.0.2"])
        assert children_of(server.pid) == workers, server.log
        assert server.stop() == 0

    (installed,) = tmp_path.glob("venv/lib/*/site-packages/dnsbl_server")
    tracked = output_of("git", "ls-files", cwd=ROOT / "dnsbl_server").splitlines()
    assert [n for n in tracked if n[-2:] not in (".c", ".h") and not (installed / n).exists()] == []


def test_no_c_code_counts_on_immortal_objects():
    """From 3.12 on, these macros take no reference, whatever Py_LIMITED_API says."""
    sources = (ROOT / "dnsbl_server/native").rglob("*.[ch]")
    macros = re.compile(r"Py_RETURN_(NONE|TRUE|FALSE|NOTIMPLEMENTED|RICHCOMPARE)\s*[;(]")
    assert [path.name for path in sources if macros.search(path.read_text())] == []


def test_the_example_does_what_it_prints(tmp_path):
    zones = shutil.copytree(
        ROOT / "zones", tmp_path / "zones", ignore=shutil.ignore_patterns("run")
    )
    config = zones / "dnsbl.toml"
    config.write_text(config.read_text().replace(":5300", f":{free_port()}"))
    with Process([sys.executable, zones / "demo.py"], tmp_path / "log", cwd=tmp_path) as demo:
        demo.wait_for_log("Ctrl-C")
        dig, feed, explain = re.findall(r"^  (\S.*)", demo.log, re.MULTILINE)
        assert output_of(dig, shell=True) == ""
        output_of(feed, shell=True, cwd=tmp_path)
        wait_until(lambda: output_of(dig, shell=True) == "127.0.0.2\n")
        assert "Relay access denied" in output_of(explain, shell=True, cwd=tmp_path)
        assert demo.stop() == 0
