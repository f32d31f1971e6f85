"""dnsbl snippet"""

import asyncio
from typing import Annotated

import typer

from dnsbl_server.cli.common import ConfigOption, ZoneOption, say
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
    key: Annotated[
        str | None, typer.Option(metavar="NAME", help="Ask with this [access_keys.NAME].")
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Print the configuration for a mail server or resolver."""
    from dnsbl_server import snippets

    settings = load_config(config)
    text = asyncio.run(snippets.snippet(settings, name, settings.zone_name(zone), key))
    if name.lower() == "postfix" and snippets.postfix_has_restrictions():
        say(
            f"warning: {snippets.POSTFIX_SETTINGS} sets smtpd_recipient_restrictions already, and"
            " Postfix uses only the last setting. Merge the two before you reload it."
        )
    print(text, end="")
