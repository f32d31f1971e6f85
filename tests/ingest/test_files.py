"""Rotation, as the file source sees it."""

import asyncio
import gzip
import os
import shutil
import time

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dnsbl_server.ingest import files, rotation
from dnsbl_server.ingest.files import FileSource
from dnsbl_server.ingest.source import BATCH_BYTES
from tests.support.lists import PACKERS


class Log:
    def __init__(self, directory):
        self.path, self.position, self.source = directory / "mail.log", None, None
        self.name, self.old_logs, self.losses = str(self.path), [], []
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
        self.source = FileSource(self.name, self.old_logs)
        _, self.position, losses = asyncio.run(
            self.source.open(self.position, from_start=from_start)
        )
        self.losses += losses

    def stop(self):
        asyncio.run(self.source.drain())
        self.source = None

    def read(self):
        async def run():
            data, quiet = b"", 0
            while quiet < 2:
                chunks, position, losses = await self.source.read()
                self.losses += losses
                quiet = quiet + 1 if position == self.position else 0
                data, self.position = data + b"".join(lines for _, lines in chunks), position
            return data

        return asyncio.run(run())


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
    monkeypatch.setattr(rotation, "LINGER_SECONDS", 0)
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
    assert [loss.reason for loss in log.losses] == ["long"]


STEPS = ["write", "write", "write", "read", "stop", "rename", "rename gzip", "copy", "copy gzip"]


@settings(max_examples=120, suppress_health_check=list(HealthCheck))
@given(
    st.lists(st.sampled_from(STEPS), max_size=14),
    st.sampled_from([0, 700]),
    st.sampled_from([".log", ".log*"]),
)
def test_every_line_is_read_once_whatever_happens(tmp_path_factory, steps, padding, end):
    log, written, read = Log(tmp_path_factory.mktemp("log")), [], b""
    log.name = log.name.replace("mail.log", f"mail{end}")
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
    assert (read.splitlines(), log.losses) == (written, [])


def stopped_after_one_line(log):
    log.append(b"one\n")
    log.start(from_start=True)
    assert log.read() == b"one\n"
    log.stop()
    log.path.unlink()
    log.append(b"four\n")


def put(log, name, data):
    path = log.path.parent / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(data)
    log.clock += 10**9
    os.utime(path, ns=(log.clock, log.clock))


@pytest.mark.parametrize(
    ("older", "newer", "kind"),
    [
        ("mail.log.2.xz", "mail.log.1.xz", "xz"),
        ("mail.log.2.bz2", "mail.log.1.bz2", "bzip2"),
        ("mail.log-20260130.zst", "mail.log-20260131.zst", "zstd"),
        ("mail.2.log.gz", "mail.1.log.gz", "gzip"),
        ("mail-2026-01-30.log.gz", "mail-2026-01-31.log.gz", "gzip"),
        ("old/mail.log.2.gz", "old/mail.log.1.gz", "gzip"),
    ],
)
def test_lines_rotated_while_stopped_are_found(log, older, newer, kind):
    stopped_after_one_line(log)
    put(log, older, PACKERS[kind](b"one\ntwo\n"))
    put(log, newer, PACKERS[kind](b"three\n"))
    put(log, "mail-2.log", b"another host\n")
    put(log, "mx2/mail.log.1", b"a third host\n")
    log.start()
    assert (log.read(), log.losses) == (b"two\nthree\nfour\n", [])


@pytest.mark.parametrize("is_named", [False, True])
def test_a_distant_directory_must_be_named_or_there_is_a_gap(log, tmp_path_factory, is_named):
    stopped_after_one_line(log)
    archive = tmp_path_factory.mktemp("archive")
    put(log, archive / "mail.log.1", b"one\ntwo\n")
    log.old_logs = [archive] * is_named
    log.start()
    assert log.read() == b"two\n" * is_named + b"four\n"
    assert [loss.reason for loss in log.losses] == ["gap"] * (not is_named)


@pytest.mark.parametrize(
    ("name", "data"), [("mail.log.1.lz4", b"\x04\x22M\x18xx"), ("mail.log.1.gz", b"\x1f\x8b\x08")]
)
def test_a_copy_that_cannot_be_unpacked_is_a_gap(log, name, data):
    stopped_after_one_line(log)
    put(log, "mail.log.2", b"one\ntwo\n")
    put(log, name, data)
    log.start()
    assert log.read() == b"two\nfour\n"
    (loss,) = log.losses
    assert loss.reason == "gap" and name in loss.detail


def test_a_glob_takes_files_as_they_come_and_go(log, monkeypatch):
    monkeypatch.setattr(files, "SEARCH_SECONDS", 0)
    log.name = str(log.path.parent / "*" / "*.log")
    put(log, "a/a.log", b"before the start\n")
    log.start()
    put(log, "b/b.log", b"a new container\n")
    assert log.read() == b"a new container\n"
    (log.path.parent / "b/b.log").rename(log.path.parent / "b/renamed.log")
    assert log.read() == b""
    (log.path.parent / "b/renamed.log").unlink()
    monkeypatch.setattr(rotation, "LINGER_SECONDS", 0)
    assert log.read() == b"" and "b.log" not in log.position
    log.stop()
    put(log, "c/c.log.1", b"made while stopped\n")
    put(log, "c/c.log", b"and rotated\n")
    log.start()
    assert (log.read(), log.source.problem) == (b"made while stopped\nand rotated\n", "")
    assert log.losses == []


@pytest.mark.parametrize("names", [("mx", "mx-2"), ("mx.log", "mx.2.log")])
def test_a_glob_follows_a_live_log_that_is_named_like_a_copy(log, monkeypatch, names):
    monkeypatch.setattr(files, "SEARCH_SECONDS", 0)
    log.name = str(log.path.parent / "mx*")
    for name in (*names, "mx.1"):
        put(log, name, f"old in {name}\n".encode())
    log.start()
    assert log.read() == b""
    with (log.path.parent / names[1]).open("ab") as file:
        file.write(b"new\n")
    assert log.read() == f"old in {names[1]}\nnew\n".encode()


def test_a_glob_does_not_take_a_copy_that_is_being_made_for_a_log(log, monkeypatch):
    monkeypatch.setattr(files, "SEARCH_SECONDS", 0)
    log.name += "*"
    log.append(text := b"a line\n" * 1000)
    log.start()
    for part in (text[:3500], text[3500:]):
        log.append(part, ".1")
        assert log.read() == b""


def test_a_glob_reads_dated_logs_that_were_compressed_during_a_stop(log):
    log.name = str(log.path.parent / "mail-*.log")
    put(log, "mail-20260128.log.gz", gzip.compress(b"long ago\n"))
    os.utime(log.path.parent / "mail-20260128.log.gz", (0, 0))
    put(log, "mail-20260129.log", b"one\n")
    log.start()
    log.stop()
    (log.path.parent / "mail-20260129.log").unlink()
    put(log, "mail-20260129.log.gz", gzip.compress(b"one\ntwo\n"))
    put(log, "mail-20260130.log.gz", gzip.compress(b"three\n"))
    put(log, "mail-20260131.log", b"four\n")
    log.start()
    assert log.source.problem == ""
    assert (log.read(), log.losses) == (b"two\nthree\nfour\n", [])


@pytest.mark.parametrize("form", ["-{}Dec2026", "-Dec{}", ".2026-dec-{}"])
def test_copies_may_be_named_by_the_month(log, form):
    log.append(b"one\n")
    log.start()
    log.stop()
    log.path.rename(f"{log.path}{form.format(18)}")
    log.append(b"two\n", form.format(19))
    log.append(b"three\n")
    log.start()
    assert (log.read(), log.losses) == (b"two\nthree\n", [])


def test_a_glob_that_matches_nothing_says_so(log):
    log.name += "-*"
    log.start()
    assert "no file matches" in log.source.problem


def test_the_copies_of_a_linked_log_are_beside_its_target(log):
    put(log, "pod/0.log", b"one\n")
    log.path.symlink_to("pod/0.log")
    log.start()
    log.stop()
    put(log, "pod/0.log.20260131-080000.gz", gzip.compress(b"one\ntwo\n"))
    put(log, "pod/0.log", b"three\n")
    log.start()
    assert log.read() == b"two\nthree\n"
