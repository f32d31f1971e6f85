"""Where notifications go. Each delivery is a process, which can be ended if it hangs."""

import asyncio
import hashlib
import json
import os
import signal
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import unquote

from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.notifications.message import Message
from dnsbl_server.text import printable

TIMEOUT_SECONDS = 60
_APPRISE = (sys.executable, "-P", "-m", "dnsbl_server.notifications.through_apprise")
_OUTPUT_BYTES = 300


class DeliveryError(DnsblError):
    """The message did not arrive, as far as we know."""


class Destination(NamedTuple):
    name: str  # for people. Any part of a URL after its scheme may be a secret
    directory: Path
    url: str = ""
    command: Sequence[str] = ()

    @property
    def key(self) -> str:
        return hashlib.sha256(json.dumps([self.url, self.command]).encode()).hexdigest()[:16]

    async def send(self, message: Message) -> None:
        if self.command:
            settings = {"DNSBL_SUBJECT": message.subject, "DNSBL_EVENTS": " ".join(message.events)}
            return await self._run(self.command, message.body(for_markup=False), settings)
        url = self.url
        is_plain = url.lower().startswith("mailto") and "format=" not in unquote(url).lower()
        if is_plain:
            url += f"{'&' if '?' in url else '?'}format=text"
        job = {"url": url, "title": message.subject, "body": message.body(for_markup=not is_plain)}
        await self._run(_APPRISE, json.dumps(job), {})

    async def _run(self, command: Sequence[str], text: str, settings: dict[str, str]) -> None:
        try:
            # Not a pipe, which whatever the command leaves running would hold open.
            with _output_file() as output:
                process = await asyncio.create_subprocess_exec(
                    *command,
                    stdin=asyncio.subprocess.PIPE,
                    stdout=output,
                    stderr=output,
                    cwd=self.directory,
                    env=os.environ | settings,
                    start_new_session=True,
                )
                try:
                    await asyncio.wait_for(process.communicate(text.encode()), TIMEOUT_SECONDS)
                finally:
                    if process.returncode is None:
                        with suppress(ProcessLookupError):
                            os.killpg(process.pid, signal.SIGKILL)
                        await process.wait()
                output.seek(max(0, output.seek(0, os.SEEK_END) - _OUTPUT_BYTES))
                said = printable(output.read().decode(errors="replace")).strip()
        except TimeoutError:
            raise DeliveryError(f"no result within {TIMEOUT_SECONDS} seconds") from None
        except OSError as error:
            raise DeliveryError(f"cannot run {command[0]}: {error.strerror}") from None
        if process.returncode:
            raise DeliveryError(said or f"{command[0]} ended with status {process.returncode}")


def _output_file() -> BinaryIO:
    """In memory where that can be had: a full disk is one of the things to be told."""
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("output"), "r+b")
    return tempfile.TemporaryFile()


def destinations_of(config: Config) -> list[Destination]:
    settings, directory = config.notifications, config.path.parent
    found = [
        Destination(f"URL {number} ({url.partition(':')[0].lower()})", directory, url)
        for number, url in enumerate(settings.urls, 1)
        if url not in settings.urls[: number - 1]
    ]
    if settings.command:
        found.append(Destination("the command", directory, command=settings.command))
    return found
