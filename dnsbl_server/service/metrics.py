"""Serves /metrics and /healthz, from a process of its own."""

import asyncio
import logging
import socket
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from http import HTTPStatus
from typing import NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import Metric

from dnsbl_server.metrics import bans, ingest, listings, lists, queries, sharing
from dnsbl_server.service.context import Context
from dnsbl_server.service.health import Health
from dnsbl_server.status import snapshot
from dnsbl_server.store import StoreError, open_store

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 64
MAX_HEAD_BYTES = 16 * 1024
REQUEST_SECONDS = 5
_STORE_SECONDS = 5
_STORED_SERIES = (listings.series, ingest.series, sharing.series)
_TEXT = "text/plain; charset=utf-8"
_EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"


class _Reply(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str = _TEXT


class _Collected(NamedTuple):
    metrics: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.metrics


async def run(context: Context, listener: socket.socket) -> None:
    observer = _Observer(context)
    server = await asyncio.start_server(observer.converse, sock=listener, limit=MAX_HEAD_BYTES)
    with closing(server):
        await asyncio.Event().wait()


class _Observer:
    def __init__(self, context: Context) -> None:
        self._context, self._health = context, Health()
        self._connections = 0
        self._stored: snapshot.Stored | None = None
        self._of_bans: list[Metric] = []  # read together with that
        self._check: asyncio.Task[list[str]] | None = None
        self._snapshot: asyncio.Task[snapshot.Stored | None] | None = None

    async def converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """One request a connection."""
        self._connections += 1
        try:
            with suppress(OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
                if self._connections <= MAX_CONNECTIONS:
                    head = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), REQUEST_SECONDS)
                    method, _, target = head.partition(b" ")
                    reply = await self._route(method, target.split(b" ")[0].split(b"?")[0])
                    writer.write(_head(reply) + (b"" if method == b"HEAD" else reply.body))
                    await asyncio.wait_for(writer.drain(), REQUEST_SECONDS)
        finally:
            self._connections -= 1
            writer.close()

    async def _route(self, method: bytes, path: bytes) -> _Reply:
        if method not in (b"GET", b"HEAD"):
            return _Reply(HTTPStatus.METHOD_NOT_ALLOWED, b"only GET and HEAD\n")
        if path == b"/metrics":
            return _Reply(HTTPStatus.OK, generate_latest(await self._collect()), _EXPOSITION)
        if path != b"/healthz":
            return _Reply(HTTPStatus.NOT_FOUND, b"there are /metrics and /healthz\n")
        if problems := await self._problems():
            return _Reply(HTTPStatus.SERVICE_UNAVAILABLE, "\n".join([*problems, ""]).encode())
        return _Reply(HTTPStatus.OK, b"ok\n")

    async def _problems(self) -> list[str]:
        """Requests that come together share a check. None is running when this returns."""
        if not self._check or self._check.done():
            self._check = asyncio.create_task(self._health.problems(self._context.plan.config))
        problems = await self._check
        while not self._check.done():
            problems = await self._check
        return [*problems, *self._context.notices.read()]

    async def _collect(self) -> _Collected:
        if not self._snapshot or self._snapshot.done():
            self._snapshot = asyncio.create_task(self._read_store())
        snapshotting = self._snapshot
        await asyncio.wait([snapshotting], timeout=_STORE_SECONDS)
        healthy = not await self._problems()
        stored = snapshotting.result() if snapshotting.done() else None
        context, now = self._context, int(time.time())
        files = snapshot.file_lists(context.plan, context.list_errors, now)
        return _Collected(
            [
                *queries.of_server(healthy=healthy, store_readable=stored is not None),
                *queries.of_queries(context.counters.totals(), self._health.own_queries),
                *lists.series(files, context.plan.config, now),
                *(m for one in _STORED_SERIES if stored for m in one(stored, now)),
                *(self._of_bans if stored else ()),
            ]
        )

    async def _read_store(self) -> snapshot.Stored | None:
        plan = self._context.plan
        try:
            async with open_store(plan.config.database, create=False) as db, db.read() as reader:
                now = int(time.time())
                self._stored = await snapshot.stored(reader, plan, now, self._stored)
                self._of_bans = await bans.series(reader, now)
        except StoreError as error:
            log.warning("metrics: %s", error)
            self._stored = None
        return self._stored


def _head(reply: _Reply) -> bytes:
    return (
        f"HTTP/1.1 {reply.status.value} {reply.status.phrase}\r\n"
        f"Content-Type: {reply.content_type}\r\nContent-Length: {len(reply.body)}\r\n"
        "Allow: GET, HEAD\r\nCache-Control: no-store\r\nConnection: close\r\n\r\n"
    ).encode()
