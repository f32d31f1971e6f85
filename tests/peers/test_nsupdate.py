"""nsupdate and dig, with the key file that `dnsbl key new` prints."""

import subprocess

import pytest

from tests.support.nameservers import sections
from tests.support.processes import program
from tests.support.site import ZONE


@pytest.fixture
def keyed(site):
    printed = sections(site.run("key", "new", "ops", "--may", "update", "--may", "transfer").stdout)
    site.configure(printed["dnsbl.toml"])
    site.write("right.key", printed["BIND"])
    site.write("wrong.key", sections(site.run("key", "new", "ops").stdout)["BIND"])
    site.write("unknown.key", sections(site.run("key", "new", "nobody").stdout)["BIND"])
    site.serve()
    return site


def run(site, name, *arguments, script=""):
    """All that it prints."""
    command = [program(name), *arguments]
    options = {"capture_output": True, "text": True, "timeout": 60}
    result = subprocess.run(command, input=script, cwd=site.directory, **options)
    return result.stdout + result.stderr


def nsupdate(site, *lines, options=("-k", "right.key")):
    script = "\n".join([f"server 127.0.0.1 {site.port}", *lines, "send", ""])
    return run(site, "nsupdate", *options, script=script)


def test_nsupdate_finds_the_zone_and_changes_it(keyed):
    host, block = f"25.12.168.192.{ZONE}", f"*.13.168.192.{ZONE}"
    adding = [
        f"prereq nxdomain {host}",
        f"update add {host} 300 A 127.0.0.2",
        f'update add {host} 300 TXT "Open relay"',
        f"update add {block} 300 A 127.0.0.3",
    ]
    assert nsupdate(keyed, *adding) == ""
    keyed.wait_for("192.168.13.9", ["127.0.0.3"])
    assert keyed.lookup("192.168.12.25", "TXT") == ["Open relay"]
    assert {entry["actor"] for entry in keyed.json("audit")} == {"ops"}

    assert "YXDOMAIN" in nsupdate(keyed, *adding)
    assert "REFUSED" in nsupdate(keyed, f"del {block}", f"add www.{ZONE} 300 A 127.0.0.2")
    assert keyed.lookup("192.168.13.9") == ["127.0.0.3"]
    deleting = [f"prereq yxrrset {host} A 127.0.0.2", f"del {host} A", f"del {block}"]
    assert nsupdate(keyed, *deleting, options=("-v", "-k", "right.key")) == ""
    keyed.wait_for("192.168.13.9", [])
    assert keyed.lookup("192.168.12.25") == []


def test_both_are_told_why_they_are_refused(keyed):
    lines = f"zone {ZONE}", f"add 1.0.18.198.{ZONE} 300 A 127.0.0.2"
    dig = "dig", "@127.0.0.1", "-p", str(keyed.port), ZONE, "AXFR"
    for options, error in [
        ((), "REFUSED"),
        (("-k", "wrong.key"), "BADSIG"),
        (("-k", "unknown.key"), "BADKEY"),
    ]:
        assert error in nsupdate(keyed, *lines, options=options)
        assert error in run(keyed, *dig, "+comments", *options)
    assert keyed.lookup("198.18.0.1") == []
    printed = run(keyed, *dig, "-k", "right.key")
    assert "XFR size" in printed
    assert "verify" not in printed
