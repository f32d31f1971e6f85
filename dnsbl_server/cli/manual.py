"""dnsbl report, delist and allow"""

import asyncio
from typing import Annotated

import typer

from dnsbl_server.admin import manual
from dnsbl_server.cli.common import ConfigOption, current_author, say
from dnsbl_server.config import load_config
from dnsbl_server.model import ALLOW, LOCAL
from dnsbl_server.store import open_store
from dnsbl_server.targets import parse_target
from dnsbl_server.times import format_expiry, parse_duration

app = typer.Typer()


def _list(
    targets: list[str], into: str, config_path: ConfigOption, length: int | None, reason: str
) -> None:
    config = load_config(config_path)

    async def run() -> None:
        async with open_store(config.database) as store, store.write() as transaction:
            expires = None if length is None else transaction.now + length
            requests = [manual.Request(parse_target(text), reason, expires) for text in targets]
            for status, listing in await manual.report(
                transaction, config, current_author(), requests, into=into
            ):
                say(f"{listing.target} {status}: {format_expiry(listing.expires)}")

    asyncio.run(run())


@app.command()
def report(
    targets: list[str],
    config: ConfigOption = None,
    permanent: Annotated[bool, typer.Option("--permanent", "-p")] = False,
    length: Annotated[str, typer.Option("--for")] = "1d",
    reason: str = "",
) -> None:
    """List addresses, networks or ASes."""
    _list(targets, LOCAL, config, None if permanent else parse_duration(length), reason)


@app.command()
def allow(targets: list[str], config: ConfigOption = None, reason: str = "") -> None:
    """Keep targets from ever being listed."""
    _list(targets, ALLOW, config, None, reason)


@app.command()
def delist(targets: list[str], config: ConfigOption = None, reason: str = "") -> None:
    """End listings."""
    loaded = load_config(config)

    async def run() -> None:
        async with open_store(loaded.database) as store, store.write() as transaction:
            await manual.delist(
                transaction, loaded, current_author(), [*map(parse_target, targets)], reason
            )

    asyncio.run(run())
