"""dnsbl explain"""

import asyncio
import json
import time
from typing import Annotated

import typer

from dnsbl_server.cli.common import ConfigOption, JsonOption, print_lines, target_of
from dnsbl_server.config import Config, load_config
from dnsbl_server.config.access_keys import hide_keys
from dnsbl_server.explain import complaints
from dnsbl_server.explain.complaint_report import ComplaintReport, report_on_party
from dnsbl_server.explain.complaints import Party
from dnsbl_server.explain.target_report import TargetReport, report_on
from dnsbl_server.store import open_store
from dnsbl_server.targets import Target

app = typer.Typer()


@app.command()
def explain(
    subject: Annotated[
        str,
        typer.Argument(
            metavar="WHO", help="An IP address, prefix or AS; a mail address, domain or host name."
        ),
    ],
    everything: Annotated[
        bool, typer.Option("--all", help="For a name: search all rejections, show all servers.")
    ] = False,
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say why an address is listed, or why somebody's mail bounced."""
    asked = complaints.parse_party(subject) or target_of(subject)
    settings = load_config(config)
    report = asyncio.run(_gather(settings, asked, everything))
    # A mail server logs the name that it asked for, and this output gets passed on to senders.
    if as_json:
        print(hide_keys(settings, json.dumps(report.as_json(), indent=2)))
    else:
        print_lines(hide_keys(settings, line) for line in report.lines())


async def _gather(
    config: Config, asked: Party | Target, everything: bool
) -> TargetReport | ComplaintReport:
    now = int(time.time())
    async with open_store(config.database) as store, store.read() as reader:
        if isinstance(asked, Party):
            return await report_on_party(reader, config, asked, now, everything=everything)
        return await report_on(reader, config, asked, now)
