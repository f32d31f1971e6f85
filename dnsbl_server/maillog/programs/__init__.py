"""One module for each program whose log is read. Each declares itself as `PROGRAM`."""

import importlib
import pkgutil
import re
from functools import lru_cache

from dnsbl_server.maillog.events import Program

PROGRAMS: tuple[Program, ...] = tuple(
    importlib.import_module(f"{__name__}.{module.name}").PROGRAM
    for module in pkgutil.iter_modules(__path__)
)


@lru_cache(maxsize=256)
def tagged(tag: str) -> Program | None:
    """The program that logs under this syslog tag."""
    return next((one for one in PROGRAMS if re.fullmatch(one.tags, tag)), None)


def writer_of(message: str) -> Program | None:
    """The program whose own log file, which has no tags, holds such a line."""
    return next((one for one in PROGRAMS if one.opening and one.opening.match(message)), None)
