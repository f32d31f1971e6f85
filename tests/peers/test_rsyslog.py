"""Real rsyslog, with the lines that docs/ingester.md gives, forwarding to the ingester."""

import re
import socket
import time
from pathlib import Path

import pytest

from tests.support.machine import PEERS
from tests.support.maillines import counts, reject
from tests.support.processes import Process, free_port, wait_until

DOC = Path(__file__).parents[2] / "docs" / "ingester.md"
A, B, C, D = (f"198.18.{n}.1" for n in range(4))


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
def test_the_documented_lines_keep_the_whole_program_name(site, tmp_path_factory, protocol):
    tree, port = PEERS / "rsyslog", free_port()
    assert tree.is_dir(), "rsyslog is not unpacked; run .ci/peers.sh"
    (modules,) = tree.glob("usr/lib/*/rsyslog")
    site.configure(f'[ingest]\nsyslog = ["127.0.0.1:{port}"]\nprofile = "cautious"')
    site.start("monitor").wait_for_log("ready")
    (documented,) = re.findall(r"```\n([^`]*omfwd[^`]*)```", DOC.read_text())
    for ours, theirs in (("127.0.0.1", "192.0.2.1"), (port, "5514"), (protocol, "tcp")):
        documented = documented.replace(f'"{theirs}"', f'"{ours}"')
    inlet = tmp_path_factory.mktemp("log") / "socket"
    rules = site.write(
        "rsyslog.conf",
        f'global(workDirectory="{site.directory}")\n'
        f'module(load="imuxsock" SysSock.Name="{inlet}")\n{documented}',
    )
    command = [tree / "usr/sbin/rsyslogd", "-n", "-f", rules, "-iNONE", f"-M{modules}"]
    with (
        Process(
            command, site.directory / "rsyslog.out", env={"LD_LIBRARY_PATH": modules.parent}
        ) as rsyslog,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender,
    ):
        wait_until(inlet.exists, rsyslog.log)

        def log(tag, text):
            sender.sendto(f"<22>{time.strftime('%b %e %T')} {tag}[77]: {text}".encode(), str(inlet))

        # postscreen refuses a client because of this very list.
        log(
            "postfix/postscreen",
            f"NOQUEUE: reject: RCPT from [{A}]:4711: 550 5.7.1 Service unavailable; client [{A}]"
            " blocked using bl.example.test; from=<a@example.net>, to=<b@example.org>,"
            " proto=ESMTP, helo=<c>",
        )
        for client, tag in (
            (B, "inbound/smtpd"),
            (C, "postfix-incoming-mail/submission/smtpd"),
            (D, "postfix/smtpd"),
        ):
            log(tag, reject(client).split("]: ", 1)[1].strip())
        wait_until(lambda: D in counts(site))
    assert counts(site) == {B: 1, C: 1, D: 1}
    assert "postfix/postscreen" in str(site.in_store(lines_of))
    assert "error" not in rsyslog.log


async def lines_of(store):
    async with store.read() as reader:
        return await reader.rows("SELECT detail FROM infractions")
