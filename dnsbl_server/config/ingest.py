"""[ingest]"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class IngestSettings:
    logs: tuple[Path, ...] = ()
    profile: Literal["classic", "cautious"] = "classic"
