"""The parent process. It answers nothing itself, and has no threads, so that it can fork safely."""

import logging
import signal
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing.connection import wait

from dnsbl_server import systemd
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.plan import Manner
from dnsbl_server.nameserver.counters import Counters
from dnsbl_server.service import context
from dnsbl_server.service.forking import Child, Closable
from dnsbl_server.service.list_slot import ListSlot
from dnsbl_server.service.roles import Role, roles_for
from dnsbl_server.service.sockets import Sockets

log = logging.getLogger(__name__)

TICK_SECONDS = 0.2
RESTART_PAUSE_SECONDS = 1
STOP_SECONDS = 5
MAX_COMPILERS = 4


@dataclass
class _Post:
    """A role, and the process that has it just now."""

    role: Role
    child: Child | None = None
    started: float = float("-inf")
    briefed: int = -1
    acknowledged: int = -1
    leaving: float | None = None  # when it was asked to end


class Supervisor:
    def __init__(
        self,
        config: Config,
        sockets: Sockets,
        reread: Callable[[], Config],
        manner: Manner,
        check_interval: float = TICK_SECONDS,
    ) -> None:
        """List files are looked at every `check_interval` seconds; if that is 0, only on SIGHUP."""
        self.config, self.counters = config, Counters(len(sockets.udp))
        self.is_ready = False
        self.on_tick: list[Callable[[], None]] = []
        self._sockets, self._reread, self._manner = sockets, reread, manner
        self._check_interval, self._checked = check_interval, time.monotonic()
        self._relay = socket.socketpair(type=socket.SOCK_DGRAM)
        self._wakeup = socket.socketpair()
        self._posts: dict[str, _Post] = {}
        self._wanted: dict[str, Role] = {}
        self._slots: dict[str, ListSlot] = {}
        self._candidate: tuple[Config, dict[str, ListSlot]] | None = None
        self._briefing = 0
        self._announcement: str | None = None  # logged once every worker has the newest briefing
        self._signals: set[int] = set()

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
                self._tend_lists()
                self._tend_posts()
                for hook in self.on_tick:
                    hook()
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
        server = replace(new, listen=old.listen, workers=old.workers, metrics=old.metrics)
        if server != new or config.database != self.config.database:
            log.warning("a change to listen, workers, metrics or database needs a restart")
        self._propose(replace(config, server=server, database=self.config.database))

    def _propose(self, config: Config) -> None:
        """The configuration takes effect once its lists have loaded."""
        cache = None if self._manner.standalone else config.cache
        used = {name for zone in config.zones.values() for name in zone.lists}
        slots = {}
        for name, settings in config.lists.items():
            if name in used or name in self._manner.global_acls:
                slot = self._slots.get(name)
                slots[name] = (
                    slot if slot and slot.settings == settings else ListSlot(name, settings, cache)
                )
                slots[name].look(time.time())
                slots[name].is_due |= slots[name].is_changing or slots[name].error is not None
        self._candidate = config, slots

    def _decide(self, config: Config, slots: dict[str, ListSlot]) -> None:
        self._candidate = None
        try:
            for slot in slots.values():
                is_new = slot not in self._slots.values()
                if is_new and not slot.image and not slot.settings.may_start_empty:
                    raise DnsblError(f"list {slot.name}: {slot.error}")
            self._wanted = roles_for(config, self._sockets, self._relay)
        except DnsblError as error:
            if not self.is_ready:
                raise
            log.error("not reloaded: %s", error)
            dropped, slots = slots, self._slots
        else:
            for post in self._posts.values():
                if post.role.restarts_on_reload and config != self.config:
                    self._dismiss(post)
            dropped, self._slots, self.config = self._slots, slots, config
            self.counters.add_zones(config.zones)
            self._briefing += 1
            where = ", ".join(map(str, config.server.listen))
            self._announcement = "reloaded" if self.is_ready else f"ready on {where}"
        for slot in set(dropped.values()) - set(slots.values()):
            slot.close()

    def _all_slots(self) -> list[ListSlot]:
        proposed = self._candidate[1].values() if self._candidate else ()
        return list(dict.fromkeys([*self._slots.values(), *proposed]))

    def _tend_lists(self) -> None:
        slots, now = self._all_slots(), time.monotonic()
        if now - self._checked >= TICK_SECONDS:
            periodic = 0 < self._check_interval <= now - self._checked
            for slot in slots:
                if periodic or slot.is_changing:
                    slot.look(time.time())
                    self._checked = now
        for slot in slots:
            if slot.is_due and not slot.job and sum(bool(s.job) for s in slots) < MAX_COMPILERS:
                slot.start(time.time(), self._resources())
        if self._candidate and not any(s.job or s.is_due for s in self._candidate[1].values()):
            self._decide(*self._candidate)

    def _take_list(self, slot: ListSlot) -> None:
        before = slot.image, slot.error
        slot.finish()
        is_news = slot.error != before[1] or self._candidate
        if slot.error and is_news and (slot.image or slot.settings.may_start_empty):
            outcome = "the last good list stays" if slot.image else "its zones give SERVFAIL"
            log.error("list %s: %s; %s", slot.name, slot.error, outcome)
        if slot in self._slots.values() and before != (slot.image, slot.error):
            self._briefing += 1

    def _tend_posts(self) -> None:
        now = time.monotonic()
        for name, role in self._wanted.items():
            self._posts.setdefault(name, _Post(role)).role = role
        for name, post in self._posts.items():
            if name not in self._wanted:
                self._dismiss(post)
            elif not post.child and now - post.started >= RESTART_PAUSE_SECONDS:
                unneeded = [one for one in self._resources() if one not in post.role.sockets]
                main = partial(context.run, post.role.main, counters=self.counters)
                post = self._posts[name] = _Post(post.role, Child(main, unneeded), now)
            if post.child and post.leaving is not None and now - post.leaving > STOP_SECONDS:
                post.child.signal(signal.SIGKILL)
            # A child that is busy is not told more until it has caught up, or we could block.
            is_behind = post.acknowledged == post.briefed != self._briefing
            if post.child and post.leaving is None and is_behind:
                self._brief(post, post.child)
        workers = [post for post in self._posts.values() if post.role.answers_queries]
        if self._announcement and all(post.acknowledged == self._briefing for post in workers):
            log.info("%s", self._announcement)
            systemd.notify("READY=1")
            self._announcement, self.is_ready = None, True

    def _brief(self, post: _Post, child: Child) -> None:
        errors = {name: slot.error for name, slot in self._slots.items() if slot.error}
        images = {name: slot.image.fileno() for name, slot in self._slots.items() if slot.image}
        post.briefed = self._briefing
        briefing = context.Briefing(
            self._briefing, self.config, self._manner, self.counters.rows, errors
        )
        with suppress(OSError):  # it has died, which its pipe is about to show
            context.brief(child.pipe, child.pid, briefing, images)

    def _dismiss(self, post: _Post) -> None:
        if post.child and post.leaving is None:
            post.leaving = time.monotonic()
            post.child.signal(signal.SIGTERM)

    def _wait(self) -> None:
        slots = {slot.job.pipe: slot for slot in self._all_slots() if slot.job}
        posts = {post.child.pipe: name for name, post in self._posts.items() if post.child}
        readable = wait([*slots, *posts, self._wakeup[0]], TICK_SECONDS)
        if self._wakeup[0] in readable:
            self._wakeup[0].recv(4096)
        for pipe in slots.keys() & readable:
            self._take_list(slots[pipe])
        for pipe in posts.keys() & readable:
            self._hear(posts[pipe], self._posts[posts[pipe]])

    def _hear(self, name: str, post: _Post) -> None:
        assert post.child
        try:
            post.acknowledged = post.child.pipe.recv()
        except (EOFError, OSError):
            ending, post.child = post.child.reap(), None
            if post.leaving is not None:
                post.started = float("-inf")
            elif not self._signals & {signal.SIGINT, signal.SIGTERM}:
                log.error("%s ended (%s); starting another", name, ending)

    def _resources(self) -> list[Closable]:
        """All that a new child inherits and must close unless it is its own."""
        return [
            *self._sockets.all(),
            *self._relay,
            *self._wakeup,
            *(post.child.pipe for post in self._posts.values() if post.child),
            *(resource for slot in self._all_slots() for resource in slot.resources()),
        ]

    def _stop(self) -> None:
        systemd.notify("STOPPING=1")
        for slot in self._all_slots():
            slot.close()
        for post in self._posts.values():
            self._dismiss(post)
        deadline = time.monotonic() + STOP_SECONDS
        for child in [post.child for post in self._posts.values() if post.child]:
            with suppress(EOFError, OSError):
                while child.pipe.poll(max(0, deadline - time.monotonic())):
                    child.pipe.recv()
            child.reap()
