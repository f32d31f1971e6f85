"""Starts the server in rbldnsd's order: bind, fork, pid file, chroot, drop root, load."""

import logging
import os
import signal
import socket
import sys
from collections import deque
from dataclasses import replace
from pathlib import Path

from dnsbl_server.config import Config
from dnsbl_server.dropin.activation import Manager, adopt, inherited_sockets, listening
from dnsbl_server.dropin.confine import confine, find_account
from dnsbl_server.dropin.daemon import Daemon, parse_facility
from dnsbl_server.dropin.options import Options
from dnsbl_server.dropin.settings import check_interval
from dnsbl_server.dropin.statistics import Statistics
from dnsbl_server.errors import DnsblError, UsageError
from dnsbl_server.index.plan import ServerMode
from dnsbl_server.logs import log_to_stderr
from dnsbl_server.service.sockets import bind_all
from dnsbl_server.service.supervisor import Supervisor

log = logging.getLogger(__name__)


def serve(options: Options, config: Config, mode: ServerMode, bound: list[socket.socket]) -> None:
    """`bound` are the sockets of -b, if they could be bound early."""
    interval, facility = check_interval(options), parse_facility(options.value("F") or "daemon")
    account = find_account(options.value("u"))
    if sockets := inherited_sockets():
        config = replace(config, server=replace(config.server, listen=listening(sockets)))
    elif options.has("b"):
        sockets = adopt(bound) if bound else bind_all(config.server)
    else:
        raise UsageError("-b ADDRESS[/PORT] is required")
    manager = Manager(address) if (address := os.environ.pop("NOTIFY_SOCKET", "")) else None
    asked: deque[int] = deque()
    for number in (signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, lambda received, _: asked.append(received))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the supervisor takes it
    log_to_stderr()
    daemon = None
    if not (options.has("n") or manager):
        daemon = Daemon(facility, keep_stdout=config.server.query_log == Path("/dev/stdout"))
    try:
        if pid_file := options.value("p"):
            _write_pid(Path(pid_file))
        confine(options.value("r"), options.value("w"), account)
        supervisor = Supervisor(config, sockets, lambda: config, mode, interval)
        statistics = Statistics(supervisor.counters, options.value("s"), interval)

        def tick() -> None:
            if (waiting := daemon or manager) and (supervisor.is_ready or options.has("q")):
                waiting.ready()
            statistics.tick()
            while asked:
                statistics.log()
                if asked.popleft() == signal.SIGUSR2:
                    statistics.reset()

        supervisor.on_tick.append(tick)
        supervisor.run()
    except DnsblError as error:
        if not daemon:
            raise
        log.error("%s", error)
        sys.exit(error.exit_status)
    statistics.log()
    statistics.reset()


def _write_pid(path: Path) -> None:
    try:
        path.write_text(f"{os.getpid()}\n")
    except OSError as error:
        raise DnsblError(f"{path}: cannot write the pid file: {error.strerror}") from None
