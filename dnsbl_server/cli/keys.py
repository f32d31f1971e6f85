"""`dnsbl key`"""

from typing import Annotated, TypeVar, get_args

import typer

from dnsbl_server.cli.common import ConfigOption
from dnsbl_server.config.transfers import Algorithm, Right
from dnsbl_server.errors import UsageError
from dnsbl_server.names import parse_domain
from dnsbl_server.text import quoted
from dnsbl_server.transfers.keygen import key_lines, new_secret

T = TypeVar("T", bound=str)

app = typer.Typer()
key = typer.Typer(no_args_is_help=True, help="Keys for zone transfers and updates.")
app.add_typer(key, name="key")


@key.command()
def new(
    name: Annotated[str, typer.Argument(help="The same on both sides.")] = "secondary",
    may: Annotated[
        list[str] | None,
        typer.Option(metavar="RIGHT", help="transfer (the default) or update. May be repeated."),
    ] = None,
    algorithm: Annotated[str, typer.Option(metavar="NAME", help="The HMAC.")] = "hmac-sha256",
    config: ConfigOption = None,
) -> None:
    """Print a new key as lines for dnsbl.toml, BIND, Knot and NSD. No file is changed."""
    hmac: Algorithm = _choice("--algorithm", algorithm, get_args(Algorithm))
    rights: list[Right] = [_choice("--may", one, get_args(Right)) for one in may or ["transfer"]]
    print(key_lines(parse_domain(name), hmac, new_secret(hmac), rights), end="")


def _choice(option: str, given: str, choices: tuple[T, ...]) -> T:
    for choice in choices:
        if choice == given.lower():
            return choice
    raise UsageError(f"{option}: expected one of {', '.join(choices)}, not {quoted(given)}")
