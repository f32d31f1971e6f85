"""Regular expressions that are compiled when they are first used.

The parsers have over a hundred, which would slow the start of a command, and one
log needs few of them. Write `(?>(?:x)*)` for a possessive group: Python 3.11.2 gets that wrong.
"""

import re
from typing import Any, cast


class _Deferred:
    def __init__(self, pattern: str, flags: int) -> None:
        self.pattern, self._flags = pattern, flags

    def __getattr__(self, name: str) -> Any:
        """Runs once for each method, which is then found without it."""
        value = self.__dict__[name] = getattr(re.compile(self.pattern, self._flags), name)
        return value


def regex(pattern: str, flags: int = 0) -> re.Pattern[str]:
    return cast("re.Pattern[str]", _Deferred(pattern, flags))
