"""A list, a resolver in front of it, and mail software configured by `dnsbl snippet`."""

import re
import smtplib
import socket
import time
from contextlib import ExitStack, contextmanager, suppress

from dnsbl_server import categories
from dnsbl_server.config import load_config
from dnsbl_server.maillog.parser import LogParser
from tests.support.machine import Machine, private_network
from tests.support.processes import wait_until
from tests.support.site import Site

MX, MX6 = "192.0.2.1", "2001:db8::1"
# A client for each code. The last is in a list of files.
LISTED = {"192.0.2.10": 2, "198.51.100.7": 3, "203.0.113.7": 4, "192.0.2.99": 9}
LISTED6 = "2001:db8:bad::7"
UNLISTED, UNLISTED6, RELAYER = "192.0.2.20", "2001:db8:600d::7", "192.0.2.30"
LOOKUP_URL = "https://bl.example.test/lookup"

# It validates, minimises names strictly and filters loopback answers: the hardest case.
_UNBOUND = """
server:
    interface: 127.0.0.1
    use-syslog: no
    chroot: ""
    username: ""
    qname-minimisation-strict: yes
    private-address: 127.0.0.0/8
    trust-anchor: ". DS 1 8 2 {digest}"
    local-zone: "net." static
    local-zone: "org." static
    local-zone: "com." static
    local-zone: "in-addr.arpa." static
    local-zone: "ip6.arpa." static
    local-data: "example.net. A 192.0.2.200"
    local-data: "example.test. A 192.0.2.1"
    local-data: "mx.example.test. A 192.0.2.1"
    local-data: '7.113.0.203.asn.example.test. TXT "64500 | 203.0.113.0/24 | ZZ | test |"'
include: "/etc/unbound/unbound.conf.d/dnsbl*.conf"
""".format(digest="0" * 64)
_EXIM = """
primary_hostname = mx.example.test
local_interfaces = <; 192.0.2.1 ; 2001:db8::1
keep_environment =
tls_advertise_hosts =
acl_smtp_rcpt = rcpt
begin acl
rcpt:
.include /etc/exim4/dnsbl.acl
accept domains = example.test : @
"""


def sections(snippet):
    """The text for each file that a snippet names."""
    starts = list(re.finditer(r"^(?:#|dnl) File: (\S+)$", snippet, re.MULTILINE))
    ends = [match.start() for match in starts[1:]] + [len(snippet)]
    return {one[1]: snippet[one.start() : end] for one, end in zip(starts, ends, strict=True)}


def add_snippet(machine, snippet):
    for path, text in snippet.items():
        machine.append(path, text)


def is_listening(host, port):
    with socket.socket() as sock:
        return sock.connect_ex((host, port)) == 0


class World:
    """One network. Its machines share the addresses, and ask the resolver on 127.0.0.1."""

    def __init__(self, directory, stack):
        self._directory, self._stack, self._machines = directory, stack, 0
        self.site = Site(directory / "site")
        stack.callback(self.site.close)

    def configure(self, more=""):
        self.site.write("drop.txt", "192.0.2.99\n")
        self.site.write("routes.txt", "203.0.113.0/24\t64500\n")
        self.site.configure(
            '[lists.drop]\nfiles = ["drop.txt"]\ncode = "127.0.0.9"\n'
            f'[routing]\ntable = "routes.txt"\n{more}',
            zone=f'lists = ["local", "drop"]\nlookup_url = "{LOOKUP_URL}"\nnegative_ttl = 0',
        )

    def serve(self):
        self.configure()
        self.site.run(
            *("report", "192.0.2.10", "198.51.100.0/24", "AS64500", "2001:db8:bad::/64"),
            *("--reason", "Sent spam"),
        )
        self.site.serve()

    @contextmanager
    def machine(self, peer=None):
        self._machines += 1
        with Machine(self._directory / f"machine{self._machines}", peer) as machine:
            yield machine

    def snippet(self, name, *options):
        return sections(self.site.run("snippet", name, *options).stdout)

    def assert_known_as_own(self, log, clients):
        """The ingester must read each client's refusal in the log as caused by this list."""

        def found():
            parser = LogParser(load_config(self.site.config))
            parsed = parser.parse(log.read_bytes(), int(time.time()))
            return {(str(one.client), one.category) for one in parsed.observations}

        wanted = {(client, categories.OWN_LIST) for client in clients}
        with suppress(AssertionError):
            wait_until(lambda: len(found()) >= len(wanted), timeout=10)
        assert found() == wanted, log.read_text()

    def apply(self, name, machine, *options):
        add_snippet(machine, self.snippet(name, *options))


@contextmanager
def mail_world(directory, *, resolver=True):
    addresses = (MX, MX6, *LISTED, LISTED6, UNLISTED, UNLISTED6, RELAYER)
    with private_network(*addresses), ExitStack() as stack:
        world = World(directory, stack)
        world.serve()
        if resolver:
            machine = stack.enter_context(world.machine())
            world.apply("unbound", machine)
            start_unbound(machine)
        yield world


def offer_mail(client, port=25, recipient="alice@example.test"):
    """The code and text of the first refusal, or else of the reply to RCPT."""
    server = MX6 if ":" in client else MX
    with smtplib.SMTP(server, port, "client.example.net", 60, (client, 0)) as session:
        session.ehlo()
        code, text = session.mail("sender@example.net")
        if code == 250:
            code, text = session.rcpt(recipient)
        return code, text.decode()


def message_from(client, sender="sender@example.net", body="Hello."):
    literal = f"IPv6:{client}" if ":" in client else client
    return (
        f"Received: from client.example.net (client.example.net [{literal}])\n"
        "\tby mx.example.test (Postfix) with ESMTP id ABC123\n"
        "\tfor <alice@example.test>; Mon, 5 Jan 2026 10:00:00 +0000\n"
        f"From: {sender}\nTo: alice@example.test\nSubject: Hello\n"
        f"Message-ID: <1@example.net>\nDate: Mon, 5 Jan 2026 10:00:00 +0000\n\n{body}\n"
    )


def start_unbound(machine):
    machine.append("/etc/unbound/test.conf", _UNBOUND)
    machine.start("unbound -d -c /etc/unbound/test.conf").wait_for_log("start of service")


def start_sendmail(machine, snippet, port=25):
    machine.run(
        "useradd -r smmsp; useradd -r alice; mkdir -p /etc/mail /run/sendmail\n"
        "install -d -m 700 /var/spool/mqueue\n"
        "cd /etc/mail; echo example.test > local-host-names; echo 'postmaster: root' > aliases"
    )
    machine.append(
        "/etc/mail/sendmail.mc",
        "include(`/usr/share/sendmail/cf/m4/cf.m4')dnl\n"
        "OSTYPE(`linux')dnl\n"
        "define(`confDOMAIN_NAME', `mx.example.test')dnl\n"
        "define(`confTO_IDENT', `0')dnl\n"
        "define(`confDONT_PROBE_INTERFACES', `True')dnl\n"
        "define(`confQUEUE_LA', `1000')define(`confREFUSE_LA', `1000')dnl\n"
        "FEATURE(`no_default_msa')dnl\n"
        "FEATURE(`use_cw_file')dnl\n"
        f"DAEMON_OPTIONS(`Name=MTA, Addr={MX}, Port={port}')dnl\n"
        f"{snippet['/etc/mail/sendmail.mc']}"
        "MAILER(`local')dnl\n"
        "MAILER(`smtp')dnl\n",
    )
    sendmail = "/usr/libexec/sendmail/sendmail"
    machine.run(f"ldconfig; cd /etc/mail; m4 sendmail.mc > sendmail.cf; {sendmail} -bi")
    machine.start(f"{sendmail} -bD")
    wait_until(lambda: is_listening(MX, port), "Sendmail")


def start_exim(machine, snippet):
    add_snippet(machine, snippet)
    machine.append("/etc/exim4/exim4.conf", _EXIM)
    machine.run(
        "ldconfig; useradd -r --badname Debian-exim\n"
        "install -d -o Debian-exim /var/spool/exim4 /var/log/exim4"
    )
    machine.start("exim4 -bdf")
    wait_until(lambda: is_listening(MX, 25), "Exim")


def start_postfix(machine, snippet):
    machine.run(
        "useradd -r postfix; groupadd -r postdrop; cd /etc/postfix\n"
        "cp /usr/share/postfix/master.cf.dist master.cf; cp /usr/share/postfix/makedefs.out .\n"
        "touch dynamicmaps.cf main.cf; install -d -o postfix /var/lib/postfix\n"
        "mkdir -p /var/spool/postfix; ldconfig\n"
        "chgrp postdrop /usr/sbin/postdrop /usr/sbin/postqueue\n"
        "chmod g+s /usr/sbin/postdrop /usr/sbin/postqueue\n"
        "postconf -e compatibility_level=3.6 myhostname=mx.example.test mydestination=example.test"
        " mynetworks=127.0.0.1/32 inet_protocols=all alias_maps= local_recipient_maps="
        " maillog_file=/var/log/mail.log postscreen_greet_wait=2s\n"
        "postconf -F '*/*/chroot=n'"
    )
    if "/etc/postfix/master.cf" in snippet:
        machine.run("postconf -MX smtp/inet")
    add_snippet(machine, snippet)
    machine.start("postfix start")
    log = machine.path("/var/log/mail.log")
    wait_until(lambda: log.exists() and "daemon started" in log.read_text(), "Postfix", 90)
