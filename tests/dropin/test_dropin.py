"""dnsbl-rbldnsd's flags and signals. tests/peers/test_rbldnsd.py compares its answers."""

import gzip
import os
import signal
import socket
import subprocess
import sys

import dns.message
import pytest

from dnsbl_server.dropin.options import parse_options
from dnsbl_server.dropin.settings import configure
from dnsbl_server.errors import UsageError
from tests.support.dropin import DROP_IN, USER, open_directory, running
from tests.support.processes import Process, free_port, wait_until
from tests.support.site import answers, ask

LISTED = "1.2.0.192.z"


@pytest.fixture
def directory():
    with open_directory() as path:
        (path / "data").write_text("$NS 0 ns.test\n192.0.2.1\n")
        yield path


def run(*arguments):
    result = subprocess.run([DROP_IN, *arguments], capture_output=True, text=True, timeout=60)
    assert "Traceback" not in result.stderr
    return result


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("-b 127.0.0.1 -x stats.so z:ip4set:f", "-x is not supported"),
        ("-b 127.0.0.1 -U 127.0.0.1/5301 z:ip4set:f", "-U is not supported"),
        ("-b 127.0.0.1 -W 4 z:ip4set:f", "-W is not supported"),
        ("-b /run/rbldnsd.sock z:ip4set:f", "Unix sockets are not supported"),
        ("-b 127.0.0.1 z:ip4range:f", "ip4range is not supported"),
        ("-b 127.0.0.1 z:aclkey:f", "not only an acl"),
        ("-b 127.0.0.1 -Z z:ip4set:f", "-Z"),
        ("-b 127.0.0.1", "name 1 to"),
        ("-b 127.0.0.1/99999 z:ip4set:f", "port"),
        ("-4 -b ::1 z:ip4set:f", "-b ::1"),
        ("-b 127.0.0.1 z:ip4set", "ZONE:TYPE:FILE"),
        ("-b 127.0.0.1 z:ip5set:f", "ip5set"),
        ("-b 127.0.0.1 z:acl:f", "not only an acl"),
        ("-b 127.0.0.1 :ip4set:f", "without a zone"),
        ("-b 127.0.0.1 -t 300::100 z:ip4set:f", "-t"),
    ],
)
def test_wrong_usage_is_named(line, reason):
    with pytest.raises(UsageError, match=reason):
        configure(parse_options(line.split()))


def test_a_dataset_is_shared_by_its_zones():
    line = "-nfvv -b127.0.0.1 -b ::1/5300 -t ::2m A.test.:ip4set:f,g b.test:ip4set:f,g"
    config, mode = configure(parse_options(line.split()))
    assert [str(x) for x in config.server.listen] == ["127.0.0.1:53", "[::1]:5300"]
    assert config.zones["a.test"].lists == config.zones["b.test"].lists == tuple(config.lists)
    assert (config.zones["a.test"].ttl, mode.version) == (120, None)


def test_signals_logs_and_statistics(directory):
    flags = ["-c", "0", "-l", "+queries", "-s", "stats", "-v", "-a"]
    with running(DROP_IN, directory, *flags, "z:ip4set:data") as server:
        assert not ask(server.port, LISTED).authority
        assert answers(ask(server.port, "2.2.0.192.z")) == []
        assert answers(ask(server.port, "version.bind", "TXT", rdclass="CH")) == ["dnsbl-rbldnsd"]
        server.signal(signal.SIGUSR2)
        server.wait_for_log("zone z: tot=2 ok=1 nxd=1 err=0")
        server.signal(signal.SIGUSR1)
        server.wait_for_log("zone z: tot=0")
        (directory / "queries").rename(directory / "rotated")
        (directory / "data").write_text("")
        server.signal(signal.SIGHUP)
        server.wait_for_log("reloaded")
        assert answers(ask(server.port, LISTED, tcp=True)) == []
        assert server.stop() == 0
    assert f" 127.0.0.1 {LISTED} A IN: NOERROR/1/" in (directory / "rotated").read_text()
    assert "NXDOMAIN" in (directory / "queries").read_text()
    lines = [line.split()[1:] for line in (directory / "stats").read_text().splitlines()]
    assert [[x.rsplit(":", 2)[0] for x in line] for line in lines] == [
        *([], ["z:2:1:1", "*:3:2:1"], [], ["z:1:0:1", "*:1:0:1"], [])
    ]


@pytest.mark.parametrize("is_quick", [False, True])
def test_it_goes_to_the_background(directory, is_quick):
    port, pid_file = free_port(), directory / "pid"
    flags = [*USER, "-b", f"127.0.0.1/{port}", "-w", directory, "-p", pid_file, "-c", "1"]
    result = run(*flags, *["-q"] * is_quick, "z:ip4set:data", *["late:ip4set:late"] * is_quick)
    assert result.returncode == 0, result.stderr
    try:
        response = ask(port, LISTED)
        assert answers(response) == ["127.0.0.2"] and response.authority
        if is_quick:
            assert answers(ask(port, "1.2.0.192.late")) == "SERVFAIL"
            (directory / "late").write_text("192.0.2.1\n")
            wait_until(lambda: answers(ask(port, "1.2.0.192.late")) == ["127.0.0.2"])
    finally:
        os.kill(int(pid_file.read_text()), signal.SIGTERM)


def test_a_failure_to_start_reaches_the_caller(directory):
    flags = ["-b", f"127.0.0.1/{free_port()}", "-w", directory]
    result = run(*flags, *USER, "z:ip4set:missing")
    assert (result.returncode, "missing: No such file" in result.stderr) == (1, True)
    assert "will not run as root" in run(*flags, "-u", "root", "z:ip4set:data").stderr


def test_it_needs_somewhere_to_listen():
    result = run(*USER, "z:ip4set:data")
    assert (result.returncode, "-b ADDRESS" in result.stderr) == (2, True)


def test_debians_units(directory):
    """They give no -n, wait for READY=1, and may pass a UDP socket in place of -b."""
    port, place = free_port(), "-r" if USER else "-w"
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
        socket.socket(type=socket.SOCK_DGRAM) as udp,
    ):
        manager.bind(str(directory / "notify"))
        manager.settimeout(30)
        udp.bind(("127.0.0.1", port))
        environment = {**os.environ, "NOTIFY_SOCKET": manager.getsockname(), "LISTEN_FDS": "1"}
        wrapper = ["sh", "-c", 'LISTEN_PID=$$ exec "$@" 3<&0 </dev/null', "sh"]
        command = [*wrapper, DROP_IN, *USER, place, directory, "z:ip4set:data"]
        with Process(command, directory / "out", env=environment, stdin=udp) as server:
            assert manager.recv(100) == b"READY=1"
            assert answers(ask(port, LISTED)) == answers(ask(port, LISTED, tcp=True)) != []
            assert server.popen.poll() is None


def test_scripts_find_ipv6_in_the_help():
    assert any(line.lstrip().startswith("-6 ") for line in run("-h").stdout.splitlines())


def test_a_query_that_comes_before_the_slow_imports_is_answered(directory):
    """The program waits, at its first import of the configuration, until the query is sent."""
    port, script = (
        free_port(),
        """
import sys
class Pause:
    def find_spec(self, name, *_):
        if name == "dnsbl_server.config":
            print("importing", flush=True)
            input()
sys.meta_path.insert(0, Pause())
from dnsbl_server.dropin.main import main
main()
""",
    )
    flags = ["-n", *USER, "-w", directory, "-b", f"127.0.0.1/{port}", "z:ip4set:data"]
    command = [sys.executable, "-c", script, *flags]
    with (
        Process(command, directory / "out", stdin=subprocess.PIPE) as server,
        socket.socket(type=socket.SOCK_DGRAM) as client,
    ):
        server.wait_for_log("importing")
        client.settimeout(30)
        client.connect(("127.0.0.1", port))
        client.send(dns.message.make_query(LISTED, "A").to_wire())
        server.popen.stdin.write(b"\n")
        server.popen.stdin.close()
        assert answers(dns.message.from_wire(client.recv(512))) == ["127.0.0.2"]
        assert "another program listens there" in run(*flags).stderr


def test_a_key_of_a_global_aclkey_is_revoked_by_a_reload(directory):
    (directory / "keys").write_text(":refuse\none :pass\ntwo :pass\n")
    with running(DROP_IN, directory, "-c", "0", ":aclkey:keys", "z:ip4set:data") as server:
        assert answers(ask(server.port, "1.2.0.192.one.z")) == ["127.0.0.2"]
        assert answers(ask(server.port, LISTED)) == "REFUSED"
        (directory / "keys").write_text(":refuse\ntwo :pass\n")
        server.signal(signal.SIGHUP)
        server.wait_for_log("reloaded")
        assert answers(ask(server.port, "1.2.0.192.one.z")) == "REFUSED"
        assert answers(ask(server.port, "1.2.0.192.two.z")) == ["127.0.0.2"]


def test_dry_run(directory):
    (directory / "twice").write_text("2001:db8::/32 one\n2001:db8::/32 two\n")
    (directory / "old").write_text("$TIMESTAMP 2020:01:01 +1d\n192.0.2.1\n")
    result = run("-D", "-w", directory, "z:ip6trie:twice")
    assert (result.returncode, result.stdout) == (0, "zones loaded successfully\n")
    assert "duplicated entry for 2001:db8::/32" in result.stderr
    for name in ("missing", "old"):
        result = run("-D", "-w", directory, f"z:ip4set:{name}")
        assert (result.returncode, result.stdout) == (1, "")


def test_dump(directory):
    (directory / "packed").write_bytes(gzip.compress(b"198.51.100 :3:why\n"))
    arguments = ["-d", "-w", directory, "z:ip4set:data,packed"]
    lines = run(*arguments).stdout.splitlines()
    assert {"1.2.0.192 2100 IN A 127.0.0.2", '*.100.51.198 2100 IN TXT "why"'} <= set(lines)
    assert "why" not in run("-C", *arguments).stdout
