"""Runs the pages under uvicorn."""

import asyncio
import logging
import os
import signal
import socket
from contextlib import AbstractContextManager, nullcontext

import uvicorn

from dnsbl_server import systemd
from dnsbl_server.config import Config, load_config
from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.store import open_store
from dnsbl_server.web.backend import Backend
from dnsbl_server.web.connections import MAX_CONNECTIONS, guarded_protocol
from dnsbl_server.web.pages import Pages

log = logging.getLogger(__name__)

_BACKLOG = 256  # so many are accepted at once, and each takes a file before it has a place
STOP_SECONDS = 5


class _Server(uvicorn.Server):
    def capture_signals(self) -> AbstractContextManager[None]:  # type: ignore[override]
        """uvicorn would end by the signal that stopped it, and not with status 0."""
        return nullcontext()


async def serve(config: Config) -> None:
    """Runs until SIGTERM or SIGINT."""
    pages = Pages(Backend(config))
    async with open_store(config.database):
        pass
    server = _Server(
        uvicorn.Config(
            pages.app,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",  # its warnings are about what visitors send
            access_log=False,
            proxy_headers=False,
            server_header=False,
            http=guarded_protocol(),
            backlog=_BACKLOG,
            limit_concurrency=2 * MAX_CONNECTIONS,  # work goes on for clients that have left
            timeout_graceful_shutdown=STOP_SECONDS,
        )
    )

    def stop() -> None:
        systemd.notify("STOPPING=1")
        server.should_exit = True

    def reload() -> None:
        try:
            pages.backend = Backend(load_config(config.path))
        except DnsblError as error:
            log.error("not reloaded: %s", error)
            return
        if pages.backend.config.web.listen != config.web.listen:
            log.warning("a change to listen needs a restart")
        log.info("reloaded")

    loop = asyncio.get_running_loop()
    for number, handler in ((signal.SIGTERM, stop), (signal.SIGINT, stop), (signal.SIGHUP, reload)):
        loop.add_signal_handler(number, handler)
    with _listen(config.web.listen) as listener:
        log.info("ready on http://%s/", config.web.listen)
        systemd.notify("READY=1")
        await server.serve([listener])


def _listen(endpoint: Endpoint) -> socket.socket:
    family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
    try:
        sock = socket.create_server(endpoint, family=family, dualstack_ipv6=endpoint.host == "::")
    except OSError as error:
        raise DnsblError(f"cannot listen on {endpoint}: {os.strerror(error.errno or 0)}") from None
    # Connections inherit it. Without it a reply's body waits for its head to be acknowledged.
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock
