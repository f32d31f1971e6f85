"""What UDP and TCP share: the C engine, and behind it the Python responder and the relay."""

import asyncio
import socket
import time
from collections.abc import AsyncGenerator, Coroutine
from contextlib import aclosing
from pathlib import Path

from dnslib import RCODE

from dnsbl_server.config import transfers
from dnsbl_server.index.keys import AccessKey
from dnsbl_server.index.tracker import ZoneTracker
from dnsbl_server.index.zone import ZoneTable
from dnsbl_server.nameserver import counters, relay
from dnsbl_server.nameserver.budget import Budget
from dnsbl_server.nameserver.fastpath import load_engine
from dnsbl_server.nameserver.message import Reply, pack_reply, parse_query
from dnsbl_server.nameserver.querylog import QueryLog
from dnsbl_server.nameserver.responder import Response, respond
from dnsbl_server.native._engine import Engine


class Answerer:
    def __init__(
        self, tracker: ZoneTracker, counts: memoryview, rows: dict[str, int], channel: socket.socket
    ) -> None:
        self.tracker = tracker
        self.engine = Engine(counts)
        self.budget = Budget()
        self.query_log = QueryLog()
        self._counts, self._rows, self._channel = counts, rows, channel
        self._loaded: ZoneTable | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        tracker.listeners.append(lambda _: self._load())
        self.reopen_log(tracker.plan.config.server.query_log)

    def reopen_log(self, path: Path | None) -> None:
        self.query_log.reopen(path)
        self._loaded = None
        self._load()

    def answer_slowly(self, request: relay.Request) -> Response:
        """For what the engine declined. Call it from a job of the budget."""
        response = respond(
            self.tracker.zone_table,
            request.packet,
            request.client,
            int(time.time()),
            tcp=request.tcp,
            is_over_limit=self._is_over_limit,
        )
        if response.relay and not transfers.is_needed(self.tracker.plan.config):
            response = response._replace(relay=False)
        if not response.relay:
            self._note(request, response)
        return response

    async def relayed(self, request: relay.Request, local: Response) -> AsyncGenerator[bytes, None]:
        """The transfer process's replies. Raises OSError if they break off after the first."""
        first = None
        try:
            async with aclosing(relay.forward(self._channel, request)) as replies:
                async for packet in replies:
                    first = first or packet
                    yield packet
        except OSError:
            query = parse_query(request.packet)
            if first or not query:
                raise
            yield (first := pack_reply(query, Reply(RCODE.SERVFAIL), tcp=request.tcp))
        finally:
            self._note(request, Response(first, first[3] & 0xF if first else 0, local.zone))

    def spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _load(self) -> None:
        if self._loaded is not self.tracker.zone_table:
            self._loaded = self.tracker.zone_table
            self.query_log.hide_keys_of(self.tracker.plan.config)
            entries = self.query_log.entries if self.query_log.is_open else None
            load_engine(
                self.engine, self._loaded, self.tracker.plan.config.server, self._rows, entries
            )

    def _is_over_limit(self, key: AccessKey, now: int) -> bool:
        row, counts = counters.ROW_LENGTH * self._rows.get(key.counter, 0), self._counts
        if not (row and key.rate_limit):
            return False
        if counts[row + counters.SECOND] != now:
            counts[row + counters.SECOND], counts[row + counters.IN_SECOND] = now, 0
        counts[row + counters.IN_SECOND] += 1
        return counts[row + counters.IN_SECOND] > key.rate_limit

    def _note(self, request: relay.Request, response: Response) -> None:
        packet, zone, key = response.packet, response.zone, response.key
        outcome = counters.rcode_column(response.rcode) if packet else counters.IGNORED
        if key and (row := counters.ROW_LENGTH * self._rows.get(key.counter, 0)):
            self._counts[row + (counters.RATE_LIMITED if response.is_limited else outcome)] += 1
        row = counters.ROW_LENGTH * self._rows.get(zone.name if zone else counters.NO_ZONE, 0)
        self._counts[row + counters.SLOW] += 1
        self._counts[row + outcome] += 1
        self._counts[row + counters.BYTES_IN] += len(request.packet)
        self._counts[row + counters.BYTES_OUT] += len(packet or b"")
        if packet and self.query_log.is_open:
            self.query_log.entries.append((request.client.packed, packet))
            self.query_log.flush()
