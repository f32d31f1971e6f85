"""`dnsbl key`"""

import json
import os
from pathlib import Path
from typing import Annotated, TypeVar, get_args

import typer

from dnsbl_server.cli.common import ConfigOption, say
from dnsbl_server.config.federation import parse_site
from dnsbl_server.config.reader import key_of
from dnsbl_server.config.transfers import Algorithm, Right
from dnsbl_server.errors import UsageError
from dnsbl_server.names import parse_domain
from dnsbl_server.text import quoted
from dnsbl_server.transfers.keygen import key_lines, new_secret

T = TypeVar("T", bound=str)

app = typer.Typer()
key = typer.Typer(no_args_is_help=True, help="Keys for zone transfers, updates and shared lists.")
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


@key.command()
def site(
    name: Annotated[str, typer.Argument(help="This site's name, as in [federation].")],
    file: Annotated[
        Path, typer.Argument(help="The private key. It is made if it is missing.", readable=False)
    ],
    config: ConfigOption = None,
) -> None:
    """Make the key that signs this site's shared listings, and print the lines that use it."""
    from dnsbl_server.federation import keys

    try:
        name = parse_site(name)
    except ValueError as error:
        raise UsageError(str(error)) from None
    if not os.path.lexists(file):
        keys.create(file)
        say(f"Made {file}. Keep it secret, and readable by the account that runs `dnsbl serve`.")
    public = keys.SigningKey(file).public
    print(f"# At {name}, under [federation]")
    print(f"signing_keys = [{json.dumps(str(file.absolute()), ensure_ascii=False)}]\n")
    print(f"# At each site that trusts {name}, under [federation.public_keys]")
    print(f'{key_of("", name)} = "{public}"')


def _choice(option: str, given: str, choices: tuple[T, ...]) -> T:
    for choice in choices:
        if choice == given.lower():
            return choice
    raise UsageError(f"{option}: expected one of {', '.join(choices)}, not {quoted(given)}")
