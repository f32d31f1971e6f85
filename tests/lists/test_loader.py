"""Caching, downloads, and what keeps a bad version out of service."""

import gzip
import re
import resource
import time
from unittest import mock

import pytest

from dnsbl_server.errors import DnsblError
from dnsbl_server.index.compiled import from_image
from dnsbl_server.lists import loader
from dnsbl_server.times import HOUR, format_instant
from tests.support.lists import Slot, said
from tests.support.processes import wait_until
from tests.support.publisher import Publisher

GOOD = "".join(f"192.0.2.{x}\n" for x in range(200)).encode()
UNFIT = {
    "is empty": b"",
    "HTML page": b"\n<!DOCTYPE html>\n<title>503</title>\n192.0.2.1\n",
    "nothing in it is an entry": b"Rate limit exceeded\n",
    "most of its lines are bad": b"192.0.2.1\n" + b"what\n" * 50,
    "damaged or cut short": gzip.compress(GOOD)[:-20],
    "middle of a line": GOOD[:1500],
    "metadata line": b'{"cidr":"192.0.2.0/24","sblid":"SBL1"}\n',
    "too wide": GOOD + b"0.0.0.0/1\n",
    "of the IPv4 internet": GOOD + "".join(f"{x}.0.0.0/8\n" for x in range(20, 40)).encode(),
    "of the IPv6 internet": b":2:text\n" + GOOD + b"2000::/4\n",
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "list").write_bytes(GOOD)
    return tmp_path / "list"


@pytest.fixture
def publisher():
    with Publisher() as server:
        server.publish(GOOD)
        yield server


def test_an_unchanged_list_is_not_compiled_again(tmp_path, path):
    slot = Slot(tmp_path, files=(path,))
    image = slot.load()
    with mock.patch.object(loader, "compile_list", side_effect=AssertionError):
        assert slot.load() is None
        assert slot.restart() == image
    other = Slot(tmp_path, files=(path,), code=0x7F000009)
    assert from_image(other.load()).codes == (0x7F000009,)
    path.write_text("198.51.100.1\n")
    assert from_image(other.restart()).entries == 1


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:-100] + b"\xff" + x[-99:]]
)
def test_a_damaged_image_is_compiled_again(tmp_path, path, damage, caplog):
    slot = Slot(tmp_path, files=(path,))
    image, kept = slot.load(), slot.cache / "lists/x.image"
    kept.write_bytes(damage(image))
    assert slot.restart() == image == kept.read_bytes()
    assert "compiling it again" in caplog.text


def test_a_list_loads_without_a_usable_cache(tmp_path, path):
    (tmp_path / "cache").write_text("in the way")
    assert from_image(Slot(tmp_path, files=(path,)).load()).entries == 200


def test_a_file_that_changes_while_it_is_read_is_read_again(tmp_path, path):
    compile_list, additions = loader.compile_list, [b"198.51.100.1\n"]

    def interrupted(*arguments):
        result = compile_list(*arguments)
        if additions:
            path.write_bytes(path.read_bytes() + additions.pop())
        return result

    with mock.patch.multiple(loader, compile_list=interrupted, PAUSE_SECONDS=0):
        assert from_image(Slot(tmp_path, files=(path,)).load()).entries == 201
        additions += [b"\n"] * 10
        path.write_bytes(GOOD)
        with pytest.raises(DnsblError, match="keeps changing"):
            Slot(tmp_path / "other", files=(path,)).load()


@pytest.mark.parametrize("reason", UNFIT)
def test_an_unfit_file_is_refused(tmp_path, path, reason):
    slot = Slot(tmp_path, files=(path,))
    slot.load()
    path.write_bytes(UNFIT[reason])
    with pytest.raises(DnsblError, match=reason):
        slot.load()
    served, error = loader.inspect("x", slot.settings, slot.cache)
    assert served.entries == 200 and reason in error


@pytest.mark.parametrize(
    ("content", "guard"), [(b"# none\n", True), (b"192.0.2.1\n", True), (b"", False)]
)
def test_an_owner_may_shrink_a_list(tmp_path, path, content, guard):
    slot = Slot(tmp_path, files=(path,), guard=guard)
    slot.load()
    path.write_bytes(content)
    assert not said(from_image(slot.load()), "192.0.2.2")


def test_a_restart_on_an_error_page_serves_the_last_good_list(tmp_path, path):
    slot = Slot(tmp_path, files=(path,))
    image = slot.load()
    path.write_bytes(UNFIT["HTML page"])
    assert slot.restart() == image


def test_an_entry_ends_when_it_expires(tmp_path, path):
    now = int(time.time())
    path.write_text(f"ip,expires\n192.0.2.1,{format_instant(now + HOUR)}\n192.0.2.2,\n")
    slot = Slot(tmp_path, files=(path,))
    assert said(from_image(slot.load()), "192.0.2.1")
    marks = [loader.fingerprint(slot.settings, slot.cache, now + x) for x in (0, HOUR - 1, HOUR)]
    assert marks[0] == marks[1] != marks[2]
    slot.load(later=HOUR)
    assert not said(slot.served, "192.0.2.1") and said(slot.served, "192.0.2.2")


def test_downloads_are_scheduled_and_conditional(tmp_path, publisher):
    slot = Slot(tmp_path, url=publisher.url)
    image = slot.load()
    assert slot.load(later=HOUR - 60) is None
    assert slot.restart(later=2 * HOUR) == image
    assert publisher.statuses == [200]
    assert slot.load(later=2 * HOUR) is None
    publisher.publish(GOOD, ETag=None)
    assert slot.load(later=4 * HOUR) is None
    publisher.publish(gzip.compress(GOOD + b"198.51.100.1\n"))
    assert from_image(slot.load(later=-HOUR)).entries == 201  # the clock has stepped back
    assert publisher.statuses == [200, 304, 200, 200]


@pytest.mark.parametrize(
    ("reason", "body", "options"),
    [
        *((reason, body, {}) for reason, body in UNFIT.items()),
        ("is empty", b"# nothing\n", {}),
        ("down from 200", b"192.0.2.1\n", {}),
        ("cut short at 10 of 99", b"192.0.2.1\n", {"Content_Length": 99}),
        (
            "malformed",
            b"20\r\n192.0.2.1\n",
            {"Content_Length": None, "Transfer_Encoding": "chunked"},
        ),
        ("HTTP status 503", GOOD, {"status": 503}),
        ("HTTP status 206", GOOD, {"status": 206}),
        ("HTTP status 302", b"", {"status": 302, "Location": "/again"}),
        ("max_size", GOOD * 3, {}),
        ("max_size", GOOD * 3, {"Content_Length": None}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_download_leaves_the_last_good_one(tmp_path, publisher, reason, body, options):
    slot = Slot(tmp_path, url=publisher.url, max_size=5000)
    image = slot.load()
    publisher.publish(body, **options)
    for later in (HOUR, HOUR + 10):
        asked = len(publisher.statuses)
        with pytest.raises(DnsblError, match=reason) as refusal:
            slot.load(later)
        assert "secret" not in str(refusal.value)
    assert len(publisher.statuses) == asked
    assert slot.restart(later=HOUR + 20) == image
    publisher.publish(GOOD + b"198.51.100.1\n")
    assert from_image(slot.load(later=2 * HOUR + 10)).entries == 201


def test_entries_of_a_download_expire_while_fetches_fail(tmp_path, publisher):
    publisher.publish(f"ip,expires\n192.0.2.1,{int(time.time()) + HOUR}\n".encode())
    slot = Slot(tmp_path, url=publisher.url)
    assert said(from_image(slot.load()), "192.0.2.1")
    publisher.publish(b"", status=500)
    assert not said(from_image(slot.load(later=2 * HOUR)), "192.0.2.1")
    with pytest.raises(DnsblError, match="500"):
        slot.load(later=2 * HOUR)


def test_the_server_follows_a_url(site, publisher):
    publisher.publish(b"", status=500)
    site.configure(f'[lists.x]\nurl = "{publisher.url}"\nrefresh = "1s"', zone='lists = ["x"]')
    assert "HTTP status 500" in site.run("check", status=1).stderr
    server = site.serve()
    assert site.lookup("192.0.2.1") == "SERVFAIL"
    publisher.publish(GOOD)
    site.wait_for("192.0.2.1", ["127.0.0.2"])
    publisher.publish(UNFIT["HTML page"])
    wait_until(lambda: re.search("not a list .*; the last good list stays", server.log))
    assert site.lookup("192.0.2.2", "TXT") == ["Listed in x"]


def test_the_server_follows_a_file(site):
    site.write("list", "192.0.2.1\nwhat\n127.0.0.0/8\n")
    site.configure('[lists.x]\nfiles = ["list"]\ncode = "127.0.0.9"', zone='lists = ["x"]')
    server = site.serve()
    assert "list:2: 'what' is not an IP address" in server.log
    assert (site.lookup("192.0.2.1"), site.lookup("127.0.0.1")) == (["127.0.0.9"], [])
    site.write("list", "192.0.2.2\n")
    site.wait_for("192.0.2.1", [])
    assert site.lookup("192.0.2.2") == ["127.0.0.9"]


def write_sparse(path):
    with path.open("wb") as file:
        file.truncate(10**10)


@pytest.mark.parametrize(
    ("reason", "write"),
    [
        ("larger than the limit", write_sparse),
        (
            "unpacks to more than|line is longer",
            lambda path: path.write_bytes(gzip.compress(b"1" * 2**20) * 9000),
        ),
        (
            "unpacks to more than",
            lambda x: x.write_bytes(gzip.compress(b"1.1.1.1\n" * 2**17) * 300),
        ),
        ("bad lines", lambda path: path.write_bytes(b"1.1.1.1\n" + b"?\n" * 10**6)),
    ],
)
def test_oversized_input_is_refused_under_a_memory_cap(site, reason, write):
    write(site.directory / "list")
    site.configure('[lists.x]\nfiles = ["list"]', zone='lists = ["x"]')
    cap = 400 * 2**20
    result = site.run(
        "check", status=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    )
    assert re.search(reason, result.stderr)
