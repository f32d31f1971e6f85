"""Starts the server that a configuration file describes."""

import asyncio
import threading
from pathlib import Path

from dnsbl_server.config import Config, load_config
from dnsbl_server.index.plan import ServerMode
from dnsbl_server.service.sockets import bind_all
from dnsbl_server.service.supervisor import Supervisor
from dnsbl_server.store import open_store
from dnsbl_server.store.database import served


def serve(config: Config) -> None:
    sockets = bind_all(config.server)
    asyncio.run(_prepare_store(config.database))
    for thread in threading.enumerate():
        if thread is not threading.current_thread():
            thread.join()  # none may be left when the supervisor forks
    with served(config.database):
        Supervisor(config, sockets, lambda: load_config(config.path), ServerMode()).run()


async def _prepare_store(path: Path) -> None:
    """Creates or migrates it, or fails with the reason. Workers only ever read it."""
    async with open_store(path):
        pass
