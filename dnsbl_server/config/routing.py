"""[routing]"""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class RoutingSettings:
    table: Path | None = None
    online: bool = False
