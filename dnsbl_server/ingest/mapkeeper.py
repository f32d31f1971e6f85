"""Keeps the rspamd maps current, in a child process: writing long ones must not delay a ban."""

import asyncio
import logging
import pickle
import signal
import sys
import time
from contextlib import suppress

from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.ingest.source import Bell
from dnsbl_server.logs import log_to_stderr

LOOK_SECONDS = 5  # at the list files; a change in the store wakes it
RESTART_SECONDS = 5
# After a write it rests this many times as long as the write took.
REST_FACTOR = 3
LEAST_REST_SECONDS = 0.25

log = logging.getLogger("dnsbl_server.ingest.mapkeeper")


async def keep_maps(config: Config) -> None:
    """Runs the child until cancelled. It also ends when its input closes, as after kill -9."""
    while config.maps.ip or config.maps.asn:
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, stdin=asyncio.subprocess.PIPE
        )
        try:
            assert child.stdin
            child.stdin.write(pickle.dumps(config))
            log.error("the map writer ended with status %d; starting it again", await child.wait())
        finally:
            with suppress(ProcessLookupError):
                child.terminate()
            await child.wait()
        await asyncio.sleep(RESTART_SECONDS)


async def _write_on_change(config: Config) -> None:
    # Only the child needs the index.
    from dnsbl_server.export.rspamd_maps import make_maps, write_maps
    from dnsbl_server.index.plan import Plan
    from dnsbl_server.index.tracker import ZoneTracker
    from dnsbl_server.lists import loader
    from dnsbl_server.store import open_store

    zone, paths = config.zone_name(config.maps.zone), (config.maps.ip, config.maps.asn)
    tracker, changed, problem = ZoneTracker(Plan(config)), asyncio.Event(), ""
    bell = Bell()
    tracker.listeners += [lambda _: changed.set(), lambda _: bell.wake()]
    following = asyncio.create_task(tracker.follow())
    await tracker.settled.wait()
    versions = object()
    while not following.done():
        started = time.monotonic()
        if versions != (found := loader.files_stamp(config, time.time())):
            versions = found
            tracker.adopt(Plan(config, tracker.plan.files | loader.read_files(config)[0]))
        is_missing = not all(path.exists() for path in paths if path)
        if (changed.is_set() or problem or is_missing) and not tracker.trouble:
            changed.clear()
            try:
                async with open_store(config.database, create=False) as store:
                    maps = await make_maps(
                        config, zone, tracker.zone_table, store, int(time.time())
                    )
                write_maps(maps, *paths)
                problem = ""
            except DnsblError as error:
                if str(error) != problem:
                    log.error("%s; the maps stay as they were", error)
                problem = str(error)
            await asyncio.sleep(max(LEAST_REST_SECONDS, REST_FACTOR * (time.monotonic() - started)))
        await bell.wait(LOOK_SECONDS)
    following.result()


async def _serve(config: Config) -> None:
    loop, work = asyncio.get_running_loop(), asyncio.create_task(_write_on_change(config))
    loop.add_signal_handler(signal.SIGTERM, work.cancel)
    loop.add_reader(sys.stdin, lambda: loop.remove_reader(sys.stdin) and work.cancel())
    with suppress(asyncio.CancelledError):
        await work


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    log_to_stderr()
    with suppress(EOFError):
        asyncio.run(_serve(pickle.load(sys.stdin.buffer)))
