"""Keeps text from logs, lists and users harmless wherever it is shown."""


def printable(text: str, limit: int | None = None) -> str:
    """One line without control characters, cut to `limit` bytes of UTF-8."""
    if not text.isprintable():
        text = "".join(
            char if char.isprintable() else " " if char.isspace() else "?" for char in text
        )
    if limit is not None and len(text) * 4 > limit:
        text = text.encode()[:limit].decode(errors="ignore")
    return text


def quoted(text: str) -> str:
    """An offending value, short enough for an error message."""
    return repr(text if len(text) <= 80 else text[:77] + "...")
