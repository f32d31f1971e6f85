"""Follows the systemd journal, through journalctl.

`journalctl --follow` keeps to the present boot, unless it is given `--merge`; and with that it also
opens the journals of other machines. So we give it `--merge` and name the one directory to read.

In a directory of several hosts it moves through all their files by time, and skips an entry that
arrives after a later one from another host. So there each host has a journalctl and a cursor.
"""

import asyncio
import json
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dnsbl_server.config.ingest import JOURNAL, IngestSettings
from dnsbl_server.ingest.source import BATCH_BYTES, Bell, Lines, Loss
from dnsbl_server.maillog import journal
from dnsbl_server.times import format_instant

RESTART_SECONDS = 5
HOST_SEARCH_SECONDS = 60  # and at once when a file comes or goes
MAX_HOSTS = 100
_ANY_HOST = ""


class JournalSource(Bell):
    """A host's place is a cursor or, until it has had an entry, `@` and a time.

    The position is the place of each host. That of `_ANY_HOST` is where a new host starts.
    """

    def __init__(self, settings: IngestSettings) -> None:
        super().__init__()
        self.name = JOURNAL
        self.problem = ""
        self._settings = settings
        self._places: dict[str, str] = {}
        self._readers: dict[str, _Journalctl] = {}
        self._directory: Path | None = None
        self._hosts: list[str] = []
        self._searched: object = None
        self._search_problem = ""

    async def open(self, position: str | None, *, from_start: bool) -> Lines:
        await self.drain()
        position = position or ("@0" if from_start else f"@{time.time():.6f}")
        self._places = json.loads(position) if position[0] == "{" else {_ANY_HOST: position}
        await self._keep_readers()
        return Lines([], self._position())

    async def read(self) -> Lines:
        lines, losses = list[bytes](), list[Loss]()
        for host, reader in self._readers.items():
            lines += reader.take(losses)
            self._places[host] = reader.place
        await self._keep_readers()
        problems = (self._search_problem, *(reader.problem for reader in self._readers.values()))
        self.problem = next(filter(None, problems), "")
        chunks = [(self.name, b"".join(lines))] if any(lines) else []
        return Lines(chunks, self._position(), losses)

    async def drain(self) -> Lines:
        while self._readers:
            await self._readers.popitem()[1].stop()
        return Lines([], self._position())

    def _position(self) -> str:
        return json.dumps(self._places, sort_keys=True)

    async def _keep_readers(self) -> None:
        directory = self._settings.journal_directory or local_directory()
        if directory != self._directory:
            await self.drain()
            self._directory = directory
        if directory is None:
            self._search_problem = "this machine has no journal in /var/log or /run/log"
            return
        if self._settings.journal_directory:
            await self._search(directory)
        else:
            self._hosts, self._search_problem = [_ANY_HOST], ""
        for host in self._hosts:
            if host not in self._readers:
                place = self._places.get(host, self._places[_ANY_HOST])
                self._readers[host] = _Journalctl(self._settings, directory, host, place, self.wake)
            await self._readers[host].keep_running()

    async def _search(self, directory: Path) -> None:
        try:
            seconds = RESTART_SECONDS if self._search_problem else HOST_SEARCH_SECONDS
            searched = directory.stat().st_mtime_ns, time.monotonic() // seconds
            if searched == self._searched:
                return
            self._searched = searched
            process = await _journalctl(directory, "--field=_HOSTNAME")
        except OSError as error:
            self._search_problem = f"{error.filename}: {error.strerror}"
            return
        names, errors = await process.communicate()
        self._hosts = list(dict.fromkeys(self._hosts + os.fsdecode(names).split()))
        self._search_problem = "" if self._hosts else _complaint(errors or b"no entry so far")
        if len(self._hosts) > MAX_HOSTS:
            self._search_problem = f"{directory} has more than {MAX_HOSTS} hosts"
            del self._hosts[MAX_HOSTS:]


class _Journalctl:
    """One `journalctl --follow`, which is started again whenever it ends."""

    def __init__(
        self,
        settings: IngestSettings,
        directory: Path,
        host: str,
        place: str,
        wake: Callable[[], None],
    ) -> None:
        self.place = place
        self.problem = ""
        self._settings, self._directory, self._host, self._wake = settings, directory, host, wake
        self._process: asyncio.subprocess.Process | None = None
        self._listeners: list[asyncio.Task[None]] = []
        self._entries: asyncio.Queue[bytes] = asyncio.Queue(16)
        self._started = -float("inf")
        self._losses: list[Loss] = []

    def take(self, losses: list[Loss]) -> list[bytes]:
        losses += self._losses
        lines, self._losses = [], []
        while not self._entries.empty():
            for text in self._entries.get_nowait().splitlines():
                try:
                    entry = json.loads(text)
                    cursor = entry["__CURSOR"]
                    if _identity(cursor) != _identity(self.place):
                        self.place, self.problem = cursor, ""
                        lines.append(journal.line_of(entry, self._settings.journal_users))
                except (ValueError, KeyError, TypeError):
                    losses.append(Loss("long", f"{JOURNAL}: skipping an entry that is cut short"))
        return lines

    async def keep_running(self) -> None:
        has_ended = all(listener.done() for listener in self._listeners) and self._entries.empty()
        if not has_ended or time.monotonic() - self._started < RESTART_SECONDS:
            return
        await self.stop()
        is_first, self._started = self._started < 0, time.monotonic()
        # --after-cursor would skip an unread entry if the cursor's own has been vacuumed.
        start = f"{'--since' if self.place.startswith('@') else '--cursor'}={self.place}"
        matches = []
        for match in ["+", *journal.matches(self._settings)]:
            matches += (
                [match, f"_HOSTNAME={self._host}"] if self._host and match == "+" else [match]
            )
        try:
            if is_first:
                await self._check_for_gap()
            self._process = process = await _journalctl(
                self._directory,
                *("--follow", "--no-tail", "--all", "--output=json", start),
                f"--output-fields={journal.FIELDS}",
                *matches[1:],
            )
        except OSError as error:
            self.problem = f"cannot run journalctl: {error.strerror}"
            return
        assert process.stdout and process.stderr
        self.problem = "" if self.problem == _ENDED else self.problem
        self._listeners = [
            asyncio.create_task(self._take_entries(process.stdout)),
            asyncio.create_task(self._take_complaints(process.stderr)),
        ]

    async def stop(self) -> None:
        for listener in self._listeners:
            listener.cancel()
        await asyncio.gather(*self._listeners, return_exceptions=True)
        if self._process:
            with suppress(ProcessLookupError):
                self._process.kill()
            await self._process.communicate()
        self._process, self._listeners = None, []

    async def _check_for_gap(self) -> None:
        """The journal drops its oldest files first. If all that is left is newer, some is lost."""
        if (read := _identity(self.place).get("t")) is None:
            return
        host = [f"_HOSTNAME={self._host}"] if self._host else []
        process = await _journalctl(self._directory, "--output=json", "--output-fields=_PID", *host)
        assert process.stdout
        first = await process.stdout.readline()
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()
        with suppress(ValueError, KeyError):
            since, until = int(read, 16), int(json.loads(first)["__REALTIME_TIMESTAMP"])
            if since < until:
                times = " to ".join(format_instant(when // 10**6) for when in (since, until))
                detail = f"{JOURNAL}: entries from {times} may be lost: they are no longer kept"
                self._losses.append(Loss("gap", detail))

    async def _take_entries(self, output: asyncio.StreamReader) -> None:
        unfinished = b""
        while block := await output.read(BATCH_BYTES // 8):
            whole, _, unfinished = (unfinished + block).rpartition(b"\n")
            unfinished = unfinished[-BATCH_BYTES:]
            await self._entries.put(whole)
            self._wake()
        self.problem = self.problem or _ENDED

    async def _take_complaints(self, errors: asyncio.StreamReader) -> None:
        while text := await errors.read(1024):
            self.problem = _complaint(text)


_ENDED = "journalctl ended"


def local_directory() -> Path | None:
    """Where journald writes now. It removes the one in /run when it moves on to /var."""
    with suppress(OSError), open("/etc/machine-id", encoding="ascii", errors="replace") as file:
        machine = file.read().strip()
        for directory in (f"/run/log/journal/{machine}", f"/var/log/journal/{machine}"):
            if machine and os.path.isdir(directory) and not _is_empty(directory):
                return Path(directory)
    return None


def _is_empty(directory: str) -> bool:
    try:
        return not os.listdir(directory)
    except OSError:
        return False  # journalctl will say why it cannot be read


async def _journalctl(directory: Path, *arguments: str) -> asyncio.subprocess.Process:
    pipe = asyncio.subprocess.PIPE
    return await asyncio.create_subprocess_exec(
        *("journalctl", "--merge", f"--directory={directory}", *arguments),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=pipe,
        stderr=pipe,
    )


def _identity(cursor: str) -> dict[str, str]:
    """A cursor without its sequence number, which changes when journald moves an entry to /var."""
    fields = (field.partition("=") for field in cursor.split(";"))
    return {name: value for name, _, value in fields if name not in ("s", "i")}


def _complaint(text: bytes) -> str:
    return f"journalctl: {' '.join(text.decode(errors='replace').split())}"
