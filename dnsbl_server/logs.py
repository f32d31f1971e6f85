"""The log of the long-running commands: one line a message, on stderr."""

import logging
import os
import sys

from dnsbl_server.text import printable

_SYSLOG_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


class _Formatter(logging.Formatter):
    def __init__(self, journald: bool) -> None:
        super().__init__(datefmt="%Y-%m-%d %H:%M:%S")
        self._journald = journald

    def formatMessage(self, record: logging.LogRecord) -> str:
        message = printable(record.message)
        if self._journald:
            return f"<{_SYSLOG_PRIORITY.get(record.levelno, 3)}>{message}"
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return f"{self.formatTime(record, self.datefmt)} {level}{message}"


def log_to_stderr(*, verbose: bool = False) -> None:
    """Under journald a line carries its priority and no time stamp."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(_stderr_is_journald()))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("dnsbl_server").setLevel(logging.DEBUG if verbose else logging.INFO)


def _stderr_is_journald() -> bool:
    stream = os.environ.get("JOURNAL_STREAM")
    if not stream:
        return False
    status = os.fstat(sys.stderr.fileno())
    return stream == f"{status.st_dev}:{status.st_ino}"
