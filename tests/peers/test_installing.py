"""What a new user gets: an install outside the checkout, and `make run`'s example."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.processes import Process, free_port, wait_until
from tests.support.site import answers, ask, query_name

ROOT = Path(__file__).parents[2]


def output_of(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_a_wheel_built_from_the_sdist_works_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    for name in output_of("git", "ls-files", cwd=ROOT).splitlines():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    output_of(sys.executable, "-m", "build", "--outdir", tmp_path, source)
    shutil.rmtree(source)
    output_of(sys.executable, "-m", "venv", tmp_path / "venv")
    output_of(tmp_path / "venv/bin/pip", "install", *tmp_path.glob("*-abi3-*.whl"))
    dnsbl, port = tmp_path / "venv/bin/dnsbl", free_port()

    assert "approve" in output_of(dnsbl, "--help")  # loads every command, without LDAP
    output_of(dnsbl, "init", "--zone", "bl.example.test", cwd=tmp_path)
    config = tmp_path / "dnsbl.toml"
    config.write_text(config.read_text().replace(":5300", f":{port}"))
    output_of(dnsbl, "report", "192.0.2.1", cwd=tmp_path)
    with Process([dnsbl, "serve"], tmp_path / "log", cwd=tmp_path) as server:
        server.wait_for_log("ready")
        assert answers(ask(port, query_name("192.0.2.1"))) == ["127.0.0.2"]

    (installed,) = tmp_path.glob("venv/lib/*/site-packages/dnsbl_server")
    tracked = output_of("git", "ls-files", cwd=ROOT / "dnsbl_server").splitlines()
    assert [n for n in tracked if n[-2:] not in (".c", ".h") and not (installed / n).exists()] == []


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
