"""What real programs log, and what the parsers make of it.

With DNSBL_KEEP_LOGS=DIRECTORY the logs are kept: tests/maillog/data/real/ was made so.
"""

import base64
import imaplib
import os
import smtplib
import socket
import subprocess
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.maillog.reading import parser, summary
from tests.support import mail
from tests.support.maillines import counts, reject
from tests.support.processes import free_port, program, wait_until

CLIENT, VICTIM = mail.RELAYER, "198.51.100.77"
GOOD, LISTED = mail.UNLISTED, "192.0.2.10"
GTUBE = "XJS*C4JDBQADN1.NSBN3*2IDNEN*GTUBE-STANDARD-ANTI-UBE-TEST-EMAIL*C.34X"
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
log_file_path = /var/log/exim4/%slog : syslog
log_selector = +all
message_size_limit = 10K
queue_only
pipelining_connect_advertise_hosts =
daemon_smtp_ports = 25 : 2525
acl_smtp_connect = accept delay = ${if eq{$received_port}{2525}{1s}{0s}}
acl_smtp_rcpt = rcpt
acl_smtp_data = data
begin acl
rcpt:
deny !domains = example.test
     message = relay not permitted
deny local_parts = long
     message = ${sg{abcdefghij}{.}{0123456789 0123456789 0123456789 0123456789 0123456789 \\
               0123456789 0123456789 0123456789 0123456789 }} Unknown user
deny !local_parts = alice
     message = Unknown user
accept
data:
deny condition = ${if match{$message_body}{GTUBE}}
     message = This message is spam
accept
begin authenticators
plain:
driver = plaintext
public_name = PLAIN
server_condition = ${if eq{$auth3}{right}}
server_set_id = $auth2
"""
DOVECOT = """
protocols = imap
listen = 192.0.2.1
ssl = no
disable_plaintext_auth = no
auth_failure_delay = 0
auth_username_chars =
passdb {
  driver = static
  args = password=right nodelay=y
}
userdb {
  driver = static
  args = uid=nobody gid=nogroup home=/var/tmp
}
service anvil {
  unix_listener anvil-auth-penalty {
    mode = 0
  }
}
service auth {
  inet_listener {
    address = 127.0.0.1
    port = 12345
  }
}
"""
OPENSMTPD = """
table users { alice = "alice" }
filter "junk" phase mail-from match mail-from "listed@example.net" \\
    reject "550 Listed at zen.example.com"
listen on 192.0.2.1 filter "junk"
listen on 2001:db8::1
action "local" mda "/bin/cat" virtual <users>
match from any for domain "example.test" action "local"
"""
AMAVIS = """
$myhostname = 'mx.example.test'; $mydomain = 'example.test';
@local_domains_acl = ('example.test');
@bypass_spam_checks_maps = (); $sa_local_tests_only = 1;
$sa_tag2_level_deflt = 5; $sa_kill_level_deflt = 500;
$final_spam_destiny = D_REJECT; $final_banned_destiny = D_REJECT;
$max_servers = 1; $enable_db = 0; $enable_dkim_verification = 0;
$inet_socket_bind = '127.0.0.1';
1;
"""
RULES = "body SPAMMY /a special offer/\nscore SPAMMY 20\nuse_bayes 0\n"


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with mail.mail_world(tmp_path_factory.mktemp("mail")) as world:
        yield world


def expect(log, name, expected):
    """Waits until the log has given these observations, and no others."""

    def read():
        return parser(sasl=True, senders=True).parse(log.read_bytes(), int(time.time()))

    with suppress(AssertionError, TimeoutError):
        wait_until(lambda: Counter(summary(read().observations)) == Counter(expected), name, 10)
    if directory := os.environ.get("DNSBL_KEEP_LOGS"):
        Path(directory, f"{name}.log").write_bytes(log.read_bytes())
    assert Counter(summary(read().observations)) == Counter(expected), log.read_text()
    assert not read().skipped
    log.write_text("")


def send(client, *to, port=25, body="Hello.", header="Subject: Hello", password=None):
    """Offers one message, whatever the server then says."""
    server = mail.MX6 if ":" in client else mail.MX
    text = (
        f"From: a@example.net\r\nTo: alice@example.test\r\n{header}\r\n"
        f"Date: {time.strftime('%a, %d %b %Y %H:%M:%S %z')}\r\n"
        f"Message-ID: <{time.time_ns()}@example.net>\r\n\r\n{body}\r\n"
    )
    with (
        suppress(smtplib.SMTPException),
        smtplib.SMTP(server, port, "c.example.net", 60, (client, 0)) as session,
    ):
        session.ehlo()
        if password:
            secret = base64.b64encode(f"\0alice\0{password}".encode()).decode()
            if session.docmd("AUTH PLAIN", secret)[0] != 235:
                return
        session.sendmail("a@example.net", to or ["alice@example.test"], text)


def talk(*lines, port=25, waits=True):
    """Sends each line after the reply to the one before, or else the first before the greeting."""
    with socket.create_connection((mail.MX, port), 60, (CLIENT, 0)) as sock, suppress(OSError):
        if waits:
            sock.recv(4096)
        for line in lines:
            sock.sendall(f"{line}\r\n".encode())
            while (reply := sock.recv(4096)) and reply.splitlines()[-1][3:4] == b"-":
                pass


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


@contextmanager
def dovecot(world, log):
    with world.machine("dovecot") as machine, machine.syslog(log):
        machine.path("/etc/dovecot/test.conf").write_text(DOVECOT)
        machine.run("ldconfig; useradd -r dovecot; useradd -r dovenull")
        machine.start("dovecot -F -c /etc/dovecot/test.conf")
        wait_until(lambda: "starting up" in log.read_text(), "Dovecot")
        yield


@contextmanager
def postfix(world, main="", master=""):
    with world.machine("postfix") as machine:
        machine.run("useradd -r alice")
        settings = "local_transport = discard\n"
        machine.append("/etc/postfix/checks", "/^Subject: .*offer/ REJECT Spam not wanted\n")
        files = {"/etc/postfix/main.cf": settings + main}
        if master:
            files["/etc/postfix/master.cf"] = f"smtp inet n - n - - smtpd\n{master}"
        mail.start_postfix(machine, files)
        machine.run("postconf -e local_recipient_maps=unix:passwd.byname")
        yield machine.path("/var/log/mail.log")


def test_postfix(world, site, tmp_path):
    main = (
        "header_checks = regexp:/etc/postfix/checks\nmessage_size_limit = 10000\n"
        "smtpd_sasl_auth_enable = yes\nsmtpd_sasl_type = dovecot\n"
        "smtpd_sasl_path = inet:127.0.0.1:12345\npostscreen_greet_action = enforce\n"
        "postscreen_dnsbl_sites = bl.example.test\npostscreen_dnsbl_action = enforce\n"
        "postscreen_dnsbl_reply_map = inline:{bl.example.test=lists.example.com}\n"
    )
    master = (
        "2525 inet n - n - 1 postscreen\nsmtpd pass - - n - - smtpd\n"
        "dnsblog unix - - n - 0 dnsblog\n"
        "2526 inet n - n - 1 postscreen -o postscreen_dnsbl_action=drop -o postscreen_cache_map=\n"
    )
    with dovecot(world, tmp_path / "dovecot.log"), postfix(world, main, master) as log:
        refused = try_to_relay()
        wait_until(lambda: log.read_text().count("disconnect from") == refused)
        assert offenders(site, log.read_bytes()) == {CLIENT: refused}, log.read_text()
        expect(log, "postfix-misled", [f"{CLIENT} relay"] * refused)
        send(GOOD, "alice@example.test", "typo@example.test")
        send(GOOD, body="x" * 20000)
        send(GOOD, "typo@example.test", password="right")
        send(GOOD, password="right")
        send(CLIENT, password="wrong")
        send(CLIENT, header=f"Subject: an offer from x[{VICTIM}]")
        talk("GET / HTTP/1.0")
        talk("EHLO early", "MAIL FROM:<>", "RCPT TO:<alice@example.test>", port=2525, waits=False)
        send(LISTED, port=2525)
        send(LISTED, port=2526)
        good = ["accepted", "unknown-recipient", "limit"]
        good += ["unknown-recipient logged-in", "accepted logged-in"]
        bad = ["login", "spam", "protocol", "protocol", "protocol"]
        expect(log, "postfix", [*of(GOOD, good), *of(CLIENT, bad), *of(LISTED, ["own-list"] * 2)])


def of(client, categories):
    return [f"{client} {category}" for category in categories]


def test_exim(world, site, tmp_path):
    with world.machine("exim") as machine, machine.syslog(tmp_path / "syslog") as log:
        machine.append("/etc/exim4/exim4.conf", EXIM)
        machine.run(
            "ldconfig; useradd -r --badname Debian-exim\n"
            "install -d -o Debian-exim /var/spool/exim4 /var/log/exim4"
        )
        machine.start("exim4 -bdf")
        wait_until(lambda: mail.is_listening(mail.MX, 25), "Exim")
        refused = try_to_relay()
        main = machine.path("/var/log/exim4/mainlog")
        for file in (main, main.with_name("rejectlog")):
            assert offenders(site, file.read_bytes()) == {CLIENT: refused}, file.read_text()
        for file in (log, main):
            expect(file, "exim-misled", [f"{CLIENT} relay"] * refused)
        send(GOOD, "alice@example.test", "typo@example.test", "long@example.test")
        send(GOOD, body="x" * 20000)
        send(GOOD, "typo@example.test", password="right")
        send(GOOD, password="right")
        send(CLIENT, password="wrong")
        forged = reject(VICTIM).strip()
        send(CLIENT, body=GTUBE, header=f"Subject: a\r\n {forged}\r\n\t{forged}")
        talk("EHLO a_b!", "MAIL FROM:<>")
        talk("HELO c", "MAIL FROM:a@example.net", "RCPT TO:b@example.org", "RCPT TO:<nobody>")
        talk("HELO c", "GET /", "Host: x", "Accept: y", "Cookie: z")
        talk("HELO early", port=2525, waits=False)
        talk("HELO c\r\nMAIL FROM:<>")
        good = ["accepted", "unknown-recipient", "unknown-recipient", "limit"]
        good += ["unknown-recipient logged-in", "accepted logged-in"]
        bad = ["login", "spam", *["name-check"] * 3, "relay", *["protocol"] * 3]
        expected = [*of(GOOD, good), *of(CLIENT, bad)]
        expect(main, "exim", expected)
        expect(log, "exim-syslog", expected)


def test_sendmail(world, site, tmp_path):
    more = (
        "define(`confMAX_MESSAGE_SIZE', `10000')define(`confBAD_RCPT_THROTTLE', `2')dnl\n"
        "FEATURE(`dnsbl', `bl.example.test')dnl\n"
        "LOCAL_RULESETS\nHSubject: $>CheckSubject\nSCheckSubject\n"
        'R$* offer $*\t$#error $: "553 Not wanted"\n'
        "divert(0)dnl\n"
    )
    with world.machine("sendmail") as machine, machine.syslog(tmp_path / "syslog") as log:
        mail.start_sendmail(machine, {"/etc/mail/sendmail.mc": more})
        refused = try_to_relay()
        wait_until(lambda: log.read_text().count(", nrcpts=") == refused)
        assert offenders(site, log.read_bytes()) == {CLIENT: refused}, log.read_text()
        expect(log, "sendmail-misled", [f"{CLIENT} relay"] * refused)
        send(GOOD, "alice@example.test", "typo@example.test")
        send(CLIENT, "a@example.test", "b@example.test", "c@example.test")
        send(CLIENT, header="Subject: an offer")
        send(LISTED)
        talk("GET / HTTP/1.0")
        talk("HELO c", "MAIL FROM:<>", f"RCPT TO:x( [{VICTIM}]: probable open proxy: x", "QUIT")
        talk("HELO c", "MAIL FROM:<>", "RCPT TO:<alice@example.test>", "DATA", "x\r\n" * 9000 + ".")
        bad = [*["unknown-recipient"] * 3, "limit", "policy", "protocol", "limit"]
        good = ["accepted", "unknown-recipient"]
        expect(log, "sendmail", [*of(GOOD, good), *of(CLIENT, bad), f"{LISTED} own-list"])


def test_opensmtpd(world, tmp_path):
    with world.machine("opensmtpd") as machine, machine.syslog(tmp_path / "syslog") as log:
        machine.append("/etc/test.conf", OPENSMTPD)
        machine.run(
            "ldconfig; useradd -r opensmtpd; useradd -r opensmtpq; useradd -m -d /var/a alice"
        )
        machine.start("mkdir -p /var/lib/opensmtpd/empty; exec smtpd -F -f /etc/test.conf")
        wait_until(lambda: mail.is_listening(mail.MX, 25), "OpenSMTPD")
        send(GOOD, "alice@example.test", "alice+x@example.test", "typo@example.test")
        send(mail.UNLISTED6)
        send(CLIENT, "b@example.org")
        talk("HELO c", "MAIL FROM:<listed@example.net>")
        expected = of(GOOD, ["accepted", "unknown-recipient"])
        expected += of(CLIENT, ["unknown-recipient", "blocklist"])
        expect(log, "opensmtpd", [*expected, f"{mail.UNLISTED6} accepted"])


def test_dovecot(world, tmp_path):
    class Client(imaplib.IMAP4):
        def _create_socket(self, timeout):
            return socket.create_connection((mail.MX, 143), 60, (CLIENT, 0))

    with dovecot(world, log := tmp_path / "syslog"):
        for user, password in (("alice", "right"), ("alice", "wrong"), (f'"x>, {VICTIM}"', "no")):
            with suppress(imaplib.IMAP4.error), Client() as client:
                client.login(user, password)
        expect(log, "dovecot", [f"{CLIENT} login"] * 2)


def test_amavis_after_and_before_the_queue(world):
    main = "content_filter = smtp:[127.0.0.1]:10024\nsmtp_send_xforward_command = yes\n"
    master = (
        "127.0.0.1:10025 inet n - n - - smtpd -o content_filter="
        " -o smtpd_authorized_xforward_hosts=127.0.0.0/8\n"
        "2525 inet n - n - - smtpd -o content_filter= -o smtpd_proxy_filter=127.0.0.1:10024\n"
    )
    with (
        postfix(world, main + "default_transport = discard\n", master) as log,
        world.machine("amavis") as machine,
        machine.syslog(log),
    ):
        machine.append("/etc/amavis/conf.d/60-test", AMAVIS)
        machine.append("/etc/spamassassin/local.cf", RULES)
        machine.run(
            "ldconfig; useradd -r -d /var/lib/amavis amavis; echo example.test > /etc/mailname\n"
            "cd /var/lib; install -d -o amavis amavis amavis/tmp amavis/virusmails /run/amavis"
        )
        machine.start("amavisd foreground")
        wait_until(lambda: mail.is_listening("127.0.0.1", 10024), "amavis", 60)
        received = f"Received: from x (x [{VICTIM}]) by y; Mon, 5 Jan 2026 10:00:00 +0000"
        for port, name in ((25, "amavis"), (2525, "amavis-proxy")):
            send(GOOD, port=port)
            send(CLIENT, port=port, body="a special offer", header=received)
            send(LISTED, port=port, body=GTUBE, header=received)
            refused = ["accepted", "tagged", "spam"] if port == 25 else ["spam"]
            expected = [f"{GOOD} accepted", *of(CLIENT, ["accepted", "tagged"])]
            wait_until(lambda: log.read_text().count(" ms\n") >= 3, "amavis")
            expect(log, name, [*expected, *of(LISTED, refused)])


def test_spamassassin(world):
    master = (
        "2525 inet n - n - - smtpd -o content_filter=scan\n"
        "scan unix - n n - - pipe user=alice argv=/var/tmp/scan\n"
    )
    with (
        postfix(world, "", master) as log,
        world.machine("spamd") as machine,
        machine.syslog(log),
    ):
        # spamc's part: the message goes to spamd, which is on the other machine.
        scan = log.parents[1] / "tmp/scan"
        scan.write_text(
            "#!/bin/bash\nexec 3<>/dev/tcp/127.0.0.1/783; text=$(cat)$'\\n'\n"
            "printf 'CHECK SPAMC/1.5"
            '\\r\\nContent-length: %d\\r\\n\\r\\n%s\' ${#text} "$text" >&3\n'
            "cat <&3 >/dev/null\n"
        )
        scan.chmod(0o755)
        machine.append("/etc/spamassassin/local.cf", RULES)
        machine.start("ldconfig; exec spamd --local -x -u nobody -m 1 -i 127.0.0.1")
        wait_until(lambda: "server started" in log.read_text(), "spamd", 90)
        send(GOOD, port=2525)
        send(CLIENT, port=2525, body="a special offer")
        expect(log, "spamassassin", [f"{GOOD} accepted", *of(CLIENT, ["accepted", "tagged"])])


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
