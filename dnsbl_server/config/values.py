"""The kinds of value that a setting can have. Each pairs a type with the function that reads it."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.model import parse_code
from dnsbl_server.names import parse_domain
from dnsbl_server.targets import Network, parse_address, parse_network
from dnsbl_server.text import quoted
from dnsbl_server.times import parse_duration

MAX_TTL = 2**31 - 1  # RFC 2181 section 8


class Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def reachable(self) -> "Endpoint":
        """Where a client on this machine finds a server that listens here."""
        return self._replace(host={"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host))


def parse_endpoint(text: str, default_port: int | None = None) -> Endpoint:
    """`192.0.2.1:53` or `[2001:db8::1]:53`."""
    if text.startswith("["):
        host, _, port = text[1:].partition("]")
        port = port.removeprefix(":")
    elif text.count(":") == 1:
        host, _, port = text.partition(":")
    else:
        host, port = text, ""
    if not port and default_port:
        port = str(default_port)
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and 0 < int(port) < 65536):
        raise InvalidValueError(
            f"{quoted(text)} is not an address and port such as 127.0.0.1:5300 or [::1]:5300"
        )
    return Endpoint(str(parse_address(host)), int(port))


def from_text(parse: Callable[[str], object]) -> Callable[[object], object]:
    """The reader of a setting that is written as a string."""

    def read(value: object) -> object:
        if not isinstance(value, str):
            raise ValueError(f"expected a string in quotes, not {value!r}")
        return parse(value)

    return read


def between(low: int, high: int) -> Callable[[object], int]:
    """The reader of a whole number within bounds."""

    def read(value: object) -> int:
        if type(value) is not int or not low <= value <= high:
            raise ValueError(f"expected a whole number from {low} to {high}, not {value!r}")
        return value

    return read


def _read_duration(value: object) -> int:
    return parse_duration(str(value))


def _read_ttl(value: object) -> int:
    return between(0, MAX_TTL)(_read_duration(value))


Duration = Annotated[int, _read_duration]
Ttl = Annotated[int, _read_ttl]
Count = Annotated[int, between(0, 2**31 - 1)]
Positive = Annotated[int, between(1, 2**31 - 1)]
Code = Annotated[int, from_text(parse_code)]
Domain = Annotated[str, from_text(parse_domain)]
Address = Annotated[Network, from_text(parse_address)]
Cidr = Annotated[Network, from_text(parse_network)]
Listener = Annotated[Endpoint, from_text(parse_endpoint)]
Nameserver = Annotated[Endpoint, from_text(lambda text: parse_endpoint(text, 53))]
