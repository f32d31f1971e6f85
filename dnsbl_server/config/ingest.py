"""What the ingester reads and writes: [ingest], [routing] and [maps]."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from dnsbl_server.config.maillog import MaillogSettings
from dnsbl_server.config.values import (
    Cidr,
    Count,
    Domain,
    Endpoint,
    Listener,
    Nameserver,
    from_text,
    parse_endpoint,
)
from dnsbl_server.model import LOOPBACK
from dnsbl_server.names import parse_domain
from dnsbl_server.targets import Network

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


@dataclass(frozen=True, kw_only=True)
class MapSettings:
    ip: Path | None = None
    asn: Path | None = None
    zone: Domain | None = None

    def __post_init__(self) -> None:
        if self.ip and self.ip == self.asn:
            raise ValueError("ip and asn must be different files")


Profile = Literal["classic", "cautious", "balanced"]
JOURNAL = "journal"
SYSLOG = "syslog"
BUILT_IN_RULES = ("reject", "spam", "sasl", "trap", "prefix", "crowd", "asn", "import", "restart")


def _parse_pattern(text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(text)
    except (re.error, OverflowError) as error:
        raise ValueError(f"not a regular expression: {error}") from None
    if "address" not in pattern.groupindex:
        raise ValueError("the pattern must say where the client is, with (?P<address>...)")
    return pattern


def _parse_trap(text: str) -> str:
    if not re.fullmatch(r"[^@\s]*@[^@\s]+", text):
        raise ValueError(f"{text!r} is not a mail address or @domain")
    return text.lower()


@dataclass(frozen=True, kw_only=True)
class IngestSettings(MaillogSettings):
    logs: tuple[Path, ...] = ()
    old_logs: tuple[Path, ...] = ()
    journal: bool = False
    journal_directory: Path | None = None
    journal_users: tuple[Count, ...] = ()
    syslog: tuple[Listener, ...] = ()
    syslog_senders: tuple[Cidr, ...] = (LOOPBACK, Network.host(6, 1))
    profile: Profile = "classic"
    keywords: tuple[str, ...] = ("BLOCKLIST", "spam", "Spam")
    own_marks: tuple[str, ...] = ("BLOCKLIST",)
    ignore_replies: tuple[str, ...] = ()
    sasl: bool = False
    traps: tuple[Annotated[str, from_text(_parse_trap)], ...] = ()
    patterns: dict[str, Annotated[re.Pattern[str], from_text(_parse_pattern)]] = field(
        default_factory=dict
    )

    @property
    def sources(self) -> list[str]:
        """The names of the sources to follow."""
        names = list(dict.fromkeys(os.path.normpath(path) for path in self.logs))
        return names + [JOURNAL] * self.journal + [SYSLOG] * bool(self.syslog)

    def __post_init__(self) -> None:
        for name in ("keywords", "own_marks", "ignore_replies"):
            if not all(text.strip() for text in getattr(self, name)):
                raise ValueError(f"{name} holds an empty text, which every reply would match")
        if taken := sorted(self.patterns.keys() & BUILT_IN_RULES):
            raise ValueError(f"patterns.{taken[0]}: that is the name of a built-in rule")
        if self.journal_directory and not self.journal:
            raise ValueError("journal_directory needs journal = true")
