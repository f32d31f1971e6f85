"""A worker that sleeps on its busiest socket still attends to everything else."""

import signal
import socket
import sys
from pathlib import Path

import dns.message
import dns.rcode
import pytest

from tests.support.processes import children_of, free_port, wait_until
from tests.support.site import ZONE, answers, ask, query_name

LISTED = ["127.0.0.2"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("host", ["127.0.0.1", "0.0.0.0"])
def test_everything_gets_a_worker_out_of_its_blocking_receive(site, host):
    other = free_port()
    site.configure(server=f'listen = ["{host}:{site.port}", "127.0.0.1:{other}"]')
    server = site.serve()
    (worker,) = children_of(server.pid)
    query = dns.message.make_query(query_name("127.0.0.2"), "A").to_wire()

    def sleeps_on_the_socket():
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.settimeout(10)
            sock.connect(("127.0.0.1" if host != "0.0.0.0" else "127.0.0.7", site.port))
            for _ in range(100):
                sock.send(query)
                assert sock.recv(512)[7] == 1
        return "wait_for_more_packets" in Path(f"/proc/{worker}/wchan").read_text()

    def commit():
        site.run("report", "192.0.2.1")
        site.wait_for("192.0.2.1", LISTED)
        return True

    def reload():
        server.signal(signal.SIGHUP)
        server.wait_for_log("reloaded")
        return True

    for interruption in (
        lambda: answers(ask(other, query_name("127.0.0.2"))) == LISTED,
        lambda: answers(site.ask(query_name("127.0.0.2"), tcp=True)) == LISTED,
        lambda: site.ask(ZONE, use_edns=1).rcode() == dns.rcode.BADVERS,
        commit,
        reload,
        lambda: server.stop() == 0,
    ):
        wait_until(sleeps_on_the_socket)
        assert interruption()
    assert "starting another" not in server.log
