"""The supervisor, when compilers die, cannot start or never rest."""

import os
import resource
import signal
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.processes import children_of, free_port, wait_until

LISTED = ["127.0.0.2"]


@pytest.fixture
def server(site):
    site.write("drop.txt", "192.0.2.1\n")
    site.configure('[lists.drop]\nfiles = ["drop.txt"]', zone='lists = ["drop"]')
    return site.serve()


def test_a_killed_compiler_is_tried_again(site, server):
    workers = set(children_of(server.pid))
    lines = (f"198.18.{n >> 8 & 255}.{n & 255}-198.18.{n >> 8 & 255}.255\n" for n in range(40_000))
    site.write("drop.txt", "192.0.2.1\n" + "".join(lines))
    (compiler,) = wait_until(lambda: set(children_of(server.pid)) - workers)
    os.kill(compiler, signal.SIGKILL)
    server.wait_for_log("the compiler ended early")
    assert site.lookup("192.0.2.1") == LISTED
    site.wait_for("198.18.0.1", LISTED)


@pytest.mark.skipif(sys.platform != "linux", reason="uses prlimit")
def test_the_server_outlasts_a_want_of_descriptors(site, server):
    limits = resource.prlimit(server.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, (4, limits[1]))
    site.write("drop.txt", "192.0.2.1\n192.0.2.2\n")
    server.wait_for_log("cannot start the compiler")
    assert site.lookup("192.0.2.1") == LISTED
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, limits)
    site.wait_for("192.0.2.2", LISTED)


def test_a_reload_that_adds_an_unreachable_list_is_refused(site, server):
    site.configure(
        f'[lists.drop]\nfiles = ["drop.txt"]\n[lists.feed]\nurl = "http://127.0.0.1:{free_port()}/"',
        zone='lists = ["drop", "feed"]',
    )
    server.signal(signal.SIGHUP)
    server.wait_for_log("not reloaded")
    assert site.lookup("192.0.2.9") == []


def test_a_feed_slower_than_its_schedule_does_not_hold_up_the_start(site):
    class SlowFeed(BaseHTTPRequestHandler):
        def do_GET(self):
            time.sleep(1.5)
            self.send_response(200)
            self.send_header("Content-Length", "10")
            self.end_headers()
            self.wfile.write(b"192.0.2.1\n")

    with ThreadingHTTPServer(("127.0.0.1", 0), SlowFeed) as feed:
        threading.Thread(target=feed.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{feed.server_port}/"
        site.configure(f'[lists.feed]\nurl = "{url}"\nrefresh = 1', zone='lists = ["feed"]')
        site.serve()
        assert site.lookup("192.0.2.1") == LISTED
        feed.shutdown()
