"""Keeps the notifier running beside the ingester.

It is a process of its own, so that no check, slow server or fault in it can hold up a ban.
"""

import asyncio
import logging
import os
import sys
import time
from contextlib import suppress

from dnsbl_server.backoff import Backoff
from dnsbl_server.config import Config
from dnsbl_server.times import MINUTE

_STOP_SECONDS = 3

log = logging.getLogger(__name__)


async def keep_notifier(config: Config) -> None:
    """Runs until it is cancelled, or returns at once if there is nobody to notify."""
    backoff = Backoff(1, 10 * MINUTE)
    while config.notifications.is_on:
        started = time.monotonic()
        try:
            outcome = f"ended with status {await _run(config)}"
        except OSError as error:
            outcome = f"cannot be started: {error.strerror}"
        if time.monotonic() - started > MINUTE:
            backoff.reset()
        await asyncio.sleep(backoff.failed())
        log.warning("the notifier %s; starting it again", outcome)


async def _run(config: Config) -> int:
    # It ends when its stdin closes, which happens however the ingester ends.
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "dnsbl_server", "notify", "--child", "-c", config.path),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.DEVNULL,
        env={name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"},
    )
    try:
        return await process.wait()
    finally:
        assert process.stdin
        process.stdin.close()
        try:
            await asyncio.wait_for(process.wait(), _STOP_SECONDS)
        except TimeoutError:
            with suppress(ProcessLookupError):
                process.kill()
