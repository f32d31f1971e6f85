"""dnsbl web"""

import asyncio

import typer

from dnsbl_server.cli.common import ConfigOption
from dnsbl_server.config import load_config
from dnsbl_server.logs import log_to_stderr

app = typer.Typer()


@app.command()
def web(config: ConfigOption = None) -> None:
    """Run the public lookup page. SIGHUP reloads the configuration."""
    from dnsbl_server.web.server import serve

    log_to_stderr()
    asyncio.run(serve(load_config(config)))
