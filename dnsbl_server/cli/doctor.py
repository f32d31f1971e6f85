"""dnsbl doctor"""

import asyncio
import sys
from typing import Annotated

import typer

from dnsbl_server.cli.common import ConfigOption, JsonOption, print_json, print_lines
from dnsbl_server.config import load_config
from dnsbl_server.config.values import parse_endpoint
from dnsbl_server.errors import DnsblError

app = typer.Typer()


@app.command()
def doctor(
    resolver: Annotated[
        list[str] | None,
        typer.Option(metavar="ADDRESS", help="The mail server's resolver, if not this machine's."),
    ] = None,
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check the installation from end to end, and say what to mend."""
    from dnsbl_server.doctor import examine

    resolvers = [parse_endpoint(text, 53) for text in resolver or ()]
    results = asyncio.run(examine(load_config(config), resolvers))
    if as_json:
        print_json([result._asdict() for result in results])
    else:
        for status, check, detail, advice in results:
            print_lines([f"{status:8} {check:10} {detail}"], indent=20)
            if advice:
                print_lines([f"{'':19} -> {advice}"], indent=23)
        sys.stdout.flush()  # before the count of failures, which goes to stderr
    if failures := sum(result.status == "failed" for result in results):
        raise DnsblError(f"{failures} of {len(results)} checks failed")
