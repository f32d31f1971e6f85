"""dnsbl notify"""

import asyncio
import os
import pwd
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Annotated

import typer

from dnsbl_server.cli.common import ConfigOption, say
from dnsbl_server.config import Config, load_config
from dnsbl_server.errors import DnsblError
from dnsbl_server.logs import log_to_stderr

app = typer.Typer()


@app.command()
def notify(
    test: Annotated[
        bool, typer.Option("--test", help="Send a test message to each destination.")
    ] = False,
    child: Annotated[bool, typer.Option("--child", hidden=True)] = False,
    config: ConfigOption = None,
) -> None:
    """Test the notifications, or send those that are due while the ingester is down."""
    settings = load_config(config)
    if not settings.notifications.is_on:
        nowhere = f"{settings.path} has no urls or command under [notifications]"
        if test:
            raise DnsblError(nowhere)
        return say(f"Nothing to do: {nowhere}")
    log_to_stderr()
    _become_the_service(settings)
    asyncio.run((_test if test else _follow if child else _once)(settings))


def _become_the_service(config: Config) -> None:
    """So that a test shows what the service can do, and root leaves it no file of root's."""
    from dnsbl_server.store.disk import service_account

    account = service_account(config.database)
    if account != os.geteuid() == 0:
        groups = [config.database.parent.stat().st_gid]
        with suppress(KeyError):
            user = pwd.getpwuid(account)
            groups = [user.pw_gid, *os.getgrouplist(user.pw_name, user.pw_gid)]
        os.setgroups(groups)
        os.setgid(groups[0])
        os.setuid(account)


async def _examine(config: Config) -> Sequence[tuple[str, str, str, str | None]]:
    from dnsbl_server.doctor import examine
    from dnsbl_server.doctor.result import failed

    try:
        # Read again, because the server takes up changes to it without the ingester.
        return await examine(load_config(config.path), config.notifications.resolvers)
    except (DnsblError, OSError) as error:
        return [failed("doctor", str(error), "run `dnsbl doctor`")]


async def _test(config: Config) -> None:
    from dnsbl_server.notifications.destinations import DeliveryError, destinations_of
    from dnsbl_server.notifications.message import Message, Notice, Topic

    notice = Notice(
        f"This is a test. You will be told of: {', '.join(config.notifications.events)}."
    )
    destinations, failures = destinations_of(config), 0
    for destination in destinations:
        try:
            await destination.send(Message([Topic(None, "test message", [notice])]))
            say(f"Sent through {destination.name}")
        except DeliveryError as error:
            failures += 1
            say(f"Not sent through {destination.name}: {error}")
    if failures:
        raise DnsblError(f"{failures} of {len(destinations)} destinations failed")


async def _once(config: Config) -> None:
    from dnsbl_server.notifications.notifier import Notifier
    from dnsbl_server.notifications.progress import sole_sender

    with sole_sender(config) as is_ours:
        if not is_ours:
            say("Nothing to do: the ingester is running, and sends the notifications")
        elif failed := await Notifier(config, partial(_examine, config)).once():
            raise DnsblError(f"not sent through {', '.join(failed)}")


async def _follow(config: Config) -> None:
    from dnsbl_server.notifications.notifier import Notifier
    from dnsbl_server.notifications.progress import sole_sender

    async def send() -> None:
        while True:
            with sole_sender(config) as is_ours:
                if is_ours:
                    await Notifier(config, partial(_examine, config)).follow()
            await asyncio.sleep(1)

    os.nice(10)
    loop, work = asyncio.get_running_loop(), asyncio.create_task(send())

    def stop() -> None:
        loop.remove_reader(sys.stdin)
        work.cancel()

    loop.add_reader(sys.stdin, stop)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop)
    await asyncio.wait([work])
    if not work.cancelled():
        work.result()
    # aiosqlite's thread prints a traceback if the loop ends while a connection is being opened.
    os._exit(0)
