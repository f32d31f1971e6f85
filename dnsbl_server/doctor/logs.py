"""Is the ingester alive, and is each log readable and understood?"""

import os
from collections.abc import Iterator
from pathlib import Path

from dnsbl_server.config import Config
from dnsbl_server.config.ingest import JOURNAL, SYSLOG
from dnsbl_server.doctor.result import Result, failed, passed, warned
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.ingest.files import is_glob, logs_matching
from dnsbl_server.maillog import programs
from dnsbl_server.maillog.parser import SKIP_REASONS, LogParser
from dnsbl_server.store import sources
from dnsbl_server.store.sources import SourceState
from dnsbl_server.text import printable
from dnsbl_server.times import DAY, MINUTE, format_duration, format_instant

_SAMPLE_BYTES = 1024 * 1024
_EXAMPLE_BYTES = 200
_LAG_SECONDS = 15 * MINUTE
_ACCESS = {
    JOURNAL: "the ingester needs journalctl, and the group systemd-journal",
    SYSLOG: "check [ingest] syslog",
}
_FILE_ACCESS = (
    "correct the path in [ingest] logs, or give the ingester's account the file's group (adm on"
    " Debian). Where mail is logged only to journald, set logs = [] and journal = true"
)
_REMEDIES = {
    "user": "if that user runs the mail server, add its id to [ingest] journal_users",
    "gap": "if the lines still exist, import them with `dnsbl monitor -i`. Where rotation moves"
    " logs to another directory, name it in [ingest] old_logs",
    "sender": "the ingester's log names the sender; if it is yours, add it to syslog_senders",
    "dropped": "the ingester's log says why",
    "long": "the ingester's log says where",
}
_WHY = "`dnsbl monitor --dry-run --why -i LOG` shows the lines; [ingest.patterns] can read others"


def check(config: Config, states: list[SourceState], now: int) -> Iterator[Result]:
    yield from check_ingester(config, states, now)
    for state in states:
        yield from _of_source(config, state, now)


def check_ingester(config: Config, states: list[SourceState], now: int) -> Iterator[Result]:
    troubles = {name: sources.trouble_of(config, name) for name in config.ingest.sources}
    idle = [state.name for state in states if not state.is_alive(now)]
    if trouble := next(filter(None, troubles.values()), ""):
        advice = "put that right; the ingester then goes on by itself, where it stopped"
        yield failed("ingester", f"runs, but cannot commit: {trouble}", advice)
    elif silent := [name for name in idle if troubles.get(name) is not None]:
        detail = f"runs, but has committed nothing for {', '.join(silent)} in the last minute"
        yield failed("ingester", detail, "read its log (journalctl -u dnsbl-monitor); restart it")
    elif idle:
        advice = "start `dnsbl monitor` (systemctl restart dnsbl-monitor), then read its log"
        yield failed("ingester", f"nothing follows {', '.join(idle)}", advice)
    elif states:
        yield passed("ingester", "is running")


def _of_source(config: Config, state: SourceState, now: int) -> Iterator[Result]:
    name, is_alive = state.name, state.is_alive(now)
    problem = state.problem if is_alive and not state.stuck else ""
    skipped = {
        reason: f"{times:,} so far, the last {format_duration(max(0, now - last))} ago"
        for reason, (times, last) in state.skipped.items()
        if now - last < DAY
    }
    if name not in _ACCESS and not problem:
        try:
            found = LogParser(config).parse(_last_lines(name), now)
        except OSError as error:
            # Our account may lack a right that the ingester's has.
            problem = "" if is_alive else error.strerror or str(error)
        else:
            if found.lines and (found.understood or not is_glob(name)):
                state = state._replace(
                    lines=found.lines, understood=found.understood, last_line=found.last_line
                )
            for reason, (count, example) in found.skipped.items():
                shown = printable(example, _EXAMPLE_BYTES)
                skipped[reason] = f"{count:,} of its last {found.lines:,} lines, such as: {shown}"
    if problem:
        yield failed("log", f"{name}: {problem}", _ACCESS.get(name, _FILE_ACCESS))
    elif not state.lines:
        yield warned("log", f"{name}: no line so far", "check that the mail server logs there")
    elif not state.understood and not (config.ingest.patterns and state.last_line):
        yield failed(
            "log",
            f"{name}: none of {number_of(state.lines, 'line')} is from {programs.NAMES}",
            "name the mail server's own log in [ingest], and have it written in a syslog format",
        )
    else:
        yield _of_times(state, now)
    for reason, how_many in skipped.items():
        words = (SKIP_REASONS | sources.LOSSES).get(reason, reason)
        detail = f"{name}: not read: {words}; {how_many}"
        yield warned("skipped", detail, _REMEDIES.get(reason, _WHY))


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


def _last_lines(name: str) -> bytes:
    """Of a glob, its newest file's. Nothing of a pipe: that would be lost to the ingester."""
    path = Path(
        max(logs_matching(name), key=os.path.getmtime, default=name) if is_glob(name) else name
    )
    if path.is_fifo():
        return b""
    with path.open("rb") as file:
        start = file.seek(max(0, os.fstat(file.fileno()).st_size - _SAMPLE_BYTES))
        sample = file.read(_SAMPLE_BYTES)
    return sample[sample.find(b"\n") + 1 if start else 0 : sample.rfind(b"\n") + 1]
