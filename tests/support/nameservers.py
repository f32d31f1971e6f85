"""BIND, Knot and NSD on loopback, and the means to ask any server for a transfer."""

import base64
import socket
from contextlib import contextmanager, suppress

import dns.exception
import dns.message
import dns.query
import dns.rrset
import dns.tsig
import dns.update

from dnsbl_server.transfers.keygen import key_lines
from tests.support.processes import Process, free_port, program, wait_until
from tests.support.site import DNSBL, ZONE, answers, ask, query_name

SECRET = base64.b64encode(b"a secret for tests and no other.").decode()
KEY = dns.tsig.Key("secondary", SECRET)


def sections(printed):
    """What `dnsbl key new` prints, by the first word of each heading."""
    return {part.split()[1].strip(":"): part + "\n" for part in printed.split("\n\n")}


KEY_LINES = sections(key_lines("secondary", "hmac-sha256", SECRET, ["transfer", "update"]))
OUR_KEY = KEY_LINES["dnsbl.toml"]


def serial_at(port, zone=ZONE):
    with suppress(OSError, dns.exception.Timeout):
        query = dns.message.make_query(zone, "SOA")
        for rrset in dns.query.udp(query, "127.0.0.1", port=port, timeout=0.3).answer:
            return rrset[0].serial
    return None


def signed_soa(port):
    query = dns.message.make_query(ZONE, "SOA")
    query.use_tsig(KEY)
    return dns.query.udp(query, "127.0.0.1", port=port, timeout=30)


def notify(*peers):
    """The zone's line that names these secondaries."""
    return f"notify = {[f'127.0.0.1:{peer.port}' for peer in peers]}\n"


def transfer_query(serial=None, key=KEY, zone=ZONE):
    query = dns.message.make_query(zone, "AXFR" if serial is None else "IXFR")
    if serial is not None:
        query.authority = [dns.rrset.from_text(f"{zone}.", 0, "IN", "SOA", f". . {serial} 0 0 0 0")]
    if key:
        query.use_tsig(key)
    return query


def transfer_messages(port, query, source="127.0.0.1"):
    """Each message of the reply, verified by dnspython. The caller knows when to stop."""
    with socket.create_connection(("127.0.0.1", port), 60, (source, 0)) as sock:
        sock.sendall(query.to_wire(prepend_length=True))
        stream, context = sock.makefile("rb"), None
        while head := stream.read(2):
            message = dns.message.from_wire(
                stream.read(int.from_bytes(head)),
                keyring=query.keyring,
                request_mac=query.mac,
                tsig_ctx=context,
                multi=True,
                one_rr_per_rrset=True,
            )
            assert message.had_tsig == query.had_tsig
            context = message.tsig_ctx
            yield message


def transfer(port, serial=None, source="127.0.0.1", **options):
    """The records of a transfer as lines; or the rcode if it is an error."""
    lines = []
    for message in transfer_messages(port, transfer_query(serial, **options), source):
        if message.rcode():
            return message.rcode().name
        lines += [rrset.to_text() for rrset in message.answer]
        if len(lines) == 1 or lines[-1] == lines[0]:
            return lines
    raise AssertionError("the transfer broke off")


def update(port, *steps, key=KEY, zone=ZONE):
    """Sends steps such as ("add", name, ttl, type, data), and gives the rcode."""
    message = dns.update.UpdateMessage(zone, keyring=key)
    for method, *arguments in steps:
        getattr(message, method)(*arguments)
    return dns.query.tcp(message, "127.0.0.1", port=port, timeout=30).rcode().name


def assert_same_answers(ours, others, addresses):
    """Takes ports. Even NXDOMAIN and NOERROR must match, where the name is not ambiguous."""
    for address in addresses:
        name, kinds = query_name(address), ["A"]
        for kind in kinds:
            expected = ask(ours, name, kind)
            kinds += ["TXT"] if kind == "A" and expected.answer else []
            for found in (ask(port, name, kind) for port in others):
                assert answers(found) == answers(expected), (address, kind)
                if address.version == 6 or max(address.packed) > 9:
                    assert found.rcode() == expected.rcode(), (address, kind)


@contextmanager
def strict_unbound(directory, authority, more):
    """Unbound with strict name minimisation, which asks no port but `authority`. Gives its port."""
    port, config = free_port(), directory / f"unbound-{authority}.conf"
    config.write_text(f"""
        server:
            interface: 127.0.0.1@{port}
            outgoing-interface: 127.0.0.1
            do-ip6: no
            username: ""
            chroot: ""
            pidfile: ""
            use-syslog: no
            verbosity: 1
            do-not-query-localhost: no
            qname-minimisation: yes
            qname-minimisation-strict: yes
            harden-below-nxdomain: yes
        stub-zone:
            name: "."
            stub-addr: 127.0.0.1@{authority}
        {more}
    """)
    with Process([program("unbound"), "-d", "-c", config], config.with_suffix(".log")) as unbound:
        unbound.wait_for_log("start of service")
        yield port


class Nameserver:
    """A secondary of the server at the port `primary`."""

    def __init__(self, directory, key_lines=KEY_LINES):
        directory.mkdir()
        self.directory, self.port, self.key = directory, free_port(), key_lines[self.name]
        self.config, self.process, self._logs = directory / "conf", None, []

    def start(self):
        self._logs.append(self.directory / f"log{len(self._logs)}")
        self.process = Process(self.command(), self._logs[-1], cwd=self.directory)
        self.process.wait_for_log(self.started)

    def stop(self):
        if self.process:
            self.process.stop()

    @property
    def log(self):
        return "".join(path.read_text() for path in self._logs)

    def catch_up(self, port, timeout=60):
        wait_until(
            lambda: (serial := serial_at(port)) and serial == serial_at(self.port),
            f"{self.name} to catch up (see {self.directory})",
            timeout,
        )


class Bind(Nameserver):
    name, started = "BIND", "all zones loaded"

    def follow(self, primary):
        source = f"primaries {{ 127.0.0.1 port {primary} key secondary; }};"
        self._with_zone(f'type secondary; file "copy"; {source}')

    def lead(self, zone_text, notify=None):
        (self.directory / "zone").write_text(zone_text)
        told = f"also-notify {{ 127.0.0.1 port {notify} key secondary; }};" if notify else ""
        grants = "allow-transfer { key secondary; }; allow-update { key secondary; };"
        self._with_zone(f'type primary; file "zone"; {grants} {told}')

    def _with_zone(self, lines):
        self.configure(f'zone "{ZONE}" {{ {lines} }};')

    def configure(self, zones):
        self.config.write_text(f"""{self.key}
            controls {{ }};
            options {{
                directory "{self.directory}"; pid-file none; session-keyfile none;
                listen-on port {self.port} {{ 127.0.0.1; }}; listen-on-v6 {{ none; }};
                recursion no; dnssec-validation no; notify explicit; notify-delay 0;
                max-ixfr-ratio unlimited;
            }};
            logging {{
                channel out {{ stderr; severity info; }};
                category default {{ out; }};
            }};
            {zones}
        """)

    def command(self):
        return [program("named"), "-f", "-4", "-n", "1", "-c", self.config]


class Knot(Nameserver):
    name, started = "Knot", "server started"

    def follow(self, primary):
        self.configure(f"""
remote:
  - id: primary
    address: 127.0.0.1@{primary}
    key: secondary
acl:
  - id: notify
    key: secondary
    action: notify
zone:
  - domain: {ZONE}
    storage: {self.directory}
    master: primary
    acl: notify
""")

    def configure(self, zones):
        self.config.write_text(f"""{self.key}
server:
    rundir: {self.directory}
    listen: 127.0.0.1@{self.port}
    udp-workers: 1
    tcp-workers: 1
    background-workers: 1
log:
  - target: stderr
    any: info
database:
    storage: {self.directory}
{zones}""")

    def command(self):
        return [program("knotd"), "-c", self.config]


class Nsd(Nameserver):
    name, started = "NSD", "nsd started"

    def follow(self, primary):
        self.config.write_text(f"""{self.key}
server:
    ip-address: 127.0.0.1@{self.port}
    username: ""
    zonesdir: "{self.directory}"
    xfrdir: "{self.directory}"
    database: ""
    pidfile: ""
    zonelistfile: "{self.directory}/zones"
    xfrdfile: "{self.directory}/state"
    xfrd-reload-timeout: 0
    rrl-ratelimit: 0
    verbosity: 2
remote-control:
    control-enable: no
zone:
    name: {ZONE}
    request-xfr: 127.0.0.1@{primary} secondary
    allow-notify: 127.0.0.1 secondary
""")

    def command(self):
        return [program("nsd"), "-d", "-c", self.config]


class Ours(Nameserver):
    name, started = "dnsbl", "ready"

    def __init__(self, directory):
        super().__init__(directory, {self.name: OUR_KEY})

    def follow(self, primary):
        listen = f'[server]\nlisten = ["127.0.0.1:{self.port}"]\n'
        zone = f'[zones."{ZONE}"]\nprimary = "127.0.0.1:{primary}"\n'
        self.config.write_text(listen + zone + self.key)

    def command(self):
        return [DNSBL, "serve", "-c", self.config]
