"""A publisher is never asked more often than is polite, whoever asks and whatever goes wrong."""

import os
import socket
import time
from contextlib import suppress
from email.utils import formatdate
from itertools import pairwise
from unittest import mock

import pytest

from dnsbl_server.errors import DnsblError
from dnsbl_server.lists import loader
from dnsbl_server.lists.cache import ListCache
from dnsbl_server.times import DAY, HOUR, MINUTE
from tests.support.lists import Slot, listed, settings_of
from tests.support.publisher import Publisher

GOOD = b"192.0.2.1\n"


@pytest.fixture
def publisher():
    with Publisher() as server:
        server.publish(GOOD)
        yield server


def pauses(slot, start, end, step, *, restarting=False):
    """The time between the tries that a server makes in that period."""
    kept, tries = ListCache(slot.cache, "x"), {}
    for later in range(start, end, step):
        with suppress(DnsblError):
            if restarting:
                slot.restart(later)
            slot.load(later)
        tries.setdefault(kept.read_state(slot.settings.source).tried, later)
    return [after - before for before, after in pairwise(tries.values())]


@pytest.mark.parametrize("restarting", [False, True])
@pytest.mark.parametrize("has_copy", [False, True])
@pytest.mark.parametrize(("body", "status"), [(b"", 503), (b"<html>\n", 200)])
def test_failures_back_off_from_the_refresh(
    tmp_path, publisher, body, status, has_copy, restarting
):
    slot = Slot(tmp_path, url=publisher.url)
    if has_copy:
        slot.load()
    publisher.publish(body, status)
    found = pauses(slot, HOUR, 25 * HOUR, HOUR // 2, restarting=restarting)
    assert found == [HOUR, 2 * HOUR, 4 * HOUR, 8 * HOUR, 8 * HOUR]
    assert len(publisher.statuses) == has_copy + 6
    publisher.publish(GOOD + b"192.0.2.2\n")
    assert pauses(slot, 32 * HOUR, 35 * HOUR, HOUR // 2) == [HOUR, HOUR]
    assert listed(slot.served) == "192.0.2.1 192.0.2.2"


@pytest.mark.parametrize(
    ("value", "hours"),
    [("18000", 5), ("date", 5), ("1", 1), ("soon", 1), ("-5", 1), ("9" * 400, 7 * 24)],
    ids=lambda value: str(value)[:6],
)
def test_retry_after_can_only_lengthen_a_pause(tmp_path, publisher, value, hours):
    value = formatdate(time.time() + 5 * HOUR - 5, usegmt=True) if value == "date" else value
    publisher.publish(b"", 429, Retry_After=value)
    assert pauses(Slot(tmp_path, url=publisher.url), 0, hours * HOUR + 1, HOUR) == [hours * HOUR]


def test_a_publisher_that_was_not_reached_is_tried_sooner(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        slot = Slot(
            tmp_path, url=f"http://127.0.0.1:{closed.getsockname()[1]}/", refresh=5 * MINUTE
        )
        assert pauses(slot, 0, 18 * MINUTE, MINUTE) == [60, 120, 240, 300, 300]


def test_a_fetch_that_is_killed_still_counts(tmp_path, publisher):
    slot = Slot(tmp_path, url=publisher.url)
    slot.load()
    kept = ListCache(slot.cache, "x")

    def look_at_the_disk(*_):
        state = kept.read_state(publisher.url)
        assert not state.is_due(HOUR, time.time() + HOUR - 60, has_copy=True)
        raise KeyboardInterrupt

    with (
        mock.patch("dnsbl_server.lists.fetch.fetch", look_at_the_disk),
        pytest.raises(KeyboardInterrupt),
    ):
        slot.load(DAY)


def test_nothing_is_fetched_that_could_not_be_recorded(tmp_path, publisher):
    slot = Slot(tmp_path, url=publisher.url)
    slot.load()
    full = mock.patch.object(ListCache, "write_state", side_effect=DnsblError("the disk is full"))
    with full, pytest.raises(DnsblError, match="the disk is full"):
        slot.load(DAY)
    assert publisher.statuses == [200]


def test_new_settings_judge_a_refused_version_without_fetching_it_again(tmp_path, publisher):
    publisher.publish(b"192.0.2.0,24\n")
    with pytest.raises(DnsblError, match=r"columns = .* \(next try at 20"):
        Slot(tmp_path, url=publisher.url).load()
    slot = Slot(tmp_path, url=publisher.url, **settings_of('columns = ["ip", "length"]'))
    slot.load(10)
    assert (listed(slot.served), publisher.statuses) == ("192.0.2.0/24", [200])
    assert loader.inspect("x", slot.settings, slot.cache)[1] == ""


def test_other_settings_do_not_let_a_bad_version_in(tmp_path, publisher):
    publisher.publish(b"".join(b"192.0.2.%d\n" % x for x in range(128)))
    (slot := Slot(tmp_path, url=publisher.url)).load()
    publisher.publish(GOOD)
    with pytest.raises(DnsblError, match="cut short"):
        slot.load(HOUR)
    (slot := Slot(tmp_path, url=publisher.url, code=0x7F000009)).load(HOUR)
    assert listed(slot.served) == "192.0.2.0/25"
    (slot := Slot(tmp_path, url=publisher.url, guard=False)).load(HOUR)
    assert (listed(slot.served), len(publisher.statuses)) == ("192.0.2.1", 2)


def test_check_and_the_server_share_one_fetch(site, publisher):
    site.configure(f'[lists.x]\nurl = "{publisher.url}"', zone='lists = ["x"]')
    for _ in range(2):
        assert "list x: 1 entry" in site.run("check").stdout
    site.serve()
    assert (site.lookup("192.0.2.1"), publisher.statuses) == (["127.0.0.2"], [200])


@pytest.mark.parametrize("database", ["dnsbl.db", "not/yet/dnsbl.db"])
def test_check_does_not_hurry_a_failing_url(site, publisher, database, monkeypatch):
    monkeypatch.setitem(os.environ, "XDG_CACHE_HOME", str(site.directory / "own"))
    publisher.publish(b"", 503)
    site.write("dnsbl.toml", f'database = "{database}"\n[lists.x]\nurl = "{publisher.url}"\n'
               '[zones."bl.test"]\nlists = ["x"]\n')  # fmt: skip
    for _ in range(2):
        errors = " ".join(site.run("check", status=1).stderr.split())
        assert "HTTP status 503 (next try at" in errors
    assert publisher.statuses == [503] and not (site.directory / "not").exists()
    publisher.publish(GOOD)
    os.unlink(errors.partition("sooner, remove ")[2].split()[0])
    assert "list x: 1 entry" in site.run("check").stdout


def test_the_last_releases_download_is_served_and_not_fetched_again(site, publisher, released):
    import subprocess

    from tests.support.processes import wait_until

    site.configure(f'[lists.x]\nurl = "{publisher.url}"', zone='lists = ["x"]')
    state = site.directory / "dnsbl.db.cache/lists/x.json"
    with subprocess.Popen(
        [released, "serve"], cwd=site.directory, stderr=subprocess.DEVNULL
    ) as old:
        try:
            wait_until(state.exists)
        finally:
            old.terminate()
    site.serve()
    assert (site.lookup("192.0.2.1"), publisher.statuses) == (["127.0.0.2"], [200])


def test_an_allowlist_keeps_its_last_version_across_a_restart(tmp_path):
    (path := tmp_path / "good").write_text("".join(f"192.0.2.{x}\n" for x in range(128)))
    slot = Slot(tmp_path, files=(path,), use="allowlist")
    image = slot.load()
    for spoil in (lambda: path.write_text(""), lambda: path.write_bytes(GOOD), path.unlink):
        spoil()
        assert slot.restart() == image
        with pytest.raises(DnsblError):
            slot.load()
