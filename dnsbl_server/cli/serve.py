"""dnsbl serve"""

import typer

from dnsbl_server.cli.common import ConfigOption
from dnsbl_server.config import load_config
from dnsbl_server.logs import log_to_stderr

app = typer.Typer()


@app.command()
def serve(config: ConfigOption = None) -> None:
    """Run the nameserver. SIGHUP reloads the configuration."""
    from dnsbl_server.service.start import serve

    log_to_stderr()
    serve(load_config(config))
