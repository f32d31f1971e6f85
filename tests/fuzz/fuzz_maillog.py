"""Fuzzes the log parsers and what feeds them. Takes libFuzzer's arguments."""

import json
import re
import sys
import tempfile
from contextlib import suppress
from io import BytesIO
from pathlib import Path

import atheris

with atheris.instrument_imports(
    include=["dnsbl_server.maillog", "dnsbl_server.ingest", "dnsbl_server.formats.rbl_updater"]
):
    from dnsbl_server.formats.rbl_updater import parse_dump
    from dnsbl_server.ingest.streams import whole_lines
    from dnsbl_server.ingest.syslog import Frames
    from dnsbl_server.maillog.parser import LogParser

from dnsbl_server.config import Config
from dnsbl_server.config.ingest import IngestSettings
from dnsbl_server.config.zones import ZoneSettings
from dnsbl_server.errors import DnsblError
from tests.support.maillines import postfix

TESTS = Path(__file__).parents[1]
NOW = 1_800_000_000
CLIENT = "192.0.2.20"
CONFIGS = [
    Config(path=Path(), zones={"bl.example.test": ZoneSettings()}, ingest=ingest)
    for ingest in (
        IngestSettings(),
        IngestSettings(profile="balanced", sasl=True, traps=("alice@example.test",)),
    )
]
PARSER = LogParser(CONFIGS[0])
STAMP = "2027-01-01T00:00:00.123456789Z"


def wrapped(line, cut):
    """The line in each wrapper. Those that may split it do so at `cut`."""

    def docker(text):
        return json.dumps({"log": text, "stream": "stdout", "time": STAMP}) + "\n"

    yield line
    yield docker(line[:cut]) + docker(line[cut:])
    yield f"{STAMP} stdout P {line[:cut]}\n{STAMP} stdout F {line[cut:]}"
    yield f"\x1b[36msmtp-1  | \x1b[0m{STAMP} {line}"
    yield postfix(line[:-1], NOW, "0a1b2c3d4e5f")
    entry = {"__REALTIME_TIMESTAMP": f"{NOW}000000", "CONTAINER_NAME": "a", "MESSAGE": line[:-1]}
    yield json.dumps(entry) + "\n"


def rejections_of(chosen):
    """Each server's line for a client that chose this text as its sender and recipient."""
    address = '"' + re.sub(r'["\\]', r"\\\g<0>", chosen) + '"@example.org'
    yield postfix(
        f"NOQUEUE: reject: RCPT from x[{CLIENT}]: 554 5.7.1 <{chosen}@example.org>: Relay access"
        f" denied; from=<{address}> to=<{address}> proto=SMTP helo=<c>",
        NOW,
    )
    yield postfix(
        f"Q1: ruleset=check_rcpt, arg1=<{address}>, relay=[{CLIENT}],"
        f" reject=550 5.7.1 <{address}>... Relaying denied",
        NOW,
        "sendmail",
    )
    yield f"2027-01-01 00:00:00 H=(c) [{CLIENT}] F=<{address}> rejected RCPT <{address}>: no\n"


def check(data):
    for config in CONFIGS:
        parser = LogParser(config)
        with suppress(DnsblError):
            for chunk in whole_lines(Path("log"), BytesIO(data).read):
                findings = parser.parse(chunk, NOW)
                assert findings.understood <= findings.lines
                for one in findings.observations:
                    assert one.client.is_host and one.time > 0 and one.digest < 2**63
                    f"{one.line}{one.name}{one.sender}{one.recipient}{one.cause}".encode()
        LogParser(config, parser.sessions.save())
    frames = Frames()
    messages = frames.split(data)
    assert data.endswith(frames.unfinished) and all(message in data for message in messages)
    with suppress(DnsblError):
        list(parse_dump(data.decode("latin-1"), "dump"))
    # Mail servers write control characters as question marks.
    chosen = re.sub(r"[^ -~]", "?", data[:500].decode("latin-1"))
    for line in rejections_of(chosen):
        for text in wrapped(line, len(data) % len(line)):
            assert clients_in(text) == [CLIENT], text
    # A folded header, as Exim's reject log shows it.
    for text in wrapped(f" {chosen}\n", 1):
        assert clients_in(text) == [], text


def clients_in(text):
    return [str(one.client) for one in PARSER.parse(text.encode(), NOW).observations if one.rule]


def seeds():
    for path in sorted(TESTS.glob("maillog/data/**/*.log")):
        lines = path.read_bytes().splitlines(keepends=True)
        yield from map(bytes.__add__, lines[::2], [*lines[1::2], b""])
        yield from (text.encode() for text in wrapped(lines[-1].decode(), 40))
    yield from (TESTS / "admin/data/rbl_updater_compact.sql").read_bytes().splitlines()
    yield b'59 <22>1 2026-07-05T10:00:07Z mx postfix/smtpd 1 - [a b="c"] x'


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        replays = any(Path(argument).is_file() for argument in sys.argv[1:])
        atheris.Setup(sys.argv if replays else [*sys.argv, corpus], check)
        atheris.Fuzz()
