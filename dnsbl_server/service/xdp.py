"""Attaches to network cards with AF_XDP, at the start, while the server still has privileges.

The program stays attached for as long as one descriptor, its link, is open. Only the supervisor
holds that, so however the server ends, the kernel gives the card back to the usual socket path.
"""

import ctypes
import errno
import fcntl
import logging
import os
import socket
import struct
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import BinaryIO, NamedTuple

from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.native._engine import XdpQueue, bpf
from dnsbl_server.service import xdp_filter
from dnsbl_server.targets import Network, parse_address

MIN_MTU = 1280  # replies are not fragmented here
MAX_ADDRESSES = 256
# The kernel frees the queues of a server that has just ended a moment later.
BUSY_SECONDS = 2

_MAP_CREATE, _MAP_UPDATE, _PROGRAM_LOAD, _LINK_CREATE = 0, 2, 5, 28
_SOCKET_MAP, _XDP_PROGRAM, _ATTACH_XDP = 17, 6, 37
_GET_MTU, _GET_MAC, _ETHTOOL, _GET_CHANNELS, _ETHERNET = 0x8921, 0x8927, 0x8946, 0x3C, 1
_GET_ADDRESSES, _DUMP, _NEW_ADDRESS, _PEER, _LOCAL = 22, 0x301, 20, 1, 2
_HOST_SCOPE, _LOOPBACK_INDEX = 254, 1
_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13, "CAP_IPC_LOCK": 14, "CAP_BPF": 39}
_NEEDS = f"it needs root, or {', '.join(_CAPABILITIES)}"
_TAKEN = "another XDP program or socket is on it"
_ADVICE = {
    errno.EPERM: _NEEDS,
    errno.EACCES: _NEEDS,
    errno.ENOBUFS: "it needs CAP_IPC_LOCK, or a higher limit on locked memory",
    errno.EBUSY: _TAKEN,
    errno.EEXIST: _TAKEN,
    errno.EAFNOSUPPORT: "the kernel lacks AF_XDP, or the unit restricts the address families",
    errno.ENOSYS: "this build or kernel has no AF_XDP",
    errno.EINVAL: "it needs Linux 5.9 or later, and a driver and MTU that allow XDP",
}

log = logging.getLogger(__name__)


class Attachment(NamedTuple):
    link: BinaryIO
    queues: list[XdpQueue]


class _Address(NamedTuple):
    address: Network
    interface: int
    scope: int


def attach_all(names: Sequence[str], listen: Sequence[Endpoint]) -> list[Attachment]:
    """A card that cannot be attached to is served through sockets, like all the rest."""
    attachments = []
    for name in names:
        try:
            attachments.append(attach(name, listen))
        except (DnsblError, OSError) as error:
            cause = str(error)
            if isinstance(error, OSError) and error.errno in _ADVICE:
                cause = f"{_ADVICE[error.errno]} ({error.strerror})"
            log.error("no XDP on %s: %s; it is served through sockets", name, cause)
        else:
            log.info("XDP on %s, queues: %d", name, len(attachments[-1].queues))
    if sys.platform == "linux":
        _drop_capabilities()
    return attachments


def attach(name: str, listen: Sequence[Endpoint]) -> Attachment:
    if sys.platform != "linux":
        raise DnsblError("only Linux has it")
    try:
        index = socket.if_nametoindex(name)
    except OSError:
        raise DnsblError("there is no such interface") from None
    mac, count = _describe(name)
    local = list(_local_addresses())
    if not (wanted := _wanted(listen, local, index)):
        raise DnsblError("the server listens on none of its addresses")
    if max(len(wanted), len(local)) > MAX_ADDRESSES:
        raise DnsblError(f"this machine has more than {MAX_ADDRESSES} addresses")
    with ExitStack() as descriptors, ExitStack() as on_failure:
        by_queue = new_socket_map(count)
        descriptors.callback(os.close, by_queue)
        queues = []
        for number in range(count):
            queues.append(_open_queue(index, number))
            on_failure.callback(queues[-1].close)
            _put(by_queue, number, queues[-1].fileno())
        code = xdp_filter.program(mac, wanted, {one.address for one in local}, by_queue)
        attachment = Attachment(link(code, index), queues)
        on_failure.pop_all()
    return attachment


def new_socket_map(queues: int) -> int:
    return bpf(_MAP_CREATE, struct.pack("=4I", _SOCKET_MAP, 4, 4, queues))


def link(code: bytes, index: int) -> BinaryIO:
    """Runs the program on an interface until the result is closed."""
    program = _load(code)
    try:
        descriptor = bpf(_LINK_CREATE, struct.pack("=4I", program, index, _ATTACH_XDP, 0))
    finally:
        os.close(program)
    return open(descriptor, "rb", buffering=0)


def _wanted(
    listen: Sequence[Endpoint], local: Sequence[_Address], index: int
) -> list[tuple[Network, int]]:
    """The card's own addresses, and service addresses on the loopback interface.

    One of a VLAN on the card is left out: its replies need a tag, which XDP may not be shown.
    """
    reachable = [
        address
        for address, interface, scope in local
        if interface == index or (interface == _LOOPBACK_INDEX and scope != _HOST_SCOPE)
    ]
    return [
        (address, port)
        for host, port in listen
        for given in [parse_address(host)]
        for address in reachable
        if address == given or (not given.first and given.version == address.version)
    ]


def _open_queue(index: int, number: int) -> XdpQueue:
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            return XdpQueue(index, number)
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
        time.sleep(0.02)


def _put(by_queue: int, number: int, descriptor: int) -> None:
    key, value = ctypes.c_uint32(number), ctypes.c_uint32(descriptor)
    bpf(_MAP_UPDATE, struct.pack("=I4x3Q", by_queue, *map(ctypes.addressof, (key, value)), 0))


def _load(program: bytes) -> int:
    code, licence = ctypes.create_string_buffer(program), ctypes.create_string_buffer(b"MIT")
    pointers = ctypes.addressof(code), ctypes.addressof(licence)
    head = struct.pack("=2I2Q", _XDP_PROGRAM, len(program) // 8, *pointers)
    return bpf(_PROGRAM_LOAD, head + struct.pack("=24x16s", b"dnsbl"))


def _describe(name: str) -> tuple[bytes, int]:
    """A card's MAC address, and how many queues it receives on."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:

        def ask(request: int, argument: bytes = b"") -> bytes:
            return fcntl.ioctl(sock, request, struct.pack("16s24s", name.encode(), argument))[16:]

        kind, mac = struct.unpack_from("=H6s", ask(_GET_MAC))
        if kind != _ETHERNET:
            raise DnsblError("it is not an Ethernet interface")
        if struct.unpack_from("=i", ask(_GET_MTU))[0] < MIN_MTU:
            raise DnsblError(f"its MTU is below {MIN_MTU}")
        channels = (ctypes.c_uint32 * 9)(_GET_CHANNELS)
        with suppress(OSError):  # a driver with one queue need not say so
            ask(_ETHTOOL, struct.pack("P", ctypes.addressof(channels)))
    *_, receiving, _, _, combined = channels
    return mac, max(1, receiving + combined)


def _local_addresses() -> Iterator[_Address]:
    """Asks the kernel over netlink (RFC 3549)."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as sock:
        sock.send(struct.pack("=I2H2I8x", 24, _GET_ADDRESSES, _DUMP, 1, 0))
        while True:
            for kind, message in _pieces(sock.recv(65536), struct.Struct("=IH10x")):
                if kind != _NEW_ADDRESS:
                    return
                family, scope, interface = struct.unpack_from("=B2xBI", message)
                values = dict(_pieces(message[8:], struct.Struct("=2H")))
                if family in (socket.AF_INET, socket.AF_INET6):
                    address = Network.unpack(values.get(_LOCAL) or values[_PEER])
                    yield _Address(address, interface, scope)


def _pieces(data: bytes, head: struct.Struct) -> Iterator[tuple[int, bytes]]:
    """Netlink's messages and attributes: a length and a type, padded to four bytes."""
    while len(data) >= head.size:
        size, kind = head.unpack_from(data)
        yield kind, data[head.size : size]
        data = data[max(head.size, size + -size % 4) :]


def _drop_capabilities() -> None:
    """Nothing that reads a packet needs them."""
    libc = ctypes.CDLL(None, use_errno=True)
    header = (ctypes.c_uint32 * 2)(0x20080522, 0)  # version 3, this process
    sets = (ctypes.c_uint32 * 6)()  # effective, permitted and inheritable; low words, then high
    if not libc.capget(header, sets):
        for number in _CAPABILITIES.values():
            for index in range(number // 32 * 3, number // 32 * 3 + 3):
                sets[index] &= ~(1 << number % 32)
        if not libc.capset(header, sets):
            return
    log.warning("cannot give up the capabilities for XDP: %s", os.strerror(ctypes.get_errno()))
