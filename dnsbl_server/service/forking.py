"""Starts a child process by fork, which still works after a chroot and shares loaded code."""

import logging
import os
import signal
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Protocol

from dnsbl_server.errors import DnsblError

log = logging.getLogger(__name__)

SUPERVISOR_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)


class Closable(Protocol):
    def close(self) -> None: ...


class Child:
    """A process and a pipe to it. The pipe ends when either side dies."""

    def __init__(self, main: Callable[[Connection], None], unneeded: Iterable[Closable]) -> None:
        self.pipe, theirs = Pipe()
        sys.stdout.flush()
        # Blocked until the child has its own handlers, so that no early SIGTERM is lost.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, SUPERVISOR_SIGNALS)
        try:
            self.pid = os.fork()
            if not self.pid:
                _run(main, theirs, [self.pipe, *unneeded])
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()

    def signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.kill(self.pid, number)

    def is_stopped(self) -> bool:
        with suppress(AttributeError, ChildProcessError):  # macOS has no waitid
            return bool(os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT))
        return False

    def reap(self) -> str:
        """Waits for it, killing it if it still runs, and says how it ended."""
        self.pipe.close()
        self.signal(signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return f"killed by signal {-code}" if code < 0 else f"exit status {code}"


def _run(main: Callable[[Connection], None], pipe: Connection, unneeded: list[Closable]) -> None:
    status = 1
    try:
        signal.set_wakeup_fd(-1)
        for number in SUPERVISOR_SIGNALS:
            signal.signal(number, signal.SIG_DFL if number == signal.SIGTERM else signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SUPERVISOR_SIGNALS)
        os.environ.pop("NOTIFY_SOCKET", None)
        for resource in unneeded:
            resource.close()
        main(pipe)
        status = 0
    except DnsblError as error:
        log.error("%s", error)
    except BaseException:
        log.exception("unexpected failure")
    finally:
        os._exit(status)
