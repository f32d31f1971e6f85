"""A parser with the settings of a test's choosing, and short forms of what it finds."""

import time
from pathlib import Path

from dnsbl_server.config import Config
from dnsbl_server.config.escalation import EscalationSettings
from dnsbl_server.config.ingest import IngestSettings
from dnsbl_server.config.reader import read_table
from dnsbl_server.config.zones import ZoneSettings
from dnsbl_server.maillog.parser import LogParser
from tests.support.maillines import postfix

DATA = Path(__file__).with_name("data")
NOW = int(time.time())
REAL, VICTIM = "192.0.2.20", "198.51.100.7"


def parser(saved="", *, senders=False, **settings):
    """With `senders` it reads accepted mail too."""
    config = Config(
        path=Path(),
        zones={"bl.example.test": ZoneSettings()},
        ingest=read_table(IngestSettings, settings, "ingest", Path()),
        escalation=read_table(EscalationSettings, {"good_senders": senders}, "escalation", Path()),
    )
    return LogParser(config, saved)


def parsed(*lines, **settings):
    return parser(**settings).parse("".join(lines).encode(), NOW)


def observed(*lines, **settings):
    return parsed(*lines, **settings).observations


def found(*lines, **settings):
    """The client and rule of what `classic` or `cautious` counts."""
    return [(str(one.client), one.rule) for one in observed(*lines, **settings) if one.rule]


def clients(*lines, **settings):
    return [client for client, _ in found(*lines, **settings)]


def summary(observations):
    return [f"{o.client} {o.category}{' logged-in' * o.authenticated}" for o in observations]


def sendmail(text):
    return postfix(f"6BK1cVmZ010015: {text}", program="sm-mta")


def envelope(client=REAL, sender="<a@example.net>"):
    return sendmail(
        f"from={sender}, size=0, class=0, nrcpts=0, proto=SMTP, relay=c.test [{client}]"
    )


def exim(text):
    return f"2026-12-20 01:38:34 {text}\n"


def rspamd(action="reject", message_id="m@x", sender="a@example.net", symbols="A(1.00){}", end=""):
    return (
        f"2026-12-20 01:39:32 #10740(normal) <d8aa30>; task; rspamd_task_write_log: id:"
        f" <{message_id}>,"
        f" qid: <AF4EB21E951>, ip: {REAL}, from: <{sender}>, (default: T ({action}): [24.60/15.00]"
        f" [{symbols}]), len: 210, time: 20.5ms, dns req: 8, digest: <f0e1>, rcpts:"
        f" <b@example.test>{end}\n"
    )
