"""Goes to the background, and logs to syslog."""

import logging
import os
import sys
import syslog
from contextlib import suppress

from dnsbl_server.dropin.options import NAME
from dnsbl_server.errors import UsageError
from dnsbl_server.text import printable

_READY = b"\0"
_FACILITIES = (
    *("daemon", "mail", "user", "auth", "authpriv", "cron", "ftp", "kern", "lpr", "news"),
    *("syslog", "uucp", *(f"local{number}" for number in range(8))),
)
_PRIORITIES = {logging.INFO: syslog.LOG_INFO, logging.WARNING: syslog.LOG_WARNING}


def parse_facility(text: str) -> int:
    if text.lower() not in _FACILITIES:
        raise UsageError(f"-F: the facilities are {', '.join(_FACILITIES)}")
    return int(getattr(syslog, f"LOG_{text.upper()}", syslog.LOG_DAEMON))


class Daemon(logging.Handler):
    """The process in the background. Until it is ready, whoever started it sees its log too."""

    def __init__(self, facility: int, *, keep_stdout: bool) -> None:
        """Returns in a child. The parent exits: with 0 once the child is ready, else with 1."""
        super().__init__()
        reader, self._writer = os.pipe()
        sys.stdout.flush()
        if os.fork():
            os.close(self._writer)
            os._exit(_relay(reader))
        os.close(reader)
        os.setsid()
        # Connected now: there is no /dev/log in a chroot.
        syslog.openlog(NAME, syslog.LOG_PID | syslog.LOG_NDELAY, facility)
        null = os.open(os.devnull, os.O_RDWR)
        for descriptor in (0, 2) if keep_stdout else (0, 1, 2):
            os.dup2(null, descriptor)
        os.close(null)
        logging.basicConfig(handlers=[self], format="%(message)s", force=True)

    def emit(self, record: logging.LogRecord) -> None:
        message = printable(self.format(record))
        syslog.syslog(_PRIORITIES.get(record.levelno, syslog.LOG_ERR), message)
        self._tell(f"{NAME}: {message}\n".encode())

    def ready(self) -> None:
        self._tell(_READY)
        if self._writer >= 0:
            os.close(self._writer)
            self._writer = -1

    def _tell(self, message: bytes) -> None:
        with suppress(OSError):  # nobody is listening any more
            os.write(self._writer, message)


def _relay(reader: int) -> int:
    while data := os.read(reader, 4096):
        text, ready, _ = data.partition(_READY)
        with suppress(OSError):
            os.write(2, text)
        if ready:
            return 0
    return 1
