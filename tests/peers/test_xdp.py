"""AF_XDP on a veth pair between two private networks, asked by dig, Unbound and raw frames."""

import os
import re
import signal
import socket
import subprocess
from pathlib import Path
from urllib.request import urlopen

import dns.message
import dns.query
import pytest

from tests.support.frames import frame, reply_frame
from tests.support.processes import Process, children_of, program, wait_until
from tests.support.site import DNSBL, ZONE, answers, ask, query_name
from tests.support.veth import CLIENT, CLIENT6, SERVER, SERVER6, ip, veth_pair

LISTED = "198.51.100.7"
LISTEN = 'listen = ["0.0.0.0:53", "[::]:53"]\nxdp = ["eth0"]\n'
CAPABILITIES = "+net_admin,+net_raw,+ipc_lock,+bpf,+net_bind_service"


@pytest.fixture
def client():
    with veth_pair(queues=2) as client_side:
        yield client_side


def serve(site, settings="", more=""):
    site.configure(more, server=LISTEN + settings)
    site.run("report", LISTED, "2001:db8:bad::/48", "--reason", "x" * 200)
    return site.serve()


def datagrams_through_the_kernel():
    rows = [row.split() for row in Path("/proc/thread-self/net/snmp").read_text().splitlines()]
    ipv6 = re.search(r"Udp6InDatagrams\s+(\d+)", Path("/proc/thread-self/net/snmp6").read_text())
    return int([row for row in rows if row[0] == "Udp:"][1][1]) + int(ipv6[1])


def is_attached():
    return "xdp" in subprocess.check_output([program("ip"), "link", "show", "eth0"], text=True)


def dig(client, server, *arguments):
    with client():
        command = [program("dig"), f"@{server}", "+short", *arguments]
        return subprocess.check_output(command, text=True).strip()


def exchange(host, packet):
    with socket.socket(
        socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM
    ) as sock:
        sock.settimeout(10)
        sock.sendto(packet, (host, 53))
        return sock.recv(4096)


def test_dig_is_answered_past_the_kernel_and_all_else_through_it(client, site):
    assert "XDP on eth0, queues: 2" in serve(site, "workers = 2").log
    for server in (SERVER, SERVER6):
        for _ in range(8):  # from new ports, so on both queues
            assert dig(client, server, query_name(LISTED)) == "127.0.0.2"
        assert dig(client, server, "+tcp", query_name(LISTED)) == "127.0.0.2"
    assert datagrams_through_the_kernel() == 0
    padded = dns.message.make_query(query_name(LISTED), "A", use_edns=0, pad=2000).to_wire(
        max_size=4000
    )
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind((SERVER, 54))
        other.settimeout(10)
        with client(), socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.sendto(b"hello", (SERVER, 54))
            for server in (SERVER, SERVER6):  # in fragments
                assert answers(dns.message.from_wire(exchange(server, padded))) == ["127.0.0.2"]
        assert other.recv(99) == b"hello"
    assert datagrams_through_the_kernel() == 3


def test_replies_equal_the_sockets_and_odd_queries_get_theirs(client, site):
    serve(site)
    queries = [
        dns.message.make_query(name, kind, use_edns=edns).to_wire()
        for name in (
            query_name(LISTED),
            query_name("2001:db8:bad::1"),
            ZONE,
            f"*.1.2.3.{ZONE}",
            "x",
        )
        for kind in ("A", "TXT", "SOA", "AXFR")
        for edns in (False, 0, 1)
    ]
    queries += [queries[0][:2] + b"\x78" + queries[0][3:], queries[0][:-3]]
    through_sockets = [exchange("127.0.0.1", query) for query in queries]
    before = datagrams_through_the_kernel()
    with client():
        for server in (SERVER, SERVER6):
            assert [exchange(server, query) for query in queries] == through_sockets
    assert datagrams_through_the_kernel() == before


def test_frames_have_right_checksums_and_forged_sources_are_left_to_the_kernel(client, site):
    serve(site)
    query = dns.message.make_query(query_name(LISTED), "TXT").to_wire()
    reply = exchange("127.0.0.1", query)
    forged = [(one, SERVER) for one in ("127.0.0.1", "0.0.0.1", "224.0.0.1", SERVER)]
    forged += [(one, SERVER6) for one in ("::1", "::ffff:127.0.0.1", "ff02::1")]
    honest = [(CLIENT, SERVER), (CLIENT6, SERVER6)]
    with client(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.bind(("eth0", 3))
        wire.settimeout(10)
        wire.send(frame(CLIENT, "192.0.2.54", query))
        wire.send(frame(CLIENT, SERVER, query, macs=(b"\2" * 6, b"\2" * 6)))
        for ends in forged + honest:
            wire.send(frame(*ends, query))
        received = []
        while not all(reply_frame(*ends, reply) in received for ends in honest):
            if (one := wire.recv(2000)).endswith(reply) and len(one) <= len(reply) + 62:
                received.append(one)
    assert len(received) == 2


def test_access_lists_rate_limits_and_counters_apply(client, site):
    serve(site, f'allow_query = ["{CLIENT}"]\nrate_limit = 5\nmetrics = "127.0.0.1:9153"')
    with client():
        assert answers(ask(53, query_name(LISTED), host=SERVER6)) == "REFUSED"
        query = dns.message.make_query(query_name(LISTED), "A").to_wire()
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.settimeout(10)
            for _ in range(40):
                sock.sendto(query, (SERVER, 53))
            wait_until(lambda: sock.recv(999)[2] & 2, "a truncated reply")
    with urlopen("http://127.0.0.1:9153/metrics") as reply:
        limited = re.search(rf'reason="rate_limited",zone="{ZONE}"\S* (\S+)', reply.read().decode())
    assert 30 <= float(limited[1]) <= 35


def test_a_lone_query_reaches_the_query_log(client, site):
    serve(site, 'query_log = "queries.log"')
    assert dig(client, SERVER, query_name(LISTED)) == "127.0.0.2"
    log = site.directory / "queries.log"
    wait_until(lambda: f"{CLIENT} {query_name(LISTED)}" in log.read_text(), "the logged query")
    assert datagrams_through_the_kernel() == 0


def test_a_busy_socket_and_a_queue_do_not_hold_each_other_up(client, site):
    serve(site, "workers = 1")
    query = dns.message.make_query(query_name(LISTED), "A").to_wire()
    for _ in range(5):
        # So many in a row make the worker sleep on that socket alone.
        assert all(exchange("127.0.0.1", query).endswith(b"\x7f\0\0\2") for _ in range(200))
        with client():
            assert exchange(SERVER, query).endswith(b"\x7f\0\0\2")


def test_unbound_resolves_through_it(client, site, tmp_path):
    serve(site)
    (tmp_path / "unbound.conf").write_text(
        'server:\n interface: 127.0.0.1\n use-syslog: no\n chroot: ""\n username: ""\n'
        ' pidfile: ""\n module-config: "iterator"\n qname-minimisation-strict: yes\n'
        ' local-zone: "test." nodefault\n'
        f'stub-zone:\n name: "{ZONE}"\n stub-addr: {SERVER}\n stub-addr: {SERVER6}\n'
    )
    command = [program("unbound"), "-d", "-c", tmp_path / "unbound.conf"]
    with client(), Process(command, tmp_path / "unbound.log") as unbound:
        unbound.wait_for_log("start of service")
        assert answers(ask(53, query_name(LISTED))) == ["127.0.0.2"]
        assert answers(ask(53, query_name("2001:db8:bad::1"))) == ["127.0.0.3"]
        assert answers(ask(53, query_name("198.51.100.8"))) == []
    assert datagrams_through_the_kernel() == 0


def test_it_outlasts_its_rings_and_a_killed_worker(client, site):
    server = serve(site)
    query = dns.message.make_query(query_name(LISTED), "A").to_wire()
    for _ in range(2):
        with client(), socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.settimeout(20)
            for _ in range(100):
                for _ in range(50):
                    sock.sendto(query, (SERVER, 53))
                assert all(sock.recv(999).endswith(b"\x7f\0\0\2") for _ in range(50))
        for child in children_of(server.pid):
            os.kill(child, signal.SIGKILL)
    assert datagrams_through_the_kernel() == 0


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_the_interface_is_as_before_when_the_server_is_gone(client, site, ending):
    server = serve(site)
    assert is_attached()
    server.signal(ending)
    wait_until(lambda: not is_attached(), "the program to go")
    server.kill()
    wait_until(lambda: not Path("/proc/thread-self/net/udp").read_text().count(":0035"), "the port")
    assert "XDP on eth0" in site.serve().log.replace("no XDP", "")
    assert dig(client, SERVER, query_name(LISTED)) == "127.0.0.2"


def without_root(site, capabilities):
    """The server with only these capabilities, as the unit runs it."""
    site.configure(server=LISTEN)
    site.run("report", LISTED)
    capabilities = f"-all,+dac_override,{capabilities}"
    options = [f"--{kind}={capabilities}" for kind in ("inh-caps", "ambient-caps", "bounding-set")]
    command = [program("setpriv"), "--reuid=65534", *options, DNSBL, "serve"]
    site.processes.append(server := Process(command, site.directory / "out", cwd=site.directory))
    server.wait_for_log("ready")
    return server


def test_privileges_are_given_up_after_the_start(client, site):
    server = without_root(site, CAPABILITIES)
    assert dig(client, SERVER, query_name(LISTED)) == "127.0.0.2"
    assert datagrams_through_the_kernel() == 0
    for pid in (server.pid, *children_of(server.pid)):
        permitted = re.search(r"CapPrm:\s+(\w+)", Path(f"/proc/{pid}/status").read_text())[1]
        assert int(permitted, 16) == 1 << 10 | 1 << 1  # the port, and this test's files


def test_without_privileges_it_says_why_and_serves_on_sockets(client, site):
    assert "no XDP on eth0: it needs root, or CAP_" in without_root(site, "+net_bind_service").log
    assert dig(client, SERVER, query_name(LISTED)) == "127.0.0.2"


def test_other_reasons_not_to_attach_are_named(client, site):
    ip("link add spare type veth peer name spare2", "link set spare2 mtu 1000")
    site.configure(server=f'listen = ["{SERVER}:53"]\nxdp = ["none", "lo", "spare", "spare2"]')
    log = site.serve().log
    for cause in ("no such interface", "not an Ethernet", "none of its addresses", "MTU is below"):
        assert cause in log
    assert dig(client, SERVER, query_name("127.0.0.2")) == "127.0.0.2"
