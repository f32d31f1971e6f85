"""dnsbl routes"""

import asyncio

import typer

from dnsbl_server.bans import route_refresh
from dnsbl_server.cli.common import ConfigOption, say
from dnsbl_server.config import load_config
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.logs import log_to_stderr

routes = typer.Typer(
    help="Routing data: which prefix and AS an address is in.", no_args_is_help=True
)
app = typer.Typer()
app.add_typer(routes, name="routes")


@routes.command()
def refresh(config: ConfigOption = None) -> None:
    """Fill in prefix, AS and provider for the addresses on record, and update listed ASes."""
    log_to_stderr()
    moved, problems = asyncio.run(route_refresh.refresh(load_config(config)))
    say(f"{number_of(moved, 'address')} got a new prefix or AS")
    if problems:
        raise DnsblError("\n".join(problems))
