"""RFC 7766, and clients that are slow or idle."""

import socket
import threading
import time
from contextlib import ExitStack, suppress

from tests.support.site import answers
from tests.support.streams import connect, framed_query, is_closed, read_reply


def test_pipelined_queries_of_every_kind_are_answered_after_a_half_close(served):
    queries = [
        framed_query("192.0.2.7", id=n, rdclass="CH" if n % 100 == 7 else "IN") for n in range(5000)
    ]

    def send():
        sock.sendall(b"".join(queries))
        sock.shutdown(socket.SHUT_WR)

    with connect(served) as sock, sock.makefile("rb") as stream:
        threading.Thread(target=send).start()
        for number in range(5000):
            reply = stream.read(int.from_bytes(stream.read(2)))
            assert (int.from_bytes(reply[:2]), reply[3]) == (number, 5 if number % 100 == 7 else 0)
        assert stream.read() == b""


def test_a_query_may_arrive_a_byte_at_a_time(served):
    with connect(served) as sock:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in b"\0\0" + framed_query("192.0.2.7"):
            sock.send(bytes([byte]))
            time.sleep(0.002)
        assert answers(read_reply(sock)) == ["127.0.0.2"]


def test_idle_and_dribbling_clients_are_dropped(site):
    site.configure(server="tcp_idle = 1")
    site.serve()
    with connect(site) as idle, connect(site) as dribbling:
        dribbling.send(b"\xff\xff")
        sent = 0
        with suppress(ConnectionError):
            while sent < 300:
                sent += dribbling.send(b"x")
                time.sleep(0.1)
        assert sent < 300
        assert is_closed(idle)


def test_idlers_at_the_cap_make_way_for_a_new_client(site):
    site.configure(server='tcp_connections = 5\ntcp_idle = "1h"')
    site.serve()
    with ExitStack() as stack:
        clients = []
        for _ in range(8):
            clients.append(stack.enter_context(connect(site)))
            clients[-1].sendall(framed_query("127.0.0.2"))
            assert answers(read_reply(clients[-1])) == ["127.0.0.2"]
        assert all(map(is_closed, clients[:3]))
        clients[3].sendall(framed_query("127.0.0.2"))
        assert answers(read_reply(clients[3])) == ["127.0.0.2"]


def test_a_client_that_never_reads_is_held_back_and_harms_nobody(served):
    burst, sent = framed_query("192.0.2.7") * 10_000, 0
    with connect(served) as sock:
        sock.settimeout(1)
        with suppress(TimeoutError):
            while sent < 200_000_000:
                sock.sendall(burst)
                sent += len(burst)
        assert sent < 200_000_000
        assert served.lookup("192.0.2.7") == ["127.0.0.2"]
