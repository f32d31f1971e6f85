"""The parent process. It answers nothing itself, and has no threads, so that it can fork safely."""

import logging
import os
import select
import signal
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from multiprocessing.connection import Connection

from dnsbl_server import systemd
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.filewatch import TICK_SECONDS, seconds_to_tick
from dnsbl_server.index.plan import ServerMode
from dnsbl_server.nameserver.counters import Counters
from dnsbl_server.service import context
from dnsbl_server.service.claim import Claim
from dnsbl_server.service.forking import Child, Closable
from dnsbl_server.service.heartbeat import Heartbeat
from dnsbl_server.service.lists import ListSlots
from dnsbl_server.service.roles import Role, roles_for
from dnsbl_server.service.sockets import Sockets

log = logging.getLogger(__name__)

HURRIED_SECONDS = 0.2  # between looks while a child is to be started or is ending
RESTART_PAUSE_SECONDS = 1
STOP_SECONDS = 5
_SEND_TIMEOUT = struct.pack("@ll", 5, 0)  # a struct timeval


@dataclass
class _Process:
    """A role, and the child that has it just now."""

    role: Role
    child: Child | None = None
    started: float = float("-inf")
    sent: int = -1
    acknowledged: int = -1
    leaving: float | None = None  # when it was asked to end
    heartbeat: Heartbeat = field(default_factory=Heartbeat)


def _readable(descriptors: list[int], seconds: float) -> set[int]:
    """Those with data, or at their end. A selector costs more, at every idle tick."""
    poll = select.poll()
    for descriptor in descriptors:
        poll.register(descriptor, select.POLLIN)
    return {descriptor for descriptor, _ in poll.poll(max(0, 1000 * seconds))}


class Supervisor:
    def __init__(
        self,
        config: Config,
        sockets: Sockets,
        reread: Callable[[], Config],
        mode: ServerMode,
        check_interval: float | None = None,
    ) -> None:
        """List files are watched, or looked at every `check_interval` seconds (0: on SIGHUP)."""
        self.config, self.counters = config, Counters(len(sockets.udp))
        self.is_ready = False
        self.on_tick: list[Callable[[], None]] = []
        self._sockets, self._reread, self._mode = sockets, reread, mode
        self._lists = ListSlots(mode, check_interval)
        self._relay = socket.socketpair(type=socket.SOCK_DGRAM)
        self._wakeup = socket.socketpair()
        self._processes: dict[str, _Process] = {}
        self._wanted: dict[str, Role] = {}
        self._candidate: Config | None = None
        self._generation = 0
        self._announcement: tuple[int, str] | None = None  # once each worker has that update
        self._signals: set[int] = set()
        self._dying: dict[Connection, Child] = {}  # killed, and perhaps stuck in the kernel
        self._claim, self._notices, self._watchdog = Claim(), context.Notices(), systemd.Watchdog()
        self._next_tick = 0.0

    def run(self) -> None:
        """Returns after SIGTERM or SIGINT. Raises DnsblError if the server cannot start."""
        for sock in (*self._relay, *self._wakeup):
            sock.setblocking(False)
        signal.set_wakeup_fd(self._wakeup[1].fileno(), warn_on_full_buffer=False)
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda received, _: self._signals.add(received))
        self._propose(self.config)
        try:
            while not self._signals & {signal.SIGINT, signal.SIGTERM}:
                if signal.SIGHUP in self._signals and self.is_ready and not self._candidate:
                    self._signals.remove(signal.SIGHUP)
                    self._reload()
                if time.monotonic() >= self._next_tick:
                    self._tick()
                self._lists.tend(self._resources)
                if self._candidate and not self._lists.awaited:
                    self._decide(self._candidate)
                self._tend_processes()
                for hook in self.on_tick:
                    hook()
                self._watchdog.feed()
                self._wait()
        finally:
            self._stop()

    def _reload(self) -> None:
        try:
            config = self._reread()
        except DnsblError as error:
            log.error("not reloaded: %s", error)
            return
        old, new = self.config.server, config.server
        server = replace(
            new, listen=old.listen, workers=old.workers, metrics=old.metrics, xdp=old.xdp
        )
        if server != new or config.database != self.config.database:
            log.warning("a change to listen, workers, xdp, metrics or database needs a restart")
        self._propose(replace(config, server=server, database=self.config.database))

    def _propose(self, config: Config) -> None:
        """The configuration takes effect once its lists have loaded."""
        self._candidate = config
        self._lists.propose(config)

    def _decide(self, config: Config) -> None:
        self._candidate = None
        try:
            self._lists.check_proposal(starting=not self.is_ready)
            wanted = roles_for(config, self._sockets, self._relay)
            if any(role.keeps_serials for role in wanted.values()):
                self._claim.take(config)
            else:
                self._claim.close()
        except DnsblError as error:
            if not self.is_ready:
                raise
            log.error("not reloaded: %s", error)
            self._lists.settle(accepted=False)
            return
        self._lists.settle(accepted=True)
        self._wanted = wanted
        for process in self._processes.values():
            if process.role.restarts_on_reload and config != self.config:
                self._dismiss(process)
        self.config = config
        self.counters.add_rows(config)
        self._generation += 1
        where = ", ".join(map(str, config.server.listen))
        self._announcement = self._generation, "reloaded" if self.is_ready else f"ready on {where}"

    def _tick(self) -> None:
        # A little after the children's beats, and never two looks between two of those.
        pause = seconds_to_tick() + 0.05
        self._next_tick = time.monotonic() + pause + (TICK_SECONDS if pause < 1 else 0)
        self._lists.tick()
        for name, process in self._processes.items():
            if process.child and process.leaving is None:
                # With an update to digest, or at its start, a worker may have long work to do.
                is_current = process.acknowledged == process.sent >= 0
                is_serving = process.role.answers_queries and is_current
                if fault := process.heartbeat.look(process.child.pid, is_serving=is_serving):
                    log.error("%s %s; starting another", name, fault)
                    process.child.signal(signal.SIGKILL)
                    self._dying[process.child.pipe], process.child = process.child, None

    def _problems(self) -> list[str]:
        """For /healthz, which finds out about the workers by asking them."""
        return [
            f"the {name} process {'does not respond' if process.child else 'is not running'}"
            for name, process in self._processes.items()
            if name in self._wanted and not process.role.answers_queries
            if (process.heartbeat.missed > 1 if process.child else process.leaving is None)
        ]

    def _tend_processes(self) -> None:
        now = time.monotonic()
        for name, role in self._wanted.items():
            if name not in self._processes:
                self._processes[name] = _Process(role)
            self._processes[name].role = role
        for name, process in self._processes.items():
            if name not in self._wanted:
                self._dismiss(process)
            elif not process.child and now - process.started >= RESTART_PAUSE_SECONDS:
                process = self._processes[name] = self._start(name, process.role)
            is_overdue = process.leaving is not None and now - process.leaving > STOP_SECONDS
            if process.child and is_overdue:
                process.child.signal(signal.SIGKILL)
            # A child that is busy is not told more until it has caught up, or we could block.
            is_behind = process.acknowledged == process.sent != self._generation
            if process.child and process.leaving is None and is_behind:
                self._send_update(process, process.child)
        self._notices.write(self._problems())
        workers = [process for process in self._processes.values() if process.role.answers_queries]
        if self._announcement and all(p.acknowledged >= self._announcement[0] for p in workers):
            log.info("%s", self._announcement[1])
            systemd.notify("READY=1")
            self._announcement, self.is_ready = None, True

    def _start(self, name: str, role: Role) -> _Process:
        unneeded = [one for one in self._resources() if one not in role.sockets]
        process = _Process(role, started=time.monotonic())
        shared = self.counters, self._notices, process.heartbeat
        try:
            process.child = Child(partial(context.run, role.main, role.new_loop, *shared), unneeded)
            # A child that stops while it is sent an update must not stop us.
            with socket.socket(fileno=os.dup(process.child.pipe.fileno())) as sock:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, _SEND_TIMEOUT)
        except OSError as error:
            log.error("cannot start %s: %s", name, error.strerror)
        return process

    def _send_update(self, process: _Process, child: Child) -> None:
        slots = self._lists.serving
        errors = {name: slot.error for name, slot in slots.items() if slot.error}
        images = {name: slot.image.fileno() for name, slot in slots.items() if slot.image}
        process.sent = self._generation
        update = context.ConfigUpdate(
            self._generation, self.config, self._mode, self.counters.rows, errors
        )
        try:
            context.send_update(child.pipe, child.pid, update, images)
        except OSError:
            child.signal(signal.SIGKILL)  # it is dead, or has half an update

    def _dismiss(self, process: _Process) -> None:
        if process.child and process.leaving is None:
            process.leaving = time.monotonic()
            process.child.signal(signal.SIGTERM)

    def _wait(self) -> None:
        slots = self._lists.jobs()
        names = {
            process.child.pipe: name for name, process in self._processes.items() if process.child
        }
        watched = self._lists.watched()
        pipes, wakeup = [*slots, *names, *self._dying], self._wakeup[0].fileno()
        descriptors = [*(pipe.fileno() for pipe in pipes), *watched, wakeup]
        ready = _readable(descriptors, self._seconds_to_sleep())
        readable = {pipe for pipe in pipes if pipe.fileno() in ready}
        if watched and watched[0] in ready:
            self._lists.hear()
        for pipe in self._dying.keys() & readable:
            try:
                pipe.recv()
            except (EOFError, OSError):
                self._dying.pop(pipe).reap()
        if wakeup in ready:
            self._wakeup[0].recv(4096)
        for pipe in slots.keys() & readable:
            self._generation += self._lists.take(slots[pipe])
        for pipe in names.keys() & readable:
            self._hear(names[pipe], self._processes[names[pipe]])

    def _seconds_to_sleep(self) -> float:
        is_hurried = signal.SIGHUP in self._signals or any(
            process.leaving is not None if process.child else name in self._wanted
            for name, process in self._processes.items()
        )
        return min(
            HURRIED_SECONDS if is_hurried else self._next_tick - time.monotonic(),
            self._lists.seconds_to_look(),
            self._watchdog.interval,
        )

    def _hear(self, name: str, process: _Process) -> None:
        assert process.child
        try:
            process.acknowledged = process.child.pipe.recv()
        except (EOFError, OSError):
            ending, process.child = process.child.reap(), None
            if process.leaving is not None:
                process.started = float("-inf")
            elif not self._signals & {signal.SIGINT, signal.SIGTERM}:
                log.error("%s ended (%s); starting another", name, ending)

    def _resources(self) -> list[Closable]:
        """All that a new child inherits and must close unless it is its own."""
        return [
            *self._sockets.all(),
            *self._relay,
            *self._wakeup,
            *(process.child.pipe for process in self._processes.values() if process.child),
            *self._dying,
            *self._lists.resources(),
            self._claim,
        ]

    def _stop(self) -> None:
        systemd.notify("STOPPING=1")
        self._lists.close()
        for process in self._processes.values():
            self._dismiss(process)
        deadline = time.monotonic() + STOP_SECONDS
        for child in [process.child for process in self._processes.values() if process.child]:
            with suppress(EOFError, OSError):
                while child.pipe.poll(max(0, deadline - time.monotonic())):
                    child.pipe.recv()
            child.reap()
