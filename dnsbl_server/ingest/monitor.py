"""The running ingester: its sources, the routing lookups beside them, and the rspamd maps."""

import asyncio
import fcntl
import hashlib
import logging
import os
import signal
from contextlib import AsyncExitStack

from dnsbl_server import systemd
from dnsbl_server.bans.recorder import Recorder
from dnsbl_server.config import Config
from dnsbl_server.config.ingest import JOURNAL, SYSLOG
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.export.outputs import check_maps
from dnsbl_server.ingest import upkeep
from dnsbl_server.ingest.files import FileSource
from dnsbl_server.ingest.follower import Follower, Report
from dnsbl_server.ingest.journald import JournalSource
from dnsbl_server.ingest.mapkeeper import keep_maps
from dnsbl_server.ingest.source import LogSource
from dnsbl_server.ingest.syslog import SyslogSource
from dnsbl_server.routing.router import Router

# How long the last lines may take to be committed at exit.
STOP_SECONDS = 5

log = logging.getLogger(__name__)


async def monitor(config: Config, report: Report, *, from_start: bool) -> None:
    """Runs until SIGTERM or SIGINT."""
    names = config.ingest.sources
    if not (names or config.maps.ip or config.maps.asn):
        raise DnsblError(
            f"{config.path} names nothing to follow: set logs, journal or syslog under [ingest],"
            " or import one log with -i"
        )
    if config.maps.zone not in (None, *config.zones):
        raise DnsblError(f"{config.path}: maps.zone: there is no zone {config.maps.zone}")
    check_maps(config)
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()
    work = asyncio.create_task(_run(config, report, from_start, stopping))

    def stop() -> None:
        systemd.notify("STOPPING=1")
        stopping.set()
        loop.call_later(STOP_SECONDS, work.cancel)

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop)
    loop.add_signal_handler(signal.SIGHUP, log.info, "restart the ingester to change its settings")
    await asyncio.wait([work])
    if not work.cancelled():
        work.result()


async def _run(config: Config, report: Report, from_start: bool, stopping: asyncio.Event) -> None:
    names, router = config.ingest.sources, Router(config.routing)
    recorder = Recorder(policy_of(config), router)
    followers = [Follower(config, _source(config, name), recorder, report) for name in names]
    async with AsyncExitStack() as stack:
        for name, follower in zip(names, followers, strict=True):
            stack.callback(os.close, _claim(config, name))
            stack.push_async_callback(follower.close)
            await follower.start(from_start=from_start)
        await upkeep.load_table(router)
        chores = [upkeep.keep_routes(config, router), keep_maps(config)]
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(chore) for chore in chores]
                for follower in followers:
                    group.create_task(follower.run(stopping))
                systemd.notify("READY=1")
                log.info("ready: following %s", ", ".join(names) or "no log")
                await stopping.wait()
                for task in tasks:
                    task.cancel()
        except* (DnsblError, OSError) as errors:
            raise errors.exceptions[0] from None


def _source(config: Config, name: str) -> LogSource:
    settings = config.ingest
    if name == SYSLOG:
        return SyslogSource(settings.syslog, settings.syslog_senders)
    return JournalSource(settings.journal_directory) if name == JOURNAL else FileSource(name)


def _claim(config: Config, name: str) -> int:
    """Locks the source for this process. The lock goes with it, however it ends."""
    path = config.cache / f"monitor-{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}.lock"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o644)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise DnsblError(f"{name}: another ingester is already following it") from None
    except OSError as error:
        raise DnsblError(f"{path}: {error.strerror}") from None
    return descriptor
