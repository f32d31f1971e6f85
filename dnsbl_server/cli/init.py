"""dnsbl init"""

from pathlib import Path
from typing import Annotated

import typer

from dnsbl_server.cli.common import say
from dnsbl_server.config import FILE_NAME
from dnsbl_server.config.starter import write_starter

app = typer.Typer()


@app.command()
def init(
    zone: Annotated[str, typer.Option(metavar="NAME", help="Such as bl.example.org.")],
    directory: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
    config: Annotated[
        Path | None, typer.Option("--config", "-c", metavar="FILE", help="Write this file.")
    ] = None,
) -> None:
    """Write a short, commented configuration."""
    path = config or directory / FILE_NAME
    name = write_starter(path, zone)
    option = "" if path == Path(FILE_NAME) else f" -c {path}"
    say(f"Wrote {path}. Start the nameserver with `dnsbl serve{option}`, then try:")
    say(f"  dig @127.0.0.1 -p 5300 2.0.0.127.{name}")
