"""Runs rbldnsd, or dnsbl-rbldnsd, from the same command line."""

import os
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.processes import Process, free_port

DROP_IN = Path(sys.executable).with_name("dnsbl-rbldnsd")
USER = ["-u", "nobody"] if os.geteuid() == 0 else []


@contextmanager
def open_directory():
    """One that the server can still use after it has dropped root, unlike pytest's."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o777)
        yield Path(name)


@contextmanager
def running(executable, directory, *arguments):
    """A server in the foreground that has loaded its files. Its port is `.port`."""
    port = free_port()
    place = [] if "-r" in arguments else ["-w", directory]
    command = [executable, "-n", *USER, *place, "-b", f"127.0.0.1/{port}", *arguments]
    with Process(command, directory / f"{port}.out") as server:
        server.port = port
        server.wait_for_log("ready on" if executable == DROP_IN else " started")
        yield server
    assert "Traceback" not in server.log, server.log
