"""dnsbl export"""

import asyncio
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from dnsbl_server.atomic import replacing
from dnsbl_server.cli.common import ConfigOption, ZoneOption, one_of, say
from dnsbl_server.config import load_config
from dnsbl_server.config.formats import LIST_FORMATS
from dnsbl_server.errors import UsageError

app = typer.Typer()

# The last four are written from more than a series of entries.
_FORMATS = (
    *(name for name, format in LIST_FORMATS.items() if format.is_written),
    *("rbldnsd", "bind", "ldif", "rspamd"),
)


@app.command()
def export(
    format: Annotated[
        str,
        typer.Option(
            "--format",
            metavar="FORMAT",
            callback=one_of(_FORMATS),
            help=f"One of {', '.join(_FORMATS)}.",
        ),
    ] = "plain",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Else stdout.")
    ] = None,
    zone: ZoneOption = None,
    lists: Annotated[
        list[str] | None, typer.Option("--list", metavar="NAME", help="Only this list of the zone.")
    ] = None,
    base: Annotated[
        str, typer.Option("--base", metavar="DN", help="For ldif: the entry above the zone.")
    ] = "o=dns",
    asn_output: Annotated[
        Path | None, typer.Option("--asn-output", metavar="FILE", help="For rspamd: the AS map.")
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Write out what a zone lists."""
    from dnsbl_server.export import lists as exporting
    from dnsbl_server.export import outputs

    if asn_output and format != "rspamd":
        raise UsageError("--asn-output goes with --format rspamd")
    output = None if str(output) == "-" else output
    settings = load_config(config)
    outputs.check_outputs(settings, output, asn_output)
    name = settings.zone_name(zone)
    settings = exporting.narrowed(settings, name, lists or ())
    if format == "rspamd":
        from dnsbl_server.export.rspamd_maps import export_maps

        asyncio.run(export_maps(settings, name, output, asn_output))
        return
    zone_table = asyncio.run(exporting.current_zone_table(settings))
    if format == "bind":
        from dnsbl_server.zonegen.zonefile import zone_file

        now = int(time.time())
        _write(zone_file(settings, zone_table, name, now), output)
        exporting.warn_of_expiries(zone_table, name, now, _warn)
    else:
        _write(exporting.export(zone_table, name, format, base, _warn), output)


def _warn(message: str) -> None:
    say(f"warning: {message}")


def _write(pieces: Iterable[str], output: Path | None) -> None:
    if output is None:
        sys.stdout.buffer.writelines(map(str.encode, pieces))
        sys.stdout.buffer.flush()
    else:
        with replacing(output) as file:
            file.writelines(map(str.encode, pieces))
