"""[routing]"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from dnsbl_server.config.values import Endpoint, Nameserver, from_text, parse_endpoint
from dnsbl_server.names import parse_domain

WHOIS_PORT = 43


def _parse_whois(text: str) -> Endpoint:
    """An address or a host name, with or without a port."""
    host, colon, port = text.partition(":")
    if text.startswith("[") or ":" in port:
        raise ValueError("ipwhois reaches whois servers over IPv4 only")
    if not host[-1:].isalpha():
        return parse_endpoint(text, WHOIS_PORT)
    number = parse_endpoint(f"0.0.0.0:{port}").port if colon else WHOIS_PORT
    return Endpoint(parse_domain(host), number)


@dataclass(frozen=True, kw_only=True)
class RoutingSettings:
    table: Path | None = None
    online: bool = False
    resolver: Nameserver | None = None
    whois: Annotated[Endpoint, from_text(_parse_whois)] = Endpoint("whois.radb.net", WHOIS_PORT)
