"""Keeps clients that never finish a request from shutting everyone else out.

uvicorn waits for a request's head without end, and answers 503 once it has enough connections.
Here a connection that gets no answer in time is closed, and when all places are taken a newcomer
gets the oldest place of the client that holds the most.
"""

import asyncio
from collections import Counter
from typing import Any, NamedTuple

from uvicorn.protocols.http.h11_impl import H11Protocol

from dnsbl_server.targets import Network
from dnsbl_server.web.limits import visitor

MAX_CONNECTIONS = 512
PATIENCE_SECONDS = 60  # from connecting, or from one answer, to the end of the next


class _Place(NamedTuple):
    client: Network
    deadline: asyncio.TimerHandle


class _Places:
    def __init__(self) -> None:
        self._taken: dict[asyncio.Transport, _Place] = {}  # the longest unanswered first
        self._held = Counter[Network]()

    def take(self, transport: asyncio.Transport) -> None:
        """Starts a connection's time, or starts it again."""
        self.leave(transport)
        if len(self._taken) >= MAX_CONNECTIONS:
            greediest = max(self._held, key=self._held.__getitem__)
            self._close(next(t for t, place in self._taken.items() if place.client == greediest))
        host, *_ = transport.get_extra_info("peername") or ("0.0.0.0",)
        client = visitor(host, "", ())
        deadline = asyncio.get_running_loop().call_later(PATIENCE_SECONDS, self._close, transport)
        self._taken[transport] = _Place(client, deadline)
        self._held[client] += 1

    def leave(self, transport: asyncio.Transport) -> None:
        if place := self._taken.pop(transport, None):
            place.deadline.cancel()
            self._held[place.client] -= 1
            if not self._held[place.client]:
                del self._held[place.client]

    def _close(self, transport: asyncio.Transport) -> None:
        self.leave(transport)
        transport.abort()


def guarded_protocol() -> type[H11Protocol]:
    """The protocol for one server, whose connections share the places."""
    places = _Places()

    class Guarded(H11Protocol):
        def connection_made(self, transport: Any) -> None:
            super().connection_made(transport)
            places.take(transport)

        def on_response_complete(self) -> None:
            if not self.transport.is_closing():
                places.take(self.transport)
            super().on_response_complete()

        def connection_lost(self, exc: Exception | None) -> None:
            places.leave(self.transport)
            super().connection_lost(exc)

    return Guarded
