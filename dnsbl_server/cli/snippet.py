"""dnsbl snippet"""

import asyncio
from typing import Annotated

import typer

from dnsbl_server.cli.common import ConfigOption, ZoneOption
from dnsbl_server.config import load_config

app = typer.Typer()


@app.command()
def snippet(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME",
            help="sendmail, sendmail-enhdnsbl, postfix, postscreen, exim, spamassassin, rspamd,"
            " rspamd-maps, unbound or bind.",
        ),
    ],
    zone: ZoneOption = None,
    config: ConfigOption = None,
) -> None:
    """Print the configuration for a mail server or resolver."""
    from dnsbl_server import snippets

    settings = load_config(config)
    print(asyncio.run(snippets.snippet(settings, name, settings.zone_name(zone))), end="")
