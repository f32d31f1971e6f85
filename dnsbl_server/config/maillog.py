"""The settings under [ingest] that say how log lines are read."""

import re
from dataclasses import dataclass, field
from typing import Annotated

from dnsbl_server import categories
from dnsbl_server.config.values import from_text

# The others come from the recipient, from an operator's pattern or from many lines together.
REPLY_CATEGORIES = tuple(
    category
    for category in categories.REJECTIONS
    if category not in (categories.HARVESTING, categories.PATTERN, categories.UNKNOWN)
)


def _parse_category(text: str) -> str:
    if text not in REPLY_CATEGORIES:
        raise ValueError(f"not a category of replies; they are {', '.join(REPLY_CATEGORIES)}")
    return text


def _parse_phrase(text: str) -> str:
    if not text.strip():
        raise ValueError("holds an empty text, which every reply would match")
    return " ".join(text.lower().split())


def _parse_container(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", text):
        raise ValueError(f"{text!r} is not the name of a container")
    return text


@dataclass(frozen=True, kw_only=True)
class MaillogSettings:
    replies: dict[
        Annotated[str, from_text(_parse_category)],
        tuple[Annotated[str, from_text(_parse_phrase)], ...],
    ] = field(default_factory=dict)
    containers: tuple[Annotated[str, from_text(_parse_container)], ...] = ()
