"""The XDP program that picks our queries out of a network card's frames, as eBPF instructions.

It is a straight run of tests, and any that fails passes the frame to the kernel as if we were not
there. It is written out here, with the addresses in it, so that no compiler or library is needed.

We take a frame that is for this card's MAC address, holds one whole UDP datagram without IP options
or extension headers, and is for an address and port that we listen on. A source that the kernel
would refuse is left to it: access lists trust loopback and this machine's own addresses.
"""

import struct
import sys
from collections.abc import Iterable, Sequence

from dnsbl_server.targets import Network

MAX_FRAME_BYTES = 1514

_INSTRUCTION = struct.Struct("=BBhi")
# Instruction classes, with their modes (RFC 9669).
_LOAD = {1: 0x71, 2: 0x69, 4: 0x61}
_LOAD_WIDE, _MOVE, _MOVE_REGISTER, _ADD, _AND = 0x18, 0xB7, 0xBF, 0x07, 0x57
_TO_BIG_ENDIAN, _JUMP, _CALL, _EXIT = 0xDC, 0x05, 0x85, 0x95
_IF_EQUAL, _IF_NOT_EQUAL, _IF_AT_LEAST = 0x16, 0x56, 0x36  # in 32 bits
_IF_REGISTERS_DIFFER, _IF_REGISTER_ABOVE = 0x5D, 0x2D
_RESULT, _CONTEXT, _START, _END, _VALUE, _OTHER = range(6)
_MAP_BY_DESCRIPTOR, _REDIRECT_MAP, _XDP_PASS = 1, 51, 2
_QUEUE_IN_CONTEXT = 16

_IP, _UDP_BYTES, _UDP_PROTOCOL = 14, 8, 17
_ETHER_TYPES = {4: 0x0800, 6: 0x86DD}
_UDP = {4: _IP + 20, 6: _IP + 40}


class _Assembler:
    def __init__(self) -> None:
        self._code: list[tuple[int, int, int, int | str, int]] = []
        self._labels: dict[str, int] = {}

    def emit(
        self, opcode: int, to: int = 0, of: int = 0, at: int | str = 0, value: int = 0
    ) -> None:
        """`at` is an offset in memory, or the label that a jump goes to."""
        self._code.append((opcode, to, of, at, value))

    def label(self, name: str) -> None:
        self._labels[name] = len(self._code)

    def load(self, offset: int, size: int, register: int = _VALUE) -> None:
        """A number in network order, from the frame."""
        self.emit(_LOAD[size], register, _START, offset)
        if size > 1:
            self.emit(_TO_BIG_ENDIAN, register, value=8 * size)

    def expect(self, offset: int, wanted: bytes, otherwise: str) -> None:
        for start in range(0, len(wanted), 4):
            word = wanted[start : start + 4]
            self.load(offset + start, len(word))
            self.emit(_IF_NOT_EQUAL, _VALUE, at=otherwise, value=int.from_bytes(word))

    def if_longer(self, size: int, label: str) -> None:
        """Jumps if that many bytes are more than the frame has."""
        self.emit(_MOVE_REGISTER, _VALUE, _START)
        self.emit(_ADD, _VALUE, value=size)
        self.emit(_IF_REGISTER_ABOVE, _VALUE, _END, label)

    def assemble(self) -> bytes:
        return b"".join(
            _INSTRUCTION.pack(
                opcode,
                of << 4 | to if sys.byteorder == "little" else to << 4 | of,
                self._labels[at] - position - 1 if isinstance(at, str) else at,
                value - (value >> 31 << 32),
            )
            for position, (opcode, to, of, at, value) in enumerate(self._code)
        )


def program(
    mac: bytes, wanted: Sequence[tuple[Network, int]], local: Iterable[Network], socket_map: int
) -> bytes:
    """`wanted` are addresses and ports. `socket_map` is the descriptor of the sockets by queue."""
    code, own = _Assembler(), sorted(local)
    code.emit(_LOAD[4], _START, _CONTEXT, 0)
    code.emit(_LOAD[4], _END, _CONTEXT, 4)
    code.if_longer(_UDP[4] + _UDP_BYTES, "pass")
    code.if_longer(MAX_FRAME_BYTES + 1, "fits")
    code.emit(_JUMP, at="pass")
    code.label("fits")
    code.expect(0, mac, "pass")
    for version in (4, 6):
        code.expect(_IP - 2, _ETHER_TYPES[version].to_bytes(2), f"not {version}")
        _check_shape(code, version)
        _check_source(code, version, [one for one in own if one.version == version])
        for number, (address, port) in enumerate(wanted):
            if address.version == version:
                code.expect(_UDP[version] - len(address.packed), address.packed, f"not to {number}")
                code.expect(_UDP[version] + 2, port.to_bytes(2), f"not to {number}")
                code.emit(_JUMP, at="take")
                code.label(f"not to {number}")
        code.emit(_JUMP, at="pass")
        code.label(f"not {version}")
    code.label("pass")
    code.emit(_MOVE, _RESULT, value=_XDP_PASS)
    code.emit(_EXIT)
    code.label("take")  # bpf_redirect_map(map, queue, what to do if that queue has no socket)
    code.emit(_LOAD[4], 2, _CONTEXT, _QUEUE_IN_CONTEXT)
    code.emit(_LOAD_WIDE, 1, _MAP_BY_DESCRIPTOR, value=socket_map)
    code.emit(0)
    code.emit(_MOVE, 3, value=_XDP_PASS)
    code.emit(_CALL, value=_REDIRECT_MAP)
    code.emit(_EXIT)
    return code.assemble()


def _check_shape(code: _Assembler, version: int) -> None:
    if version == 4:
        code.expect(_IP, b"\x45", "pass")
        code.expect(_IP + 9, bytes([_UDP_PROTOCOL]), "pass")
        code.load(_IP + 6, 2)
        code.emit(_AND, _VALUE, value=0x3FFF)  # more fragments, and the offset
        code.emit(_IF_NOT_EQUAL, _VALUE, at="pass")
        code.load(_IP + 2, 2)
        code.emit(_ADD, _VALUE, value=(_IP - _UDP[4]) % 2**32)
    else:
        code.if_longer(_UDP[6] + _UDP_BYTES, "pass")
        code.expect(_IP + 6, bytes([_UDP_PROTOCOL]), "pass")
        code.load(_IP + 4, 2)
    # What the IP header says is left must be the datagram's own length.
    code.load(_UDP[version] + 4, 2, _OTHER)
    code.emit(_IF_REGISTERS_DIFFER, _VALUE, _OTHER, "pass")


def _check_source(code: _Assembler, version: int, own: Sequence[Network]) -> None:
    source = _UDP[version] - (8 if version == 4 else 32)
    code.load(_UDP[version], 2)
    code.emit(_IF_EQUAL, _VALUE, at="pass")  # port 0
    code.load(source, 1)
    code.emit(_IF_EQUAL, _VALUE, at="pass")  # 0.0.0.0/8; and ::/8, which has ::1 and mapped IPv4
    code.emit(_IF_AT_LEAST, _VALUE, at="pass", value=224 if version == 4 else 0xFF)  # multicast
    if version == 4:
        code.emit(_IF_EQUAL, _VALUE, at="pass", value=127)
    for address in own:
        code.expect(source, address.packed, f"not from {address}")
        code.emit(_JUMP, at="pass")
        code.label(f"not from {address}")
