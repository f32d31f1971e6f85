"""Ethernet frames with UDP in them, made and checked without the product's help."""

import ipaddress
import struct

OUR_MAC, THEIR_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")


def checksum(data):
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + b"\0" * (len(data) % 2)))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return ~total & 0xFFFF


def frame(source, target, payload, ports=(4000, 53), macs=(THEIR_MAC, OUR_MAC), *, offload=False):
    """Like our replies: no fragment id, a hop limit of 64. `offload` leaves the sum unfinished."""
    pair = ipaddress.ip_address(source).packed + ipaddress.ip_address(target).packed
    size = 8 + len(payload)
    pseudo, udp = pair + struct.pack("!2H", 17, size), struct.pack("!3H", *ports, size)
    given = checksum(pseudo) ^ 0xFFFF if offload else checksum(pseudo + udp + b"\0\0" + payload)
    if len(pair) == 8:
        head = struct.pack("!2B3H2B", 0x45, 0, 20 + size, 0, 0x4000, 64, 17)
        ip = b"\x08\x00" + head + checksum(head + pair).to_bytes(2) + pair
    else:
        ip = b"\x86\xdd" + struct.pack("!IH2B", 6 << 28, size, 17, 64) + pair
    return macs[1] + macs[0] + ip + udp + (given or 0xFFFF).to_bytes(2) + payload


def reply_frame(source, target, payload, ports=(4000, 53)):
    """The frame that answers one from `source` to `target`."""
    return frame(target, source, payload, ports[::-1], (OUR_MAC, THEIR_MAC))
