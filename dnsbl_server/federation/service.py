"""Keeps every LDAP connection that the configuration asks for going, each on its own."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from dnsbl_server.backoff import Backoff
from dnsbl_server.config import Config
from dnsbl_server.config.federation import (
    DIRECTORY_PREFIX,
    SITE_PREFIX,
    directory_list,
    directory_zone,
    site_list,
)
from dnsbl_server.errors import DnsblError
from dnsbl_server.federation import entries, mirror, publisher
from dnsbl_server.federation.replica import Replica
from dnsbl_server.federation.syncrepl import Search
from dnsbl_server.store import Store, StoreError, health, open_store
from dnsbl_server.times import HOUR

log = logging.getLogger(__name__)

PUBLISH = "publish"
FIRST_RETRY_SECONDS = 0.25
LAST_RETRY_SECONDS = 5.0
# A directory does not announce every change: moving a container says nothing of what is in it.
REREAD_SECONDS = 6 * HOUR

# Runs until it fails. It calls back with the number of listings once it is in step.
Session = Callable[[Store, Callable[[int], Awaitable[None]]], Awaitable[None]]


async def run(config: Config) -> None:
    """Runs until it is cancelled."""
    sessions: dict[str, Session] = {
        source.name: partial(mirror.follow, source) for source in _sources(config)
    }
    if config.federation and config.federation.site:
        sessions[PUBLISH] = partial(publisher.publish, config.federation, config.federation.site)
    await _withdraw_dropped(config, set(sessions))
    async with asyncio.TaskGroup() as tasks:
        for name, session in sessions.items():
            tasks.create_task(_Link(config, name).keep_up(session))
        await asyncio.Event().wait()


def _sources(config: Config) -> list[mirror.Subtree]:
    sources = []
    for directory, settings in config.directories.items():
        name = directory_list(directory)
        search = Search(settings.base, entries.ZONE_CLASS, entries.ZONE_ATTRIBUTES, True)
        read = partial(entries.from_zone, name, directory_zone(config, directory))
        sources.append(mirror.Subtree(name, settings, search, read))
    if federation := config.federation:
        trusted = {site for zone in config.zones.values() for site in zone.sites}
        for site in sorted(trusted - {federation.site}):
            name = site_list(config, site)
            search = Search(federation.subtree(site), entries.SITE_CLASS, entries.SITE_ATTRIBUTES)
            sources.append(
                mirror.Subtree(name, federation, search, partial(entries.from_site, name))
            )
    return sources


async def _withdraw_dropped(config: Config, wanted: set[str]) -> None:
    """Ends the listings of what is no longer followed, lest they return with it one day."""
    while True:
        try:
            async with open_store(config.database) as store:
                async with store.read() as reader:
                    followed = await health.link_states(reader)
                for name, *_ in followed:
                    if name.startswith((SITE_PREFIX, DIRECTORY_PREFIX)) and name not in wanted:
                        await mirror.replace_list(store, name, Replica())
                        log.info("%s: no longer followed; its listings are withdrawn", name)
                async with store.write() as transaction:
                    await health.keep_only_links(transaction, wanted)
                    for name in wanted:
                        await health.set_link_state(transaction, name, "connecting")
            return
        except StoreError as error:
            log.warning("%s", error)
            await asyncio.sleep(LAST_RETRY_SECONDS)


class _Link:
    """Starts a session again whenever it fails, and says so once for each new problem."""

    def __init__(self, config: Config, name: str) -> None:
        self._database, self._name = config.database, name
        self._problem = ""

    async def keep_up(self, session: Session) -> None:
        backoff = Backoff(FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS)
        while True:
            started = time.monotonic()
            try:
                async with open_store(self._database) as store, asyncio.timeout(REREAD_SECONDS):
                    await session(store, partial(self._in_step, store))
            except TimeoutError:
                log.debug("%s: reading everything again", self._name)
            except DnsblError as error:
                await self._failed(str(error))
            if time.monotonic() - started > 2 * LAST_RETRY_SECONDS:
                backoff.reset()
            await asyncio.sleep(backoff.failed())

    async def _in_step(self, store: Store, count: int) -> None:
        self._problem = ""
        async with store.write() as transaction:
            await health.set_link_state(transaction, self._name, "")
        log.info("%s: in step with the directory, %d listings", self._name, count)

    async def _failed(self, problem: str) -> None:
        if problem == self._problem:
            return
        self._problem = problem
        log.warning("%s: %s; trying again", self._name, problem)
        with suppress(StoreError):
            async with open_store(self._database) as store, store.write() as transaction:
                await health.set_link_state(transaction, self._name, problem)
