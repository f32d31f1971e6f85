"""Parses a whole log into batches, each the size of one transaction."""

import marshal
import multiprocessing
import os
import select
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.ingest.streams import whole_lines
from dnsbl_server.maillog.parser import LogParser, Offence
from dnsbl_server.targets import Network

# Batches start small, so that recording can begin, and double up to this.
MOST_OFFENCES = 12_000
MOST_BYTES = 64 * 1024**2
# A pipe that is silent this long has its offences committed, since more may be long in coming.
PIPE_PAUSE_SECONDS = 0.1


class Batch(NamedTuple):
    offences: list[Offence]
    lines: int
    understood: int
    size: int  # the bytes of the file that it took


def batches_of(config: Config, path: Path, descriptor: int) -> Iterator[Batch]:
    parser, offences, wanted = LogParser(config), list[Offence](), MOST_OFFENCES // 4
    lines = understood = size = parsed = 0

    def read(limit: int) -> bytes:
        nonlocal size
        try:
            block = os.read(descriptor, limit)
        except OSError as error:
            raise DnsblError(f"{path}: {error.strerror}") from None
        size += len(block)
        return block

    for chunk in whole_lines(path, read):
        findings = parser.parse(chunk, int(time.time()))
        offences += findings.offences
        lines, understood = lines + findings.lines, understood + findings.understood
        parsed += len(chunk)
        is_full = len(offences) >= wanted or parsed >= MOST_BYTES
        if is_full or (offences and not select.select([descriptor], [], [], PIPE_PAUSE_SECONDS)[0]):
            yield Batch(offences, lines, understood, size)
            offences, wanted = [], min(2 * wanted, MOST_OFFENCES)
            lines = understood = size = parsed = 0
    yield Batch(offences, lines, understood, size)


@contextmanager
def parsed_ahead(batches: Iterator[Batch]) -> Iterator[Iterator[Batch]]:
    """The same batches, each parsed in a child process while the one before is recorded."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send, args=(batches, sender, receiver), daemon=True)
    child.start()
    sender.close()
    try:
        yield _receive(receiver)
    finally:
        child.kill()
        child.join()
        receiver.close()


def _send(batches: Iterator[Batch], sender: Connection, parents_end: Connection) -> None:
    """Sends plain tuples, which cost a fraction of named ones; then an error's text, or none."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parents_end.close()
    problem = ""
    with suppress(BrokenPipeError):
        try:
            for offences, *counts in batches:
                rows = [(tuple(client), rest) for client, *rest in offences]
                sender.send_bytes(marshal.dumps((rows, counts)))
        except DnsblError as error:
            problem = str(error)
        sender.send_bytes(marshal.dumps(problem))


def _receive(receiver: Connection) -> Iterator[Batch]:
    try:
        while not isinstance(message := marshal.loads(receiver.recv_bytes()), str):
            rows, counts = message
            yield Batch(
                [Offence._make((Network(*client), *rest)) for client, rest in rows], *counts
            )
    except (EOFError, OSError):
        message = "the process that parses the log ended early; import the log again"
    if message:
        raise DnsblError(message)
