"""[maps]"""

from dataclasses import dataclass
from pathlib import Path

from dnsbl_server.config.values import Domain


@dataclass(frozen=True, kw_only=True)
class MapSettings:
    ip: Path | None = None
    asn: Path | None = None
    zone: Domain | None = None

    def __post_init__(self) -> None:
        if self.ip and self.ip == self.asn:
            raise ValueError("ip and asn must be different files")
