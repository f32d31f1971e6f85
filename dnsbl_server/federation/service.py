"""Keeps every LDAP connection that the configuration asks for going, each on its own."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from functools import partial

from dnsbl_server.backoff import Backoff
from dnsbl_server.config import Config
from dnsbl_server.config.federation import (
    DIRECTORY_PREFIX,
    SITE_PREFIX,
    directory_list,
    directory_zone,
    followed_sites,
    site_list,
)
from dnsbl_server.errors import DnsblError
from dnsbl_server.federation import entries, mirror, publisher, statement
from dnsbl_server.federation.pinned import PinnedSite
from dnsbl_server.federation.syncrepl import Search
from dnsbl_server.store import Store, StoreError, health, journal, open_store
from dnsbl_server.store.health import SiteCopy
from dnsbl_server.store.watch import CommitWatch
from dnsbl_server.times import HOUR

log = logging.getLogger(__name__)

PUBLISH = "publish"
FIRST_RETRY_SECONDS = 0.25
LAST_RETRY_SECONDS = 5.0
# A directory does not announce every change: moving a container says nothing of what is in it.
REREAD_SECONDS = 6 * HOUR
_RESTORE_CHECK_SECONDS = 1  # at most this often, however many commits there are

# Runs until it fails. It calls back with the number of listings once it is in step.
Session = Callable[[Store, mirror.InStep], Awaitable[None]]


async def run(config: Config) -> None:
    """Runs until it is cancelled. After a restore, everything starts again."""
    sources = _sources(config)
    federation, links = config.federation, {source.name for source in sources}
    pinned = {
        site_list(config, site): site
        for site in followed_sites(config)
        if federation and site in federation.public_keys
    }
    if federation and federation.site:
        links.add(PUBLISH)
    while True:
        epoch, copies = await _prepare(config, links, set(pinned))
        work = []
        for source in sources:
            session: Session = partial(mirror.follow, source)
            if federation and source.name in pinned:
                site = PinnedSite(source, pinned[source.name], federation, copies[source.name])
                session = site.follow
                work.append(site.watch_age(config.database))
            work.append(_Link(config, source.name).keep_up(session))
        if federation and federation.site:
            session = partial(publisher.publish, federation, federation.site)
            work.append(_Link(config, PUBLISH).keep_up(session))
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(one) for one in work]
            await _until_restored(config, epoch)
            log.info("the database was restored; reading the directory again")
            for task in tasks:
                task.cancel()


def _sources(config: Config) -> list[mirror.Subtree]:
    sources = []
    for directory, settings in config.directories.items():
        name = directory_list(directory)
        search = Search(settings.base, [entries.ZONE_CLASS], entries.ZONE_ATTRIBUTES, True)
        read = partial(entries.from_zone, name, directory_zone(config, directory))
        sources.append(mirror.Subtree(name, settings, search, read))
    if federation := config.federation:
        for site in followed_sites(config):
            classes, attributes = [entries.SITE_CLASS], list(entries.SITE_ATTRIBUTES)
            if site in federation.public_keys:
                classes.append(statement.CLASS)
                attributes.append(statement.ATTRIBUTE)
            name = site_list(config, site)
            search = Search(federation.subtree(site), classes, attributes)
            read = partial(entries.from_site, name)
            sources.append(mirror.Subtree(name, federation, search, read, marks_withdrawals=True))
    return sources


async def _prepare(
    config: Config, links: set[str], pinned: set[str]
) -> tuple[str, dict[str, SiteCopy]]:
    """Returns the store's epoch, and what it knows of the pinned sites."""
    while True:
        try:
            async with open_store(config.database) as store:
                await _withdraw_dropped(store, links)
                async with store.write() as transaction:
                    await health.keep_only_links(transaction, links)
                    for name in links:
                        await health.set_link_state(transaction, name, "connecting")
                    await health.keep_only_site_copies(transaction, pinned)
                    for name in pinned - (await health.site_copies(transaction)).keys():
                        await health.set_site_copy(transaction, SiteCopy(name, transaction.now))
                    position = await journal.position(transaction, 0)
                    return position.epoch, await health.site_copies(transaction)
        except StoreError as error:
            log.warning("%s", error)
            await asyncio.sleep(LAST_RETRY_SECONDS)


async def _withdraw_dropped(store: Store, links: set[str]) -> None:
    """Ends the listings of what is no longer followed, lest they return with it one day."""
    async with store.read() as reader:
        followed = await health.link_states(reader)
    for name, *_ in followed:
        if name.startswith((SITE_PREFIX, DIRECTORY_PREFIX)) and name not in links:
            await mirror.withdraw_all(store, name, "")
            log.info("%s: no longer followed; its listings are withdrawn", name)


async def _until_restored(config: Config, epoch: str) -> None:
    while True:
        with suppress(StoreError):  # the zone tracker logs it
            async with open_store(config.database, create=False) as store:
                with closing(CommitWatch(store.path)) as commits:
                    while True:
                        async with store.read() as reader:
                            if (await journal.position(reader, 0)).epoch != epoch:
                                return
                        await asyncio.sleep(_RESTORE_CHECK_SECONDS)
                        await commits.wait()
        await asyncio.sleep(_RESTORE_CHECK_SECONDS)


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
