"""Fuzzes the log parsers and what feeds them. Takes libFuzzer's arguments."""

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
    from dnsbl_server.ingest.syslog import split_frames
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
        IngestSettings(profile="cautious", sasl=True, traps=("alice@example.test",)),
    )
]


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
                for offence in findings.offences:
                    assert offence.client.is_host and offence.time > 0 and offence.digest < 2**63
                    offence.line.encode()
        LogParser(config, parser.sessions.save())
    messages, rest = split_frames(data)
    assert data.endswith(rest) and all(message in data for message in messages)
    with suppress(DnsblError):
        list(parse_dump(data.decode("latin-1"), "dump"))
    # Mail servers write control characters as question marks.
    for line in rejections_of(re.sub(r"[^ -~]", "?", data[:500].decode("latin-1"))):
        offences = LogParser(CONFIGS[0]).parse(line.encode(), NOW).offences
        assert [str(offence.client) for offence in offences] == [CLIENT], line


def seeds():
    for path in sorted(TESTS.glob("maillog/data/*.log")):
        lines = path.read_bytes().splitlines(keepends=True)
        yield from map(bytes.__add__, lines, lines[1:])
    yield from (TESTS / "admin/data/rbl_updater_compact.sql").read_bytes().splitlines()
    yield b'59 <22>1 2026-07-05T10:00:07Z mx postfix/smtpd 1 - [a b="c"] x'


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        replays = any(Path(argument).is_file() for argument in sys.argv[1:])
        atheris.Setup(sys.argv if replays else [*sys.argv, corpus], check)
        atheris.Fuzz()
