"""dnsbl policy"""

import textwrap

import typer

from dnsbl_server.cli.common import ConfigOption, JsonOption, ZoneOption, print_json
from dnsbl_server.config import load_config
from dnsbl_server.explain.criteria import describe
from dnsbl_server.text import printable

app = typer.Typer()

_BULLET = textwrap.TextWrapper(79, "- ", "  ", break_long_words=False, break_on_hyphens=False)


@app.command()
def policy(
    zone: ZoneOption = None, as_json: JsonOption = False, config: ConfigOption = None
) -> None:
    """Print the listing and removal criteria, as Markdown to publish."""
    sections = describe(load_config(config), zone)
    if as_json:
        print_json([section._asdict() for section in sections])
        return
    blocks = []
    for heading, paragraphs in sections:
        blocks += [f"## {heading}", "\n".join(_BULLET.fill(printable(p)) for p in paragraphs)]
    print("\n\n".join(blocks))
