"""The install script on a private machine, with Sendmail. tests/boot has real systemd.

No systemd runs here. Each service is started with the command, account and capabilities that
its unit names, and must send the readiness notice.
"""

import configparser
import re
import socket
from pathlib import Path

import httpx
import pytest

from tests.support import mail
from tests.support.machine import PEERS, Machine, private_network
from tests.support.mail import MX, RELAYER, UNLISTED, offer_mail
from tests.support.processes import wait_until
from tests.support.site import ZONE

DEPLOY = Path(__file__).parents[2] / "deploy"
UNITS = ["dnsbl", "dnsbl-monitor", "dnsbl-web"]
INSTALL = f"umask 077; PIP_NO_INDEX=1 PIP_FIND_LINKS={PEERS}/wheels {DEPLOY}/install.sh"
CONFIG = "/etc/dnsbl/dnsbl.toml"

pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    directory = tmp_path_factory.mktemp("deploy")
    with private_network(MX, RELAYER, UNLISTED), Machine(directory, "sendmail") as machine:
        machine.run("install -m 640 -g adm /dev/null /var/log/mail.log")
        assert "usage" in machine.run(INSTALL, status=2)
        machine.run(f"{INSTALL} --zone {ZONE} --ldap --notify")
        assert 'profile = "balanced"' in machine.path(CONFIG).read_text()
        yield machine


def service_of(unit):
    parser = configparser.ConfigParser(interpolation=None)
    parser.read(DEPLOY / "systemd" / f"{unit}.service")
    return parser["Service"]


def start(machine, unit):
    service = service_of(unit)
    groups = ",".join([service["Group"], *service.get("SupplementaryGroups", "").split()])
    held = service.get("AmbientCapabilities", "").lower().replace("cap_", ",+")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
        notices.bind(f"\0{unit}")
        notices.settimeout(60)
        process = machine.start(
            f"umask {service['UMask']}; NOTIFY_SOCKET=@{unit} exec setpriv --no-new-privs"
            f" --reuid {service['User']} --regid {service['Group']} --groups {groups}"
            f" --inh-caps=-all{held} --ambient-caps=-all{held} --bounding-set=-all{held}"
            f" {service['ExecStart']}"
        )
        process.wait_for_log("ready", timeout=60)
        assert notices.recv(100) == b"READY=1"
    return process


@pytest.mark.parametrize("unit", [*UNITS, "dnsbl-notify"])
def test_units_verify_and_are_hardened(machine, unit):
    path = f"/etc/systemd/system/{unit}.service"
    assert machine.run(f"systemd-analyze verify --man=no {path}") == ""
    machine.run(f"systemd-analyze security --offline=true --threshold=20 {path}")
    enabled = machine.run(f"systemctl is-enabled {unit}", status=None).strip()
    assert enabled == {"dnsbl-web": "disabled", "dnsbl-notify": "static"}.get(unit, "enabled")


def test_from_install_to_sendmail_refusing_a_spammer(machine):
    config = machine.path(CONFIG)
    config.write_text(config.read_text().replace('["127.0.0.1:5300"]', '["127.0.0.53:53"]'))
    machine.run("dnsbl report 203.0.113.9")  # root must leave nothing that the services cannot use
    services = [start(machine, unit) for unit in UNITS]
    assert "127.0.0.1:53 gives no answer" in machine.run("dnsbl doctor", status=1)

    machine.run("dnsbl snippet unbound > /etc/unbound/unbound.conf.d/dnsbl.conf")
    mail.start_unbound(machine)
    mail.start_sendmail(machine, mail.sections(machine.run("dnsbl snippet sendmail")))
    assert offer_mail(RELAYER)[0] == 250
    machine.run(
        f'echo "$(date -Iseconds) mx sendmail[1]: 6BK1cVVa010020: ruleset=check_rcpt,'
        f" arg1=<bob@example.org>, relay=[{RELAYER}], reject=550 5.7.1 <bob@example.org>..."
        ' Relaying denied" >> /var/log/mail.log'
    )
    wait_until(lambda: offer_mail(RELAYER)[0] == 550, "Sendmail to refuse", 60)
    assert offer_mail(UNLISTED)[0] == 250
    assert not re.search("^(?!ok ).", machine.run("dnsbl doctor"), re.MULTILINE)

    machine.run("dnsbl backup /var/saved.db; dnsbl delist 203.0.113.9; dnsbl restore /var/saved.db")
    page = httpx.get("http://127.0.0.1:8053/lookup?q=203.0.113.9", timeout=60, trust_env=False)
    assert "203.0.113.9 is listed" in page.text
    assert not [one.log for one in services if "error" in one.log]


def test_running_it_again_upgrades_and_keeps_everything(machine):
    machine.run("dnsbl report 203.0.113.10; mkdir -p /run/systemd/system")
    machine.append("/usr/local/bin/systemctl", '#!/bin/sh\necho "$@" >> /run/systemctl.log\n')
    machine.path("/usr/local/bin/systemctl").chmod(0o755)
    release, config = machine.run("readlink /opt/dnsbl/current"), machine.path(CONFIG).read_text()
    machine.run(INSTALL)
    assert machine.run("readlink /opt/dnsbl/current") != release
    assert machine.path(CONFIG).read_text() == config
    machine.run("/opt/dnsbl/current/bin/python -c 'import apprise, ldap'")
    assert "203.0.113.10" in machine.run("dnsbl list")
    assert machine.path("/var/lib/dnsbl/before-upgrade.db").exists()
    assert machine.path("/run/systemctl.log").read_text().splitlines() == [
        "daemon-reload",
        f"try-restart {' '.join(UNITS)}",
    ]


def test_a_failed_upgrade_leaves_the_installed_version(machine):
    before = machine.run("ls -l /opt/dnsbl | tail -n +2")
    machine.run(INSTALL.replace("/wheels", "/nothing"), status=1)
    assert machine.run("ls -l /opt/dnsbl | tail -n +2") == before
