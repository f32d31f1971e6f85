"""[lists.NAME]"""

from dataclasses import dataclass
from pathlib import Path

from dnsbl_server.config.values import Code


@dataclass(frozen=True, kw_only=True)
class ListSettings:
    files: tuple[Path, ...] = ()
    format: str = "auto"
    code: Code | None = None

    @property
    def may_start_empty(self) -> bool:
        """Whether the server starts, and gives SERVFAIL, when this list cannot be loaded."""
        return False
