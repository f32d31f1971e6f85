"""Keeps two servers on one database apart.

Any number may answer queries from it. But zone transfers and shared lists keep serial numbers of
their own, which two servers would give to different contents, so only one may do those.
"""

import fcntl
import os
import time
from contextlib import suppress

from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError

_PATIENCE_SECONDS = 1  # for a server that is just ending


class Claim:
    def __init__(self) -> None:
        self._descriptor: int | None = None

    def take(self, config: Config) -> None:
        """Raises DnsblError if another server has it. If no lock can be made, goes without."""
        if self._descriptor is not None:
            return
        try:
            config.cache.mkdir(exist_ok=True)
            descriptor = os.open(config.cache / "serials.lock", os.O_RDONLY | os.O_CREAT, 0o644)
        except OSError:
            return
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._descriptor = descriptor
                return
            time.sleep(0.05)
        os.close(descriptor)
        raise DnsblError(
            f"{config.database}: another server does the zone transfers or shared lists of"
            " this database, and two would corrupt them; stop it, or give this one a database of"
            " its own or a configuration without those"
        )

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None
