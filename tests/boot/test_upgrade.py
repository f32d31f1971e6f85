"""From the last release's install.sh to the package, and back. Each test follows the last."""

import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest

from tests.support import released
from tests.support.booted import CLIENTS, ROOT, commands_in
from tests.support.machine import PEERS
from tests.support.processes import wait_until

OFFLINE = "PIP_NO_INDEX=1 PIP_FIND_LINKS=/srv/wheels"
CONFIG = "/etc/dnsbl/dnsbl.toml"
UNITS = ("dnsbl", "dnsbl-monitor", "dnsbl-web")

pytestmark = pytest.mark.timeout(900)


def main_process(machine, unit):
    pid = machine.run(f"systemctl show --value -p MainPID {unit}").strip()
    return pid, machine.run(f"tr '\\0' ' ' < /proc/{pid}/cmdline")


def is_served(machine, address):
    name = ".".join(reversed(address.split(".")))
    return machine.run(f"dig +short -p 5300 @127.0.0.1 {name}.bl.example.test") == "127.0.0.2\n"


def test_the_last_release_installs(machine):
    shutil.copytree(PEERS / "wheels", machine.path("/srv/wheels"), ignore=lambda *_: ["venv"])
    machine.path("/srv/released").mkdir()
    archive = subprocess.check_output(["git", "archive", released.COMMIT], cwd=ROOT)
    subprocess.run(["tar", "-xC", machine.path("/srv/released")], input=archive, check=True)
    machine.run(f"{OFFLINE} /srv/released/deploy/install.sh --zone bl.example.test")
    machine.run(
        "apt-get install -qq bind9-dnsutils\n"
        "dnsbl report 192.0.2.1 --reason 'From before'; dnsbl allow 198.51.100.0/28\n"
        # One unit is disabled, one runs without being enabled, and one has been edited.
        "systemctl disable --now dnsbl-monitor; systemctl start dnsbl-web\n"
        "echo '# mine' >> /etc/systemd/system/dnsbl-web.service"
    )
    assert is_served(machine, "192.0.2.1")


def test_a_configuration_that_cannot_be_used_leaves_the_old_services_running(machine, deb):
    shutil.copy(deb, machine.path("/srv/new.deb"))
    before, config = main_process(machine, "dnsbl"), machine.path(CONFIG).read_text()
    machine.path(CONFIG).write_text(f"{config}nonsense = 1\n")
    assert "ingest.nonsense" in machine.run("apt-get install /srv/new.deb", status=100)
    assert main_process(machine, "dnsbl") == before
    machine.path(CONFIG).write_text(config)


def test_the_package_takes_over_the_data_and_the_state_of_each_unit(machine):
    config, audit = machine.path(CONFIG).read_text(), machine.run("dnsbl audit")
    said = machine.run("dpkg --configure dnsbl-server")

    assert not machine.path("/opt/dnsbl").exists()
    assert machine.state("is-enabled", *UNITS) == ["enabled", "disabled", "disabled"]
    assert machine.state("is-active", *UNITS) == ["active", "inactive", "active"]
    assert "/usr/bin/dnsbl serve" in main_process(machine, "dnsbl")[1]
    assert machine.run("cd /etc/systemd/system; ls dnsbl*") == "dnsbl-web.service.dpkg-old\n"
    assert "systemctl edit dnsbl-web.service" in said

    assert machine.path(CONFIG).read_text() == config
    assert is_served(machine, "192.0.2.1")
    after = machine.run("/usr/local/bin/dnsbl audit")
    assert all(word in after for word in audit.split())
    saved = shutil.copy(machine.path("/var/lib/dnsbl/before-upgrade.db"), machine.directory)
    with closing(sqlite3.connect(saved)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)

    machine.run("systemctl enable --now dnsbl-monitor")
    machine.offer(CLIENTS[0], "someone@example.net")
    wait_until(lambda: is_served(machine, CLIENTS[0]), "a ban", 60)


def test_the_package_upgrades_itself(machine):
    machine.run("systemctl stop dnsbl-web")
    before = main_process(machine, "dnsbl")
    machine.run("dpkg --install /srv/new.deb")
    assert main_process(machine, "dnsbl")[0] != before[0]
    assert machine.state("is-active", *UNITS) == ["active", "active", "inactive"]
    assert is_served(machine, CLIENTS[0])


def test_the_drop_in_lets_the_server_use_xdp(machine):
    config = machine.path(CONFIG).read_text()
    listen = '["127.0.0.1:5300", "203.0.113.1:5300"]\nxdp = ["eth0"]'
    machine.path(CONFIG).write_text(config.replace('["127.0.0.1:5300"]', listen))
    for command in commands_in("install.md", "Services"):
        machine.type(command)
    log = machine.run("journalctl -u dnsbl -n 20")
    assert "XDP on eth0, queues" in log and "cannot give up" not in log, log
    dig = "dig +short -p 5300 @203.0.113.1 1.2.0.192.bl.example.test"
    assert machine.outside(dig) == "127.0.0.2\n"
    machine.path(CONFIG).write_text(config)
    machine.run("rm -r /etc/systemd/system/dnsbl.service.d")


def test_back_to_the_script_and_its_uninstall(machine):
    names = ["pyproject.toml", "setup.py", "README.md", "LICENSE", "dnsbl_server", "deploy"]
    machine.path("/srv/new").mkdir()
    subprocess.run(["cp", "-R", *names, machine.path("/srv/new")], cwd=ROOT, check=True)
    script = f"{OFFLINE} /srv/new/deploy/install.sh"
    assert "with apt" in machine.run(script, status=1)
    machine.run(f"dpkg --remove dnsbl-server; {script}; dpkg --purge dnsbl-server")
    assert machine.state("is-enabled", *UNITS) == ["enabled", "enabled", "disabled"]
    assert is_served(machine, CLIENTS[0])

    machine.run(f"{script} --uninstall")
    assert machine.state("is-active", *UNITS) == ["inactive"] * 3
    assert machine.run("find /opt /usr/local /etc/systemd -name '*dnsbl*' ! -name '*-old'") == ""
    assert machine.path("/var/lib/dnsbl/dnsbl.db").exists()


def test_back_to_the_last_release_with_the_copy_from_before_the_upgrade(machine):
    shutil.copy(machine.directory / "before-upgrade.db", machine.path("/var/lib/dnsbl"))
    for command in commands_in("install.md", "Going back"):
        machine.type(command)
    machine.run(f"{OFFLINE} /srv/released/deploy/install.sh")
    assert machine.state("is-active", *UNITS) == ["active", "active", "inactive"]
    assert is_served(machine, "192.0.2.1")
    assert not is_served(machine, CLIENTS[0])  # it was banned after the upgrade
    machine.run("dnsbl report 192.0.2.2")
    wait_until(lambda: is_served(machine, "192.0.2.2"), "a listing by the last release", 60)

    (command,) = commands_in("install.md", "Going back")
    assert "File exists" in machine.run(command, status=1)
    assert "192.0.2.2" in machine.run("dnsbl list")


def test_the_script_purges(machine):
    machine.run("/srv/new/deploy/install.sh --uninstall --purge")
    assert machine.run("ls -d /etc/dnsbl* /var/l*/dnsbl* 2>/dev/null", status=2) == ""
