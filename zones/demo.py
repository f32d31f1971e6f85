"""Runs the nameserver and the ingester on the example beside this file, until Ctrl-C."""

import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from dnsbl_server.config import load_config

REJECT = (
    "mx postfix/smtpd[1]: NOQUEUE: reject: RCPT from unknown[192.0.2.25]: 554 5.7.1"
    " <bob@example.org>: Relay access denied; from=<a@example.net> to=<bob@example.org>"
    " proto=ESMTP helo=<spam.example>"
)
GUIDE = """
In another terminal, ask about 192.0.2.25. It is not listed yet:

  {dig}

Let Postfix reject it, and ask again. The answer is 127.0.0.2:

  echo "$(LC_ALL=C date '+%b %e %T') {reject}" >> {log}

See why:

  {dnsbl} explain 192.0.2.25 -c {config}

Ctrl-C stops the demo. Remove {state} to start afresh.
"""


def main() -> int:
    config = load_config(Path(__file__).with_name("dnsbl.toml"))
    dnsbl = Path(sys.executable).with_name("dnsbl")
    log, (host, port) = config.ingest.logs[0], config.server.listen[0]
    log.parent.mkdir(exist_ok=True)
    log.touch()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    processes = []
    try:
        for command in (["serve"], ["monitor", "-v"]):
            processes.append(start_and_await([dnsbl, *command, "-c", config.path]))
        paths = {"log": log, "dnsbl": dnsbl, "config": config.path, "state": log.parent}
        guide = GUIDE.format(
            dig=f"dig @{host} -p {port} +short 25.2.0.192.{config.zone_name(None)}",
            reject=REJECT,
            **{name: os.path.relpath(path) for name, path in paths.items()},
        )
        print(guide, flush=True)
        os.wait()
        return 1
    except KeyboardInterrupt:
        return 0
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        for process in processes:
            process.terminate()
            process.wait()


def start_and_await(command: list[str | Path]) -> subprocess.Popen[bytes]:
    """Returns once the process says that it is ready, as it would to systemd."""
    with (
        tempfile.TemporaryDirectory() as directory,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices,
    ):
        notices.bind(address := f"{directory}/notices")
        process = subprocess.Popen(command, env={**os.environ, "NOTIFY_SOCKET": address})
        while not (select.select([notices], [], [], 0.1)[0] and b"READY=1" in notices.recv(256)):
            if process.poll() is not None:
                sys.exit(process.returncode)
        return process


if __name__ == "__main__":
    sys.exit(main())
