"""Follows the systemd journal, through journalctl."""

import asyncio
import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from dnsbl_server.config.ingest import JOURNAL
from dnsbl_server.ingest.source import BATCH_BYTES, POLL_SECONDS, Lines

RESTART_SECONDS = 5
FIRST_USER_ID = 1000
_MAIL = ["SYSLOG_FACILITY=2", "+", "SYSLOG_IDENTIFIER=rspamd", "SYSLOG_IDENTIFIER=exim"]
_FIELDS = "MESSAGE,SYSLOG_IDENTIFIER,SYSLOG_PID,_PID,_UID,_HOSTNAME"


class JournalSource:
    """Its position is a cursor or, until there has been an entry, `@` and a time."""

    def __init__(self, directory: Path | None) -> None:
        self.name = JOURNAL
        self.problem = ""
        self._directory = directory
        self._position = "@0"
        self._process: asyncio.subprocess.Process | None = None
        self._listeners: list[asyncio.Task[None]] = []
        self._entries: asyncio.Queue[bytes] = asyncio.Queue(16)
        self._started = -float("inf")

    async def open(self, position: str | None, *, from_start: bool) -> Lines:
        await self.drain()
        self._position = position or ("@0" if from_start else f"@{time.time():.6f}")
        await self._start()
        return Lines([], self._position)

    async def read(self) -> Lines:
        if self._entries.empty():
            await asyncio.sleep(POLL_SECONDS)
        lines = []
        while not self._entries.empty():
            for text in self._entries.get_nowait().splitlines():
                with suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(text)
                    if entry["__CURSOR"] != self._position:
                        self._position, self.problem = entry["__CURSOR"], ""
                        lines.append(_as_line(entry))
        has_ended = all(listener.done() for listener in self._listeners) and self._entries.empty()
        if has_ended and time.monotonic() - self._started > RESTART_SECONDS:
            await self.drain()
            await self._start()
        return Lines([(self.name, b"".join(lines))] if any(lines) else [], self._position)

    async def drain(self) -> Lines:
        for listener in self._listeners:
            listener.cancel()
        await asyncio.gather(*self._listeners, return_exceptions=True)
        if self._process:
            with suppress(ProcessLookupError):
                self._process.kill()
            await self._process.communicate()
        self._process, self._listeners, self._entries = None, [], asyncio.Queue(16)
        return Lines([], self._position)

    async def _start(self) -> None:
        # --after-cursor would skip an unread entry if the cursor's own has been vacuumed.
        start = "--since" if self._position.startswith("@") else "--cursor"
        command = ["journalctl", "--follow", "--no-tail", "--all", "--output=json"]
        command += [f"--output-fields={_FIELDS}", f"{start}={self._position}"]
        command += [f"--directory={self._directory}"] if self._directory else []
        self._started, pipe = time.monotonic(), asyncio.subprocess.PIPE
        try:
            process = await asyncio.create_subprocess_exec(
                *command, *_MAIL, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe
            )
        except OSError as error:
            self.problem = f"cannot run journalctl: {error.strerror}"
            return
        assert process.stdout and process.stderr
        self._process = process
        self._listeners = [
            asyncio.create_task(self._take_entries(process.stdout)),
            asyncio.create_task(self._take_complaints(process.stderr)),
        ]

    async def _take_entries(self, output: asyncio.StreamReader) -> None:
        unfinished = b""
        while block := await output.read(BATCH_BYTES // 8):
            whole, _, unfinished = (unfinished + block).rpartition(b"\n")
            unfinished = unfinished[-BATCH_BYTES:]
            await self._entries.put(whole)
        self.problem = self.problem or "journalctl ended"

    async def _take_complaints(self, errors: asyncio.StreamReader) -> None:
        while text := await errors.read(1024):
            self.problem = f"journalctl: {' '.join(text.decode(errors='replace').split())}"


def _as_line(entry: dict[str, Any]) -> bytes:
    """Any user can log as `postfix/smtpd`, so only system accounts are believed."""
    user = int(entry.get("_UID") or 0)
    if user >= FIRST_USER_ID and user != os.getuid():
        return b""
    message = entry["MESSAGE"]
    text = message.encode(errors="replace") if isinstance(message, str) else bytes(message)
    program = "".join(str(entry.get("SYSLOG_IDENTIFIER") or "-").split())
    process = entry.get("SYSLOG_PID") or entry.get("_PID")
    seconds = int(entry["__REALTIME_TIMESTAMP"]) / 1e6
    header = (
        f"{seconds:.6f} {entry.get('_HOSTNAME') or 'localhost'} {program}[{int(process or 0)}]: "
    )
    return (header.encode(errors="replace") + text).replace(b"\n", b" ") + b"\n"
