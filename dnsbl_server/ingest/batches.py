"""Parses a whole log into batches, each the size of one transaction."""

import itertools
import marshal
import multiprocessing
import os
import select
import signal
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path

from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.ingest.streams import whole_lines
from dnsbl_server.maillog.parser import Fate, LogParser, Observation, Skipped
from dnsbl_server.targets import Network
from dnsbl_server.tuples import from_columns

# Batches start small, so that recording can begin, and double up to this.
# The largest can keep a delisting waiting for over a second. Twice the size imports a tenth faster.
MOST_OBSERVATIONS = 12_000
MOST_BYTES = 64 * 1024**2
# A pipe that is silent this long has its lines committed, since more may be long in coming.
PIPE_PAUSE_SECONDS = 0.1


@dataclass
class Batch:
    observations: list[Observation] = field(default_factory=list)
    lines: int = 0
    understood: int = 0
    size: int = 0  # the bytes of the file that it took
    skipped: dict[str, Skipped] = field(default_factory=dict)
    fates: list[Fate] = field(default_factory=list)  # of each line, if they were asked for


def add_skipped(total: dict[str, Skipped], more: dict[str, Skipped]) -> None:
    for reason, (count, example) in more.items():
        earlier = total.get(reason, Skipped(0, example))
        total[reason] = Skipped(earlier.count + count, earlier.example)


def batches_of(
    config: Config, path: Path, descriptor: int, *, with_fates: bool = False
) -> Iterator[Batch]:
    parser, batch, wanted, parsed_bytes = LogParser(config), Batch(), MOST_OBSERVATIONS // 4, 0
    # A parser remembers what it has read, so the fates need one of their own.
    explainer = LogParser(config) if with_fates else None

    def read(limit: int) -> bytes:
        try:
            block = os.read(descriptor, limit)
        except OSError as error:
            raise DnsblError(f"{path}: {error.strerror}") from None
        batch.size += len(block)
        return block

    for chunk in whole_lines(path, read):
        parsed = parser.parse(chunk, now := int(time.time()))
        if explainer:
            batch.fates += (fates := explainer.explain(chunk, now))
            batch.observations += [one for fate in fates for one in fate.observations]
        else:
            batch.observations += parsed.observations
        batch.lines += parsed.lines
        batch.understood += parsed.understood
        add_skipped(batch.skipped, parsed.skipped)
        parsed_bytes += len(chunk)
        held = max(len(batch.observations), len(batch.fates))
        is_full = held >= wanted or parsed_bytes >= MOST_BYTES
        if is_full or (held and not select.select([descriptor], [], [], PIPE_PAUSE_SECONDS)[0]):
            yield batch
            batch, wanted, parsed_bytes = Batch(), min(2 * wanted, MOST_OBSERVATIONS), 0
    yield batch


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
    """Sends columns, which need no Python for each row; then an error's text, or none."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parents_end.close()
    problem = ""
    with suppress(BrokenPipeError):
        try:
            for batch in batches:
                clients, *others = list(zip(*batch.observations, strict=True)) or [()]
                # Each client goes once, so that its lines share one object there as they do here.
                numbers: dict[Network, int] = defaultdict(itertools.count().__next__)
                which = list(map(numbers.__getitem__, clients))
                columns = list(zip(*numbers, strict=True)), which, others
                skipped = {reason: tuple(one) for reason, one in batch.skipped.items()}
                counts = batch.lines, batch.understood, batch.size
                sender.send_bytes(marshal.dumps((columns, counts, skipped)))
        except DnsblError as error:
            problem = str(error)
        sender.send_bytes(marshal.dumps(problem))


def _receive(receiver: Connection) -> Iterator[Batch]:
    try:
        while not isinstance(message := marshal.loads(receiver.recv_bytes()), str):
            (clients, which, others), (lines, understood, size), skipped = message
            clients = map(from_columns(Network, clients).__getitem__, which)
            observations = from_columns(Observation, [clients, *others])
            skipped = {reason: Skipped(*one) for reason, one in skipped.items()}
            yield Batch(observations, lines, understood, size, skipped)
    except (EOFError, OSError):
        message = "the process that parses the log ended early; import the log again"
    if message:
        raise DnsblError(message)
