"""The package's whole life on a mail server with no compiler. Each test follows the last."""

import shutil
import subprocess
import time

import pytest

from dnsbl_server.cli import MODULES
from tests.support.booted import CLIENTS, commands_in
from tests.support.processes import program, wait_until

SPAMMER, FRIEND, LATE = CLIENTS[:3]
PAGE = "getting-started.md"
SERVICES = ("dnsbl", "dnsbl-monitor", "dnsbl-web", "dnsbl-notify.timer")

pytestmark = pytest.mark.timeout(900)


def test_from_the_package_to_a_refused_spammer_in_six_commands_and_five_minutes(machine, deb):
    shutil.copy(deb, machine.path("/home/alice"))
    assert machine.offer(FRIEND, "alcie@example.org").startswith("550")
    commands = commands_in(PAGE, "1.", "2.", "3.", "4.")
    assert len(commands) <= 6
    assert not [one for one in commands if "&&" in one or ";" in one]

    started = time.monotonic()
    said = "".join(map(machine.type, commands))
    relay, deliver = (one for one in commands_in(PAGE, "Be the spammer") if "swaks" in one)
    assert "Relay access denied" in machine.as_client(SPAMMER, relay)
    time.sleep(15)  # as the page says; to ask before would leave "not listed" in smtpd's cache
    refusal = machine.as_client(SPAMMER, deliver)
    print(f"refused after {time.monotonic() - started:.0f} s")

    assert refusal.startswith("554") and "blocked using bl.example.org" in refusal
    assert time.monotonic() - started < 300
    assert "balanced" in said
    assert machine.run("command -v cc gcc pip pip3", status=1) == ""
    assert machine.state("is-active", *SERVICES) == ["active", "active", "inactive", "active"]
    assert machine.offer(FRIEND, "alice@example.org").startswith("250")
    assert machine.offer(SPAMMER, "postmaster@example.org").startswith("250")


def test_the_rest_of_the_page(machine):
    said = "".join(map(machine.type, commands_in(PAGE, "Check", "Look at the ban", "Exempt")))
    assert "relay" in said
    assert not [line for line in said.splitlines() if line.startswith(("failed", "warning"))]
    assert machine.offer(SPAMMER, "alice@example.org").startswith("250")


def test_the_extras_the_manual_and_completion_are_there(machine):
    python = "/usr/lib/dnsbl-server/bin/python3"
    machine.run(
        f"{python} -c 'import ldap.syncrepl, cryptography.hazmat.primitives.asymmetric.ed25519'"
    )
    pages = {path.name for path in machine.path("/usr/share/man/man1").glob("dnsbl*")}
    commands = [name for names in MODULES.values() for name in names]
    assert pages >= {"dnsbl.1.gz", *(f"dnsbl-{name}.1.gz" for name in [*commands, "rbldnsd"])}
    assert "dry\\-run" in machine.run("zcat /usr/share/man/man1/dnsbl-monitor.1.gz")
    offered = machine.run(
        ". /usr/share/bash-completion/completions/dnsbl; COMP_WORDS=(dnsbl doc) COMP_CWORD=1\n"
        '_dnsbl_completion dnsbl; echo "${COMPREPLY[@]}"'
    )
    assert offered == "doctor\n"


def test_fish_and_zsh_complete_too(machine):
    machine.run("apt-get install -qq --no-install-recommends fish zsh")
    assert machine.run("fish -c 'complete -C \"dnsbl doc\"'").split()[0] == "doctor"
    machine.path("/tmp/tab.zsh").write_text(
        "zmodload zsh/zpty; zpty shell zsh -f\n"
        "zpty -w shell 'autoload compinit; compinit -D'\n"
        "zpty -w shell $'dnsbl doc\\t\\C-aecho \\C-e > /tmp/typed-line; exit'\n"
        "zpty -r shell"
    )
    machine.run("timeout 60 zsh -f /tmp/tab.zsh")
    assert machine.path("/tmp/typed-line").read_text() == "dnsbl doctor\n"


def test_notifications_leave_the_sandbox_by_mail(machine):
    with machine.path("/etc/dnsbl/dnsbl.toml").open("a") as config:
        config.write(
            '[notifications]\nbatch = "1s"\n'
            'urls = ["mailto://localhost:25?from=dnsbl@example.org&to=alice@example.org"]\n'
        )
    assert "Sent through" in "".join(map(machine.type, commands_in("notifications.md", "Notif")))
    wait_until(machine.path("/var/lib/dnsbl/dnsbl.db.notified").exists, "the notifier", 60)
    machine.run("systemctl stop dnsbl-monitor; dnsbl report 192.0.2.0/24 --reason Testing")
    machine.run("echo 'check_every = 1' >> /etc/dnsbl/dnsbl.toml; systemctl start dnsbl-notify")
    mailbox = machine.path("/var/mail/alice")
    wait_until(lambda: mailbox.exists() and "network or AS" in mailbox.read_text(), "the mail")
    machine.run("sed -i /^check_every/d /etc/dnsbl/dnsbl.toml")


def test_a_reboot_loses_no_line_and_starts_what_is_enabled(machine):
    machine.run("systemctl enable --now dnsbl-web; systemctl stop dnsbl-monitor")
    machine.offer(LATE, "someone@example.net")
    machine.reboot()
    assert machine.state("is-active", *SERVICES) == ["active"] * 4
    wait_until(lambda: LATE in machine.run("dnsbl list"), "the line from before the reboot", 60)
    assert machine.offer(LATE, "alice@example.org").startswith("554")
    machine.run("dnsbl doctor")


def test_the_services_reload(machine):
    machine.run("apt-get install -qq bind9-dnsutils")
    config = machine.path("/etc/dnsbl/dnsbl.toml")
    config.write_text(f'{config.read_text()}\n[zones."second.example.org"]\n')
    machine.type("sudo systemctl reload dnsbl dnsbl-web")
    dig = "dig +short -p 5300 @127.0.0.1 2.0.0.127.second.example.org"
    wait_until(lambda: machine.run(dig) == "127.0.0.2\n", "the new zone")
    assert machine.run("systemctl show --value -p NRestarts dnsbl dnsbl-web").split() == ["0", "0"]


def test_the_services_feed_the_watchdog(machine):
    def fed(unit):
        return machine.run(f"systemctl show --value -p WatchdogTimestampMonotonic {unit}")

    for unit in ("dnsbl", "dnsbl-monitor"):
        assert machine.run(f"systemctl show --value -p WatchdogUSec {unit}") not in (
            "0\n",
            "infinity\n",
        )
    before = {unit: fed(unit) for unit in ("dnsbl", "dnsbl-monitor")}
    wait_until(
        lambda: all(fed(unit) != then for unit, then in before.items()), "a sign of life", 45
    )


def test_lintian_finds_nothing_that_is_not_explained(deb):
    command = [program("lintian"), "--allow-root", "--fail-on", "error,warning", deb]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_data_stays_until_purge(machine):
    machine.type("sudo apt remove dnsbl-server")
    assert machine.state("is-active", *SERVICES) == ["inactive"] * 4
    assert machine.run("ls -d /usr/bin/dnsbl* /usr/lib/dnsbl* 2>/dev/null", status=2) == ""
    assert machine.offer(FRIEND, "alice@example.org").startswith("250")

    machine.type("sudo apt install ./dnsbl-server_*.deb")
    assert machine.state("is-active", *SERVICES) == ["active"] * 4
    assert LATE in machine.run("dnsbl list")

    machine.type("sudo apt purge dnsbl-server")
    others = "-name 'dnsblog*' -o -path '/var/lib/systemd/timers/*'"
    left = machine.run(f"find /etc /opt /usr /var {others} -o -name '*dnsbl*' -print")
    assert left == "/etc/unbound/unbound.conf.d/dnsbl.conf\n"
