"""[server]"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from dnsbl_server.config.values import Cidr, Count, Duration, Endpoint, Listener, Positive, between

MAX_WORKERS = 64
MAX_LISTEN = 256  # native/engine/udp.h


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    listen: tuple[Listener, ...] = (Endpoint("127.0.0.1", 5300),)
    workers: Annotated[int, between(1, MAX_WORKERS)] = 1
    xdp: tuple[str, ...] = ()  # names of network interfaces
    metrics: Listener | None = None
    tcp_connections: Positive = 256
    tcp_idle: Duration = 10
    allow_query: tuple[Cidr, ...] | None = None
    rate_limit: Count = 0
    rate_limit_exempt: tuple[Cidr, ...] = ()
    query_log: Path | None = None

    def __post_init__(self) -> None:
        if not self.listen:
            raise ValueError("listen needs at least one address")
        if len(self.listen) > MAX_LISTEN:
            raise ValueError(f"listen takes at most {MAX_LISTEN} addresses; 0.0.0.0 stands for all")
        if len(set(self.listen)) < len(self.listen):
            raise ValueError("listen names an address twice")
        if len(set(self.xdp)) < len(self.xdp):
            raise ValueError("xdp names an interface twice")
        if self.tcp_idle < 1:
            raise ValueError("tcp_idle must be at least 1s")
