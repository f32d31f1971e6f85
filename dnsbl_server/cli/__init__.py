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
from dnsbl_server.cli.terminal import width_of, wrapped
from dnsbl_server.errors import DnsblError, UsageError
from dnsbl_server.text import printable

# Each module's `app` holds these commands. Only the one asked for is imported, to start quickly.
MODULES = {
    "init": ("init",),
    "simulate": ("simulate",),
    "serve": ("serve",),
    "monitor": ("monitor",),
    "web": ("web",),
    "manual": ("report", "delist", "allow"),
    "bans": ("list",),
    "explain": ("explain",),
    "purge": ("purge",),
    "retention": ("prune", "erase"),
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
    "notify": ("notify",),
    "backup": ("backup", "restore"),
}
# Their commands never ask asyncio itself for TLS.
_WITHOUT_TLS = frozenset({"manual", "bans", "explain", "approval", "audit", "stats", "policy"})
# What people who know other tools type first.
_MEANT = {
    "`dnsbl report ADDRESS` bans an address": ("ban", "block", "add", "blacklist", "deny"),
    "`dnsbl delist ADDRESS` ends a ban": ("unban", "unblock", "unlist", "remove", "delete"),
    "`dnsbl allow ADDRESS` keeps an address from being banned": ("whitelist", "allowlist"),
    "`dnsbl explain ADDRESS` says whether and why an address is listed": ("lookup", "query", "why"),
    "`dnsbl doctor` checks the installation, and `dnsbl stats` shows its figures": ("status",),
}
_REFUSALS = ("permission denied", "no permission", "its permissions", "cannot write it")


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
    wanted = [module for module, commands in MODULES.items() if command in commands]
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=not wanted and command != "--version",
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    if _WITHOUT_TLS.intersection(wanted):
        _import_asyncio_without_tls()
    for module in wanted or (() if command == "--version" else MODULES):
        app.add_typer(import_module(f"{__name__}.{module}").app)
    return app


def _import_asyncio_without_tls() -> None:
    """asyncio loads OpenSSL if it can, which is a twentieth of a short command's time."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        try:
            import_module("asyncio")
        finally:
            del sys.modules["ssl"]  # urllib and the like may still have it


def main() -> None:
    start = 3 if sys.argv[1:2] in (["-c"], ["--config"]) else 1
    options, arguments = sys.argv[1:start], sys.argv[start:]
    if arguments[:1] == ["help"]:
        arguments = [*arguments[1:], "--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a reason may not fit the locale
    command = next(iter(arguments), None)
    try:
        for hint, words in _MEANT.items():
            if command in words:
                raise UsageError(f"there is no command {command}: {hint}")
        gc.disable()  # importing makes no garbage, and looking for some is a tenth of a command
        app = build_app(command)
        gc.freeze()
        gc.enable()
        app([*options, *arguments], prog_name="dnsbl")
    except (DnsblError, OSError) as error:
        for line in [*str(error).split("\n"), *_advice(error)]:
            print(wrapped(f"dnsbl: {printable(line)}", width_of(sys.stderr)), file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))


def _advice(error: Exception) -> list[str]:
    """By the time that it gets here, a refusal by the system has mostly become words."""
    text = str(error).lower()
    is_refusal = isinstance(error, PermissionError) or any(words in text for words in _REFUSALS)
    is_service = "NOTIFY_SOCKET" in os.environ  # which must not be run as root instead
    if is_refusal and os.geteuid() and not is_service and "with sudo" not in text:
        return ["this account may not do that: try the same command with sudo"]
    return []
