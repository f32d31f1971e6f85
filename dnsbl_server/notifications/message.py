"""What a notification says, with other people's words kept apart from ours.

A subject holds only our own words. In the body, quoted text follows a label on the same line, so
it can never start a line: not a header, not a `~!` escape of mail(1), not another notice.
"""

import socket
from collections.abc import Sequence
from typing import NamedTuple

from dnsbl_server.config.notifications import Event
from dnsbl_server.text import printable

MAX_QUOTE_BYTES = 500
# Chat services each have their own markup and mentions, and several have no way to escape them.
# None gives a meaning to the full-width forms, which read the same.
_FULL_WIDTH = {ord(char): ord(char) + 0xFEE0 for char in "!#$%&*+:<=>@[\\]^_`{|}~/"}


class Notice(NamedTuple):
    text: str
    quotes: Sequence[tuple[str, str]] = ()  # a label, and text that we did not write
    advice: str = ""


class Topic(NamedTuple):
    """The notices of one kind of event."""

    event: Event | None  # None for a test
    headline: str
    notices: Sequence[Notice]


class Message(NamedTuple):
    topics: Sequence[Topic]

    @property
    def events(self) -> list[str]:
        return list(dict.fromkeys(topic.event or "test" for topic in self.topics))

    @property
    def subject(self) -> str:
        headlines = ", ".join(topic.headline for topic in self.topics)
        return printable(f"dnsbl on {socket.gethostname()}: {headlines}")

    def body(self, *, for_markup: bool) -> str:
        notices = [notice for topic in self.topics for notice in topic.notices]
        return "\n\n".join(_spell(notice, for_markup) for notice in notices) + "\n"


def _spell(notice: Notice, for_markup: bool) -> str:
    lines = [notice.text]
    for label, text in notice.quotes:
        shown = printable(text, MAX_QUOTE_BYTES)
        if len(shown) < len(text):
            shown += "..."
        if shown:
            lines.append(f"  {label}: {shown.translate(_FULL_WIDTH) if for_markup else shown}")
    return "\n".join([*lines, f"  {notice.advice}"] if notice.advice else lines)
