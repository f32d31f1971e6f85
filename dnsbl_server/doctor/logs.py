"""Is the ingester alive, and is each log readable and understood?"""

import os
from collections.abc import Iterator
from pathlib import Path

from dnsbl_server.config import Config
from dnsbl_server.config.ingest import JOURNAL, SYSLOG
from dnsbl_server.doctor.result import Result, failed, passed, warned
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.maillog.parser import LogParser
from dnsbl_server.store.sources import SourceState
from dnsbl_server.times import DAY, MINUTE, format_duration, format_instant

_SAMPLE_BYTES = 1024 * 1024
_LAG_SECONDS = 15 * MINUTE
_ACCESS = {
    JOURNAL: "the ingester needs journalctl, and the group systemd-journal",
    SYSLOG: "check [ingest] syslog",
}
_FILE_ACCESS = (
    "correct the path in [ingest] logs, or give the ingester's account the file's group (adm on"
    " Debian). Where mail is logged only to journald, set logs = [] and journal = true"
)


def check(config: Config, states: list[SourceState], now: int) -> Iterator[Result]:
    if idle := [state.name for state in states if not state.is_alive(now)]:
        advice = "start `dnsbl monitor` (systemctl restart dnsbl-monitor), then read its log"
        yield failed("ingester", f"nothing follows {', '.join(idle)}", advice)
    elif states:
        yield passed("ingester", "is running")
    for state in states:
        yield _of_source(config, state, now)


def _of_source(config: Config, state: SourceState, now: int) -> Result:
    name, is_alive = state.name, state.is_alive(now)
    problem = state.problem if is_alive else ""
    if name not in _ACCESS and not problem:
        try:
            found = LogParser(config).parse(_last_lines(Path(name)), now)
        except OSError as error:
            # Our account may lack a right that the ingester's has.
            problem = "" if is_alive else error.strerror or str(error)
        else:
            if found.lines:
                state = state._replace(
                    lines=found.lines, understood=found.understood, last_line=found.last_line
                )
    if problem:
        return failed("log", f"{name}: {problem}", _ACCESS.get(name, _FILE_ACCESS))
    if not state.lines:
        return warned("log", f"{name}: no line so far", "check that the mail server logs there")
    if not state.understood and not (config.ingest.patterns and state.last_line):
        return failed(
            "log",
            f"{name}: none of {number_of(state.lines, 'line')}"
            " is from Postfix, Sendmail, Exim or rspamd",
            "name the mail server's own log in [ingest], and have it written in a syslog format",
        )
    return _of_times(state, now)


def _of_times(state: SourceState, now: int) -> Result:
    name, last = state.name, state.last_line
    if last and last > now + _LAG_SECONDS:
        advice = "give the ingester the mail server's time zone (TZ), and check both clocks"
        return warned("log", f"{name}: the last line is dated {format_instant(last)}", advice)
    if last and last < now - DAY:
        detail = f"{name}: the last line is {format_duration(now - last)} old"
        return warned("log", detail, "check that the mail server still logs there")
    if state.is_alive(now) and state.lag and state.lag > _LAG_SECONDS:
        detail = f"{name}: the last line was read {format_duration(state.lag)} after its time stamp"
        return warned("log", detail, "unless it is catching up, check its time zone (TZ)")
    return passed(
        "log", f"{name}: {state.understood:,} of {number_of(state.lines, 'line')} understood"
    )


def _last_lines(path: Path) -> bytes:
    """Nothing of a pipe: what we read would be lost to the ingester."""
    if path.is_fifo():
        return b""
    with path.open("rb") as file:
        start = file.seek(max(0, os.fstat(file.fileno()).st_size - _SAMPLE_BYTES))
        sample = file.read(_SAMPLE_BYTES)
    return sample[sample.find(b"\n") + 1 if start else 0 : sample.rfind(b"\n") + 1]
