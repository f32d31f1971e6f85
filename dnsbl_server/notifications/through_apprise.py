"""The program that hands one message to Apprise. It reads `url`, `title` and `body` as JSON from
stdin, where no other account can see the URL, and says why if it fails."""

import json
import logging
import re
import sys


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.said: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.said.append(record.getMessage())


def send(url: str, title: str, body: str) -> str:
    """Returns what went wrong, or nothing."""
    try:
        import apprise
    except ImportError:
        return "Apprise is not installed: use `install.sh --notify`, or pip's extra `notify`"
    complaints = _Complaints()
    logging.getLogger().addHandler(complaints)
    service = apprise.Apprise.instantiate(url)
    if service is None:
        # What Apprise says of a URL that it cannot parse quotes parts of it.
        return "Apprise cannot use this URL; check its scheme, and that nothing in it is missing"
    # A service refuses a message that is too long for it, and would do so at every retry.
    if service.overflow_mode == apprise.OverflowMode.UPSTREAM:
        service.overflow_mode = apprise.OverflowMode.TRUNCATE
    if apprise.Apprise(service).notify(body, title, body_format=apprise.NotifyFormat.TEXT):
        return ""
    said = " ".join(dict.fromkeys(complaints.said)) or "Apprise could not deliver it"
    said = re.sub(r"(\w+://)\S+", r"\1...", said)
    return said.replace(service.password, "...") if service.password else said


if __name__ == "__main__":
    sys.exit(send(**json.load(sys.stdin)) or None)
