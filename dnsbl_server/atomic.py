"""Writes a file so that a reader, or a crash, finds the old one or the new one whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from dnsbl_server.errors import DnsblError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path`, and its permissions, if the block ends well."""
    real = Path(os.path.realpath(path))
    draft = real.with_name(f".{real.name}.{os.urandom(4).hex()}.tmp")
    try:
        if path.exists() and not path.is_file():  # /dev/stdout or a pipe
            with path.open("wb") as file:
                yield file
            return
        try:
            with draft.open("xb") as file:
                with suppress(FileNotFoundError):
                    os.fchmod(file.fileno(), real.stat().st_mode & 0o777)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(real)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DnsblError(f"{path}: cannot write it: {error.strerror or error}") from None
