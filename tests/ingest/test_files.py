"""Rotation, as the file source sees it."""

import asyncio
import gzip
import os
import shutil
import time

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dnsbl_server.ingest import files
from dnsbl_server.ingest.files import FileSource
from dnsbl_server.ingest.source import BATCH_BYTES


class Log:
    def __init__(self, directory):
        self.path, self.position, self.source = directory / "mail.log", None, None
        self.clock = time.time_ns()

    def append(self, data, suffix=""):
        with open(f"{self.path}{suffix}", "ab") as file:
            file.write(data)
        self.touch(suffix)

    def touch(self, suffix=""):
        """A file system's clock is too coarse to order what a test does."""
        self.clock = max(self.clock, time.time_ns()) + 10**7
        os.utime(f"{self.path}{suffix}", ns=(self.clock, self.clock))

    def rotate(self, how):
        for number in range(30, 0, -1):
            for end in ("", ".gz"):
                if os.path.exists(old := f"{self.path}.{number}{end}"):
                    os.rename(old, f"{self.path}.{number + 1}{end}")
        first = self.path.with_name("mail.log.1")
        if how.startswith("copy"):
            shutil.copy(self.path, first)
            self.touch(".1")
            os.truncate(self.path, 0)
        else:
            self.path.rename(first)
        if how.endswith("gzip"):
            self.append(gzip.compress(first.read_bytes()), ".1.gz")
            first.unlink()
        self.append(b"")

    def start(self, from_start=False):
        self.source = FileSource(str(self.path))
        self.position = asyncio.run(self.source.open(self.position, from_start=from_start)).position

    def stop(self):
        asyncio.run(self.source.drain())
        self.source = None

    def read(self):
        async def run():
            data, quiet = b"", 0
            while quiet < 2:
                chunks, position = await self.source.read()
                quiet = quiet + 1 if position == self.position else 0
                data, self.position = data + b"".join(lines for _, lines in chunks), position
            return data

        return asyncio.run(run())


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(files, "POLL_SECONDS", 0)


@pytest.fixture
def log(tmp_path):
    log = Log(tmp_path)
    yield log
    log.stop()


@pytest.mark.parametrize(("from_start", "expected"), [(False, b"half\n"), (True, b"old\nhalf\n")])
def test_starts_at_the_end_and_waits_for_a_line_to_be_finished(log, from_start, expected):
    log.append(b"older\n", ".1")
    log.append(b"old\nha")
    log.start(from_start)
    first = log.read()
    log.append(b"lf\nnext")
    assert first + log.read() == expected


def test_a_file_that_is_not_there_yet_is_read_from_its_top(log):
    log.start()
    assert (log.read(), log.source.problem) == (b"", "No such file or directory")
    log.append(b"one\n")
    assert (log.read(), log.source.problem) == (b"one\n", "")


def test_a_writer_may_go_on_with_the_renamed_file(log, monkeypatch):
    log.append(b"zero\n")
    log.start()
    log.rotate("rename")
    log.append(b"new\n")
    assert log.read() == b"new\n"
    log.append(b"late\n", ".1")
    assert log.read() == b"late\n"
    monkeypatch.setattr(files, "LINGER_SECONDS", 0)
    log.read()
    log.append(gzip.compress(b"zero\nlate\n"), ".2.gz")
    log.rotate("rename")
    assert log.read() == b""


def test_a_file_replaced_by_a_longer_copy_goes_on_where_it_was(log):
    log.append(b"one\n")
    log.start()
    log.append(b"one\ntwo\n", "~")
    os.replace(f"{log.path}~", log.path)
    assert log.read() == b"two\n"


def test_an_enormous_line_is_skipped_and_a_hole_is_not(log):
    log.start()
    log.append(b"x" * (2 * BATCH_BYTES + 5) + b"\none\n" + bytes(BATCH_BYTES + 9) + b"two\n")
    assert log.read().replace(b"\0", b"") == b"one\ntwo\n"


STEPS = ["write", "write", "write", "read", "stop", "rename", "rename gzip", "copy", "copy gzip"]


@settings(max_examples=120, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from(STEPS), max_size=14), st.sampled_from([0, 700]))
def test_every_line_is_read_once_whatever_happens(tmp_path_factory, steps, padding):
    log, written, read = Log(tmp_path_factory.mktemp("log")), [], b""
    log.append(b"")
    log.start()
    for step in [*steps, "write", "read"]:
        if step == "write":
            written.append(b"line %d%s" % (len(written), b"." * padding))
            log.append(written[-1] + b"\n")
        elif step == "read":
            if not log.source:
                log.start()
            read += log.read()
        elif step != "stop":
            log.rotate(step)
        elif log.source:
            log.stop()
    log.stop()
    assert read.splitlines() == written
