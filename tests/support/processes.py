"""Starts and ends the real processes that tests talk to."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import suppress

# Below the kernel's range for outgoing connections, and a stretch of its own for each process.
_PORTS = itertools.cycle(range(10000 + os.getpid() % 220 * 100, 10100 + os.getpid() % 220 * 100))


def free_port():
    """A loopback port that is free for both UDP and TCP."""
    for port in itertools.islice(_PORTS, 100):
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise AssertionError("no free port")


def wait_until(condition, what="the condition", timeout=30):
    """Polls until the condition gives something true, and returns that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def program(name):
    """The path of a peer's executable. A missing peer fails the test."""
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    assert path, f"{name} is not installed; .ci/run installs the peers"
    return path


def children_of(pid):
    listing = subprocess.run(["ps", "-A", "-o", "pid=,ppid="], capture_output=True, text=True)
    pairs = (map(int, line.split()) for line in listing.stdout.splitlines())
    return [child for child, parent in pairs if parent == pid]


class Process:
    """A process in a group of its own, with its output in a file."""

    def __init__(self, command, log_path, **options):
        self.log_path = log_path
        options.setdefault("stdin", subprocess.DEVNULL)
        with open(log_path, "wb") as log:
            self.popen = subprocess.Popen(
                [str(word) for word in command],
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                **options,
            )
        self.pid = self.popen.pid

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for_log(self, text, count=1, timeout=30):
        def seen():
            ended = self.popen.poll() is not None
            found = self.log.count(text) >= count
            assert found or not ended, f"ended without logging {text!r}:\n{self.log}"
            return found

        wait_until(seen, f"{text!r} in {self.log_path}", timeout)

    def signal(self, number):
        self.popen.send_signal(number)

    def stop(self):
        """Asks it to end, and returns its exit status."""
        self.popen.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.popen.wait(10)
        return self.kill()

    def kill(self):
        """kill -9, for it and its children."""
        if not getattr(self, "_killed", False):
            self._killed = True
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
        return self.popen.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
