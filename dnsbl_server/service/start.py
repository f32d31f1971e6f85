"""Starts the server that a configuration file describes."""

import asyncio
import logging
import os
import threading
from pathlib import Path

from dnsbl_server.config import Config, load_config
from dnsbl_server.index.plan import ServerMode
from dnsbl_server.service.sockets import bind_all
from dnsbl_server.service.supervisor import Supervisor
from dnsbl_server.store import StoreError, disk, journal, open_store
from dnsbl_server.store.readonly import read_without_writing
from dnsbl_server.store.served import served

log = logging.getLogger(__name__)


def serve(config: Config) -> None:
    sockets = bind_all(config.server)
    asyncio.run(_prepare_store(config.database))
    _name_what_cannot_be_written(config)
    for thread in threading.enumerate():
        if thread is not threading.current_thread():
            thread.join()  # none may be left when the supervisor forks
    with served(config.database):
        Supervisor(config, sockets, lambda: load_config(config.path), ServerMode()).run()


async def _prepare_store(path: Path) -> None:
    """Creates or migrates it, or fails with the reason, unless it can at least be read.

    The workers then say what is wrong, and follow it as soon as it can be opened.
    """
    try:
        async with open_store(path):
            pass
    except StoreError as error:
        try:
            async with read_without_writing(path) as reader:
                await journal.position(reader, 0)
        except StoreError:
            raise error from None


def _name_what_cannot_be_written(config: Config) -> None:
    """None of this keeps the server from answering, so it would go unnoticed."""
    if disk.is_full(config.database):
        log.error("%s: the disk is full, so no ban can be recorded", config.database.parent)
    me = os.geteuid()
    for path, owner in disk.unwritable(config.database, me):
        if path.is_relative_to(config.cache):
            log.error(
                "%s belongs to %s, and %s cannot write it; without its cache the server cannot"
                " keep downloads or transfer zones: run `chown -R %s %s`",
                *(path, disk.name_of(owner), disk.name_of(me), disk.name_of(me), config.cache),
            )
            break
