"""Two private networks joined by a veth pair."""

import ctypes
import os
import subprocess
from contextlib import contextmanager

from tests.support.frames import OUR_MAC, THEIR_MAC
from tests.support.machine import private_network
from tests.support.processes import program

SERVER, SERVER6 = "192.0.2.53", "2001:db8::53"
CLIENT, CLIENT6 = "192.0.2.2", "2001:db8::2"
_CLONE_NEWNET = 0x40000000


def ip(*commands):
    script = "".join(f"{command}\n" for command in commands)
    subprocess.run([program("ip"), "-batch", "-"], input=script, text=True, check=True)


@contextmanager
def _inside(namespace):
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as here:
        assert libc.setns(namespace.fileno(), _CLONE_NEWNET) == 0
        try:
            yield
        finally:
            assert libc.setns(here.fileno(), _CLONE_NEWNET) == 0


@contextmanager
def veth_pair(queues=1):
    """Moves this thread to the server's side. Yields a context manager for the client's side.

    The interface is `eth0` on both.
    """
    with private_network(), open("/proc/thread-self/ns/net") as client, private_network():
        sizes = f"numrxqueues {queues} numtxqueues {queues}"
        ip(
            f"link add eth0 address {OUR_MAC.hex(':')} {sizes} type veth peer name eth0"
            f" address {THEIR_MAC.hex(':')} {sizes} netns /proc/{os.getpid()}/fd/{client.fileno()}"
        )
        _set_up(SERVER, SERVER6)
        with _inside(client):
            _set_up(CLIENT, CLIENT6)
        yield lambda: _inside(client)


def _set_up(ipv4, ipv6):
    ip(f"addr add {ipv4}/24 dev eth0", f"addr add {ipv6}/64 dev eth0 nodad", "link set eth0 up")
