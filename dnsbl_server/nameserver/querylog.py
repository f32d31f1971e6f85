"""The query log, in rbldnsd's format: `TIME CLIENT NAME TYPE CLASS: RCODE/ANSWERS/BYTES`."""

import logging
import os
import re
import struct
import time
from collections.abc import Mapping
from pathlib import Path

from dnslib import CLASS, QTYPE, RCODE

from dnsbl_server.config import Config
from dnsbl_server.nameserver.message import HEADER_BYTES
from dnsbl_server.targets import Network

log = logging.getLogger(__name__)
_UNSAFE = re.compile(rb"[^0-9A-Za-z*_-]")


def format_entry(now: int, client: bytes, reply: bytes, hidden: Mapping[bytes, bytes]) -> str:
    """Empty for a reply that has no question. `hidden` has what stands for each access key."""
    flags, questions, answers = struct.unpack_from("!3H", reply, 2)
    if not questions:
        return ""
    labels, offset = [], HEADER_BYTES
    while length := reply[offset]:
        label = reply[offset + 1 : offset + 1 + length]
        shown = hidden.get(label.lower())
        labels.append(shown or _UNSAFE.sub(lambda match: b"\\%03d" % match[0][0], label))
        offset += 1 + length
    qtype, qclass = struct.unpack_from("!2H", reply, offset + 1)
    return (
        f"{now} {Network.unpack(client)} {b'.'.join(labels).decode() or '.'}"
        f" {QTYPE.get(qtype, f'TYPE{qtype}')} {CLASS.get(qclass, f'CLASS{qclass}')}:"
        f" {RCODE.get(flags & 0xF)}/{answers}/{len(reply)}\n"
    )


class QueryLog:
    def __init__(self) -> None:
        self.entries: list[tuple[bytes, bytes]] = []  # client and reply
        self._path: Path | None = None
        self._descriptor: int | None = None
        self._hidden: dict[bytes, bytes] = {}
        self._config: Config | None = None

    def hide_keys_of(self, config: Config) -> None:
        """A key stays hidden after a reload has removed it, since it may be put back."""
        if config is not self._config:
            self._config = config
            for name, settings in config.access_keys.items():
                self._hidden[settings.key.encode()] = f"[{name}]".encode()

    @property
    def is_open(self) -> bool:
        return self._descriptor is not None

    def reopen(self, path: Path | None) -> None:
        """Also for the same path, whose file may have been rotated."""
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._path, self._descriptor = path, None
        try:
            if path == Path("/dev/stdout"):
                self._descriptor = os.dup(1)  # works in a chroot, and when it is a socket
            elif path:
                flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK
                self._descriptor = os.open(path, flags, 0o640)
        except OSError as error:
            log.error("%s: cannot open the query log: %s", path, error.strerror)

    def flush(self) -> None:
        """One appending write, so that the lines of several workers do not mix."""
        now = int(time.time())
        text = "".join(format_entry(now, *entry, self._hidden) for entry in self.entries)
        self.entries.clear()
        try:
            if self._descriptor is not None:
                os.write(self._descriptor, text.encode())
        except BlockingIOError:
            pass  # a pipe that nobody reads must not hold up the answers
        except OSError as error:
            log.error("%s: %s; no query is logged until a reload", self._path, error.strerror)
            self.reopen(None)
