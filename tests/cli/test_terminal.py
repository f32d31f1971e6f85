"""The commands on a terminal of 80 columns."""

import os
import pty
import subprocess
import termios
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsbl_server.admin import removals
from dnsbl_server.cli.terminal import wrapped
from dnsbl_server.targets import parse_address
from tests.support import admins
from tests.support.maillines import Desk, reject
from tests.support.site import DNSBL, Site

LONG = "2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff"
PROSE = "Sent invoices with malicious attachments to everybody in the accounting department, twice"


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("terminal"))
    Desk(site).feed([reject("203.0.113.200")])
    admins.report(site, LONG, reason=PROSE, seconds=9000)
    admins.in_transaction(
        site, lambda t, _: removals.file_request(t, parse_address(LONG), "pm@example.net", PROSE)
    )
    return site


def on_terminal(site, *arguments):
    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (24, 80))
    shown = b""
    with subprocess.Popen([DNSBL, *arguments], cwd=site.directory, stdout=device, stderr=device):
        os.close(device)
        with suppress(OSError):  # Linux ends a terminal's output with EIO
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    return shown.decode().splitlines()


@pytest.mark.parametrize("command", ["list", "audit", "pending", "stats", "explain 203.0.113.200"])
def test_nothing_is_wider_than_the_terminal_and_no_word_is_cut_or_lost(busy, command):
    lines, piped = on_terminal(busy, *command.split()), busy.run(*command.split())
    assert max(map(len, lines)) <= 80
    assert len(lines) > 2
    if "explain" not in command:  # whose outlook moves with the clock
        assert " ".join(lines).split() == (piped.stdout + piped.stderr).split()


def test_a_pipe_gets_one_line_for_each_row(busy):
    (row,) = [line for line in busy.run("list").stdout.splitlines() if LONG in line]
    assert row.endswith(PROSE)


def test_a_command_is_not_broken_across_lines():
    assert (
        wrapped("To end it: `dnsbl delist 192.0.2.1`.", 30)
        == "To end it:\n  `dnsbl delist 192.0.2.1`."
    )


@given(st.text("ab `", max_size=120), st.integers(10, 60))
def test_wrapping_keeps_every_word(line, width):
    assert wrapped(line, width).split() == line.split()
