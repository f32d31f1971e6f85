"""The running ingester: its sources, and the chores that run beside them."""

import asyncio
import logging
import math
import signal
import time
from collections.abc import Callable
from contextlib import AsyncExitStack

from dnsbl_server import systemd
from dnsbl_server.bans.recorder import Counted, Recorder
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
from dnsbl_server.ingest.outcomes import is_unknown_reply
from dnsbl_server.ingest.source import LogSource
from dnsbl_server.ingest.syslog import SyslogSource
from dnsbl_server.maillog.parser import Observation
from dnsbl_server.maillog.replies import setting_for
from dnsbl_server.notifications.child import keep_notifier
from dnsbl_server.routing.router import Router

# How long the last lines may take to be committed at exit.
STOP_SECONDS = 5
# A follower that is busy for longer with one step, such as unpacking an old log, has hung.
HUNG_SECONDS = 300
MOST_REPLIES = 50  # that no rule knows, and that the log tells of

log = logging.getLogger(__name__)


async def monitor(config: Config, report: Report, *, from_start: bool) -> None:
    """Runs until SIGTERM or SIGINT."""
    names = config.ingest.sources
    has_chores = config.maps.ip or config.maps.asn or config.notifications.is_on
    if not (names or has_chores):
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
    recorder, followers = Recorder(policy_of(config), router), list[Follower]()
    recorder.on_outcome, routes = _unknown_reply_logger(), upkeep.Routes(config, router)

    def tell(counted: list[Counted]) -> None:
        if counted:
            routes.wake()
        report(counted)

    async with AsyncExitStack() as stack:
        for name in names:
            followers.append(follower := Follower(config, _source(config, name), recorder, tell))
            stack.push_async_callback(follower.close)
            await follower.start(from_start=from_start)
        await upkeep.load_table(router)
        chores = [
            routes.keep(),
            upkeep.keep_pruned(config),
            keep_maps(config),
            keep_notifier(config),
            _feed_watchdog(followers),
        ]
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(chore) for chore in chores]
                for follower in followers:
                    group.create_task(follower.run())
                systemd.notify("READY=1")
                log.info("ready: following %s", ", ".join(names) or "no log")
                await stopping.wait()
                for follower in followers:
                    follower.stop()
                for task in tasks:
                    task.cancel()
        except* (DnsblError, OSError) as errors:
            raise errors.exceptions[0] from None


def _unknown_reply_logger() -> Callable[[Observation, str], None]:
    told: set[str] = set()

    def note(observation: Observation, reason: str) -> None:
        words = observation.cause
        if is_unknown_reply(observation, reason) and words not in told and len(told) < MOST_REPLIES:
            told.add(words)
            log.info(
                "no rule knows a reply, so it did not count. To count it: %s", setting_for(words)
            )

    return note


async def _feed_watchdog(followers: list[Follower]) -> None:
    """One that waits for the database is alive: a restart would only lose what it holds."""
    watchdog = systemd.Watchdog()
    while watchdog.interval < math.inf:
        if all(time.monotonic() - follower.active_at < HUNG_SECONDS for follower in followers):
            watchdog.feed()
        await asyncio.sleep(watchdog.interval)


def _source(config: Config, name: str) -> LogSource:
    settings = config.ingest
    if name == SYSLOG:
        return SyslogSource(settings.syslog, settings.syslog_senders)
    return JournalSource(settings) if name == JOURNAL else FileSource(name, settings.old_logs)
