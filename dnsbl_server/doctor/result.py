"""The outcome of one check."""

from typing import Literal, NamedTuple

SERVER_LOG = "the log of `dnsbl serve` (journalctl -u dnsbl)"


class Result(NamedTuple):
    status: Literal["ok", "warning", "failed"]
    check: str
    detail: str
    advice: str | None = None


def passed(check: str, detail: str) -> Result:
    return Result("ok", check, detail)


def warned(check: str, detail: str, advice: str) -> Result:
    return Result("warning", check, detail, advice)


def failed(check: str, detail: str, advice: str) -> Result:
    return Result("failed", check, detail, advice)
