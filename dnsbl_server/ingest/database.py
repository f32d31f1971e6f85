"""The ingester's hold on a database that may be locked, full, damaged or replaced."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TypeVar

from dnsbl_server.store import Store, StoreError, open_store

RETRY_SECONDS = 0.5
# Short, so that a lock is soon reported: the work is tried again anyway.
LOCK_WAIT_SECONDS = 2

T = TypeVar("T")
log = logging.getLogger(__name__)


class Database:
    def __init__(self, path: Path, on_trouble: Callable[[str], None] = lambda _: None) -> None:
        """`on_trouble` is told of each failure, and then given "" when the work has succeeded."""
        self._path, self._on_trouble = path, on_trouble
        self._stack = AsyncExitStack()
        self._store: Store | None = None
        self._problem = ""

    async def connect(self) -> Store:
        if self._store is None:
            store = await self._stack.enter_async_context(open_store(self._path))
            store.patience = LOCK_WAIT_SECONDS
            self._store = store
        return self._store

    async def run(self, work: Callable[[Store], Awaitable[T]]) -> T:
        """Tries the work until it succeeds. Only one task may use this at a time."""
        while True:
            try:
                result = await work(await self.connect())
            except StoreError as error:
                if str(error) != self._problem:
                    self._problem = str(error)
                    log.error("%s; trying again", error)
                self._on_trouble(self._problem)
                await self.aclose()
                await asyncio.sleep(RETRY_SECONDS)
            else:
                if self._problem:
                    self._problem = ""
                    self._on_trouble("")
                    log.info("the database can be used again")
                return result

    async def aclose(self) -> None:
        self._store = None
        await self._stack.aclose()
