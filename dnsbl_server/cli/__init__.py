"""The `dnsbl` command."""

import gc
import io
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from dnsbl_server import __version__
from dnsbl_server.errors import DnsblError
from dnsbl_server.text import printable

# Each module's `app` holds these commands. Only the one asked for is imported, to start quickly.
MODULES = {
    "init": ("init",),
    "serve": ("serve",),
    "monitor": ("monitor",),
    "web": ("web",),
    "manual": ("report", "delist", "allow"),
    "bans": ("list",),
    "explain": ("explain",),
    "purge": ("purge",),
    "importing": ("import",),
    "exporting": ("export",),
    "check": ("check",),
    "routes": ("routes",),
    "keys": ("key",),
    "approval": ("pending", "approve", "reject"),
    "audit": ("audit",),
    "policy": ("policy",),
    "snippet": ("snippet",),
    "doctor": ("doctor",),
    "stats": ("stats",),
    "backup": ("backup", "restore"),
}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dnsbl-server {__version__}")
        raise typer.Exit


def _options(
    config: Annotated[
        Path | None, typer.Option("--config", "-c", metavar="FILE", help="Configuration file.")
    ] = None,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """A DNS blocklist server that builds its list from mail logs."""
    if config:
        os.environ["DNSBL_CONFIG"] = str(config)


def build_app(command: str | None = None) -> typer.Typer:
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    wanted = [module for module, commands in MODULES.items() if command in commands]
    for module in wanted or (["init"] if command == "--version" else MODULES):
        app.add_typer(import_module(f"{__name__}.{module}").app)
    return app


def main() -> None:
    arguments = sys.argv[3:] if sys.argv[1:2] in (["-c"], ["--config"]) else sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a reason may not fit the locale
    gc.disable()  # importing makes no garbage, and looking for some is a tenth of a short command
    app = build_app(next(iter(arguments), None))
    gc.freeze()
    gc.enable()
    try:
        app(prog_name="dnsbl")
    except (DnsblError, OSError) as error:
        for line in str(error).split("\n"):
            print(f"dnsbl: {printable(line)}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))
