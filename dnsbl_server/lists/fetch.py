"""Fetches a URL into a file, conditionally and under a size cap."""

import time
import urllib.request
from datetime import UTC
from email.message import Message
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from http.client import HTTPException, HTTPResponse
from typing import IO, Any
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit

from dnsbl_server import __version__
from dnsbl_server.config.lists import label_of
from dnsbl_server.lists.schedule import FetchError

SILENCE_SECONDS = 20
TOTAL_SECONDS = 600
_BLOCK_BYTES = 256 * 1024
_CONDITIONS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


class _Redirects(urllib.request.HTTPRedirectHandler):
    max_redirections = 5
    was_answered = False

    def redirect_request(self, *arguments: Any) -> urllib.request.Request | None:
        request, response, *_, target = arguments
        self.was_answered = True
        response.close()  # its body would otherwise be read, whatever its size
        if urlsplit(target).scheme not in (request.type, "https"):
            raise OSError("redirected to a less safe kind of URL")
        return super().redirect_request(*arguments)


def fetch(
    url: str, file: IO[bytes], limit: int, conditions: dict[str, str]
) -> dict[str, str] | None:
    """Returns the conditions for the next fetch, or None if nothing has changed."""
    headers = {"User-Agent": f"dnsbl-server/{__version__}", **conditions}
    redirects, was_answered, retry_after = _Redirects(), True, 0.0
    try:
        request = urllib.request.Request(url, headers=headers)
        with urllib.request.build_opener(redirects).open(request, None, SILENCE_SECONDS) as reply:
            _copy(reply, file, limit)
            given = reply.headers
            return {ask: given[name] for name, ask in _CONDITIONS.items() if name in given}
    except HTTPError as error:
        error.close()
        if error.code == HTTPStatus.NOT_MODIFIED and conditions:
            return None
        problem, retry_after = f"HTTP status {error.code}", _retry_after(error.headers)
    except HTTPException as error:
        problem = f"the reply is cut short or malformed ({type(error).__name__})"
    except (OSError, ValueError) as error:
        # urllib wraps only what goes wrong before the request has been sent.
        was_answered = redirects.was_answered or not isinstance(error, URLError)
        cause = getattr(error, "reason", error)
        problem = getattr(cause, "strerror", None) or str(cause)
    raise FetchError(
        f"cannot fetch {label_of(url)}: {problem}",
        was_answered=was_answered,
        retry_after=retry_after,
    )


def _retry_after(headers: Message) -> float:
    """Seconds. A date is measured by the publisher's own clock, if it gives that (RFC 9110)."""
    text = str(headers.get("Retry-After", "")).strip()
    if text.isascii() and text.isdigit():
        return min(float(text), 2.0**32)
    then, now = (_instant(str(headers.get(name, ""))) for name in ("Retry-After", "Date"))
    return max(0, then - (now or time.time()))


def _instant(text: str) -> float:
    try:
        moment = parsedate_to_datetime(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return 0


def _copy(reply: HTTPResponse, file: IO[bytes], limit: int) -> None:
    if reply.status != HTTPStatus.OK:
        raise OSError(f"HTTP status {reply.status}")
    promised, size, deadline = reply.length or 0, 0, time.monotonic() + TOTAL_SECONDS
    while max(promised, size) <= limit and (block := reply.read1(_BLOCK_BYTES)):
        size += file.write(block)
        if time.monotonic() > deadline:
            raise OSError(f"not complete after {TOTAL_SECONDS} seconds")
    if max(promised, size) > limit:
        raise OSError(f"larger than max_size, {limit:,} bytes")
    if size < promised:
        raise OSError(f"cut short at {size:,} of {promised:,} bytes")
