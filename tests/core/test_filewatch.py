import asyncio
import sys
from contextlib import closing

import pytest

from dnsbl_server import filewatch
from dnsbl_server.filewatch import FileWatch


@pytest.mark.skipif(sys.platform != "linux", reason="inotify")
def test_a_name_is_followed_through_creation_rotation_and_removal(tmp_path):
    log, old = tmp_path / "mail.log", tmp_path / "mail.log.1"
    changes = [
        (log.touch, True),
        (lambda: log.write_text("line"), True),
        ((tmp_path / "other").touch, False),
        (lambda: log.rename(old), True),
        (lambda: old.write_text("late"), False),
        (log.touch, True),
        (lambda: log.write_text("line"), True),
        (log.unlink, True),
    ]

    async def run():
        with closing(FileWatch([log])) as watch:
            for number, (change, wakes) in enumerate(changes):
                change()
                assert await watch.wait(30 if wakes else 0.02) == wakes, number
            watch.wake()
            assert await watch.wait(30)

    asyncio.run(run())


def test_without_inotify_waits_are_short(tmp_path, monkeypatch):
    monkeypatch.setattr(filewatch, "_libc", object())

    async def run():
        with closing(FileWatch([tmp_path / "log"])) as watch:
            return await asyncio.wait_for(watch.wait(3600), 30)

    assert asyncio.run(run()) is False
