"""What the supervisor tells a long-running child, and the event loop in which the child runs."""

import asyncio
import mmap
import os
import signal
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle, send_handle
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.index.compiled import from_image
from dnsbl_server.index.plan import Plan, ServerMode
from dnsbl_server.nameserver.counters import Counters
from dnsbl_server.service.heartbeat import Heartbeat

try:
    from uvloop import new_event_loop
except ImportError:
    from asyncio import new_event_loop  # type: ignore[assignment]


NewLoop = Callable[[], asyncio.AbstractEventLoop]


class Notices:
    """What the supervisor knows to be wrong with its children, in memory that they all share."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, mmap.PAGESIZE)

    def write(self, problems: list[str]) -> None:
        text = "\n".join(problems).encode()[: mmap.PAGESIZE - 1] + b"\0"
        self._memory[: len(text)] = text

    def read(self) -> list[str]:
        return self._memory[:].partition(b"\0")[0].decode(errors="replace").splitlines()


class ConfigUpdate(NamedTuple):
    number: int
    config: Config
    mode: ServerMode
    counter_rows: dict[str, int]
    list_errors: dict[str, str]  # why the newest version of a list is not in service


def send_update(
    pipe: Connection, pid: int, update: ConfigUpdate, images: Mapping[str, int]
) -> None:
    """`images` are the descriptors of the compiled lists, by name."""
    pipe.send((update, list(images)))
    for descriptor in images.values():
        send_handle(pipe, descriptor, pid)


class Context:
    """`plan` and `list_errors` are always the newest."""

    def __init__(self, pipe: Connection, counters: Counters, notices: Notices) -> None:
        self.counters, self.notices = counters, notices
        self.on_plan: list[Callable[[Plan], None]] = []
        self._pipe, self._ready = pipe, False
        self.receive()

    def ready(self) -> None:
        self._ready = True
        with suppress(OSError):
            self._pipe.send(self._number)

    def receive(self) -> None:
        update: ConfigUpdate
        update, names = self._pipe.recv()
        files = {}
        for name in names:
            descriptor = recv_handle(self._pipe)
            files[name] = from_image(map_image(descriptor), verify=False)
            os.close(descriptor)
        self.plan = Plan(update.config, files, update.mode)
        self.list_errors, self._number = update.list_errors, update.number
        self.counters.rows.update(update.counter_rows)
        for listener in self.on_plan:
            listener(self.plan)
        if self._ready:
            self.ready()


Main = Callable[[Context], Coroutine[None, None, None]]


def map_image(descriptor: int) -> memoryview:
    flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
    return memoryview(mmap.mmap(descriptor, 0, flags, mmap.PROT_READ))


def run(
    main: Main,
    new_loop: NewLoop | None,
    counters: Counters,
    notices: Notices,
    heartbeat: Heartbeat,
    pipe: Connection,
) -> None:
    """Runs `main` until SIGTERM, or until the supervisor is gone."""

    async def supervised() -> None:
        loop, context = asyncio.get_running_loop(), Context(pipe, counters, notices)
        heartbeat.beat()
        task = loop.create_task(main(context))

        def stop() -> None:
            loop.remove_reader(pipe.fileno())
            if not task.cancelling():
                task.cancel()

        def on_update() -> None:
            try:
                if pipe.poll():
                    context.receive()
            except (EOFError, OSError):
                stop()

        loop.add_reader(pipe.fileno(), on_update)
        os.set_blocking(pipe.fileno(), True)  # uvloop undoes it, but an update comes in pieces
        loop.add_signal_handler(signal.SIGTERM, stop)
        with suppress(asyncio.CancelledError):
            await task

    with suppress(EOFError), asyncio.Runner(loop_factory=new_loop or new_event_loop) as runner:
        runner.run(supervised())
