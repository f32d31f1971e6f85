"""What real servers log for a client whose every word is meant to mislead the ingester."""

import smtplib
import socket
import subprocess
import threading

import pytest

from tests.support import mail
from tests.support.maillines import counts, reject
from tests.support.processes import free_port, program, wait_until

CLIENT, VICTIM = mail.RELAYER, "198.51.100.77"
HELOS = [f"[{VICTIM}]", "greylisted.example", "bl.example.test"]
LOCAL_PARTS = [
    "greylisted",
    f'"x[{VICTIM}]"',
    '"Server configuration error"',
    f'"a>: Greylisted; from=<a> to=<b> proto=SMTP helo=<[{VICTIM}]"',
    f'"a>, relay=[{VICTIM}], reject=451 4.3.0 <b"',
    f'"a) [{VICTIM}] F=<a> rejected RCPT <b>: \\"c"',
]
EXIM = """
primary_hostname = mx.example.test
local_interfaces = 192.0.2.1
keep_environment =
tls_advertise_hosts =
log_file_path = /var/log/exim4/%slog
log_selector = +all
acl_smtp_rcpt = rcpt
begin acl
rcpt:
deny message = relay not permitted
"""
# Sendmail logs through /dev/log, so its machine gets a /dev of its own.
PRIVATE_DEV = """
mkdir /run/dev; cd /run/dev
for name in null zero random urandom; do touch $name; mount --bind /dev/$name $name; done
mount --rbind /run/dev /dev
"""


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with mail.mail_world(tmp_path_factory.mktemp("mail")) as world:
        yield world


def try_to_relay():
    """Returns how many recipients were refused."""
    for helo in HELOS:
        for local in LOCAL_PARTS:
            with smtplib.SMTP(mail.MX, 25, helo, 60, (CLIENT, 0)) as session:
                session.helo()
                assert session.docmd(f"MAIL FROM:<{local}@example.net>")[0] == 250
                _, text = session.docmd(f"RCPT TO:<{local}@example.org>")
                assert b"relay" in text.lower().rpartition(b"@")[2]
    return len(HELOS) * len(LOCAL_PARTS)


def offenders(site, log):
    site.run("monitor", "-i", site.write("mail.log", log))
    return counts(site)


def test_postfix(world, site):
    with world.machine("postfix") as machine:
        mail.start_postfix(machine, {})
        refused, log = try_to_relay(), machine.path("/var/log/mail.log")
        wait_until(lambda: log.read_text().count("disconnect from") == refused)
        assert offenders(site, log.read_bytes()) == {CLIENT: refused}, log.read_text()


def test_exim(world, site):
    with world.machine("exim") as machine:
        machine.append("/etc/exim4/exim4.conf", EXIM)
        machine.run(
            "ldconfig; useradd -r --badname Debian-exim\n"
            "install -d -o Debian-exim /var/spool/exim4 /var/log/exim4"
        )
        machine.start("exim4 -bdf")
        wait_until(lambda: mail.is_listening(mail.MX, 25), "Exim")
        refused = try_to_relay()
        for name in ("mainlog", "rejectlog"):
            log = machine.path(f"/var/log/exim4/{name}")
            assert offenders(site, log.read_bytes()) == {CLIENT: refused}, log.read_text()


def test_sendmail(world, site):
    with (
        world.machine("sendmail") as machine,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog,
    ):
        machine.run(PRIVATE_DEV)
        syslog.bind(str(machine.path("/run/dev/log")))
        messages = []
        reader = threading.Thread(
            target=lambda: messages.extend(iter(lambda: syslog.recv(65536), b"")), daemon=True
        )
        reader.start()
        mail.start_sendmail(machine, {"/etc/mail/sendmail.mc": ""})
        refused = try_to_relay()
        wait_until(lambda: sum(b", nrcpts=" in message for message in messages) == refused)
        syslog.shutdown(socket.SHUT_RD)
        reader.join()
    log = b"".join(message.rstrip(b"\n\0") + b"\n" for message in messages)
    assert offenders(site, log) == {CLIENT: refused}, log.decode()


def test_syslog_from_logger(site):
    port = free_port()
    site.configure(f'[ingest]\nsyslog = ["127.0.0.1:{port}"]')
    site.start("monitor").wait_for_log("ready")
    command = [program("logger"), "-n", "127.0.0.1", "-P", str(port), "-i", "-t", "postfix/smtpd"]
    for style in ("--rfc3164", "--rfc5424"):
        for transport in (["--udp"], ["--tcp"], ["--tcp", "--octet-count"]):
            message = reject(CLIENT).split("]: ", 1)[1].strip()
            subprocess.run([*command, style, *transport, message], check=True)
    wait_until(lambda: counts(site) == {CLIENT: 6})
