"""dnsbl pending, approve and reject"""

import asyncio
from typing import Annotated

import typer

from dnsbl_server.admin import approval
from dnsbl_server.cli.common import (
    ConfigOption,
    JsonOption,
    current_author,
    length_of,
    print_json,
    print_table,
    say,
    text_option,
)
from dnsbl_server.config import load_config
from dnsbl_server.model import Listing
from dnsbl_server.store.pending import REMOVAL, Pending
from dnsbl_server.times import format_duration, format_instant

app = typer.Typer()

_LAST_NUMBER = 2**63 - 1
Numbers = Annotated[
    list[int],
    typer.Argument(metavar="NUMBER", min=1, max=_LAST_NUMBER, help="From `dnsbl pending`."),
]
Note = Annotated[str, typer.Option("--reason", metavar="TEXT", help="Why; kept in the history.")]


@app.command()
def pending(
    number: Annotated[
        int | None, typer.Argument(min=1, max=_LAST_NUMBER, help="Show all of this request.")
    ] = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
) -> None:
    """Show the requests that wait for an administrator."""
    waiting = asyncio.run(approval.waiting(load_config(config), number))
    if as_json:
        print_json([_as_json(request, items) for request, items in waiting])
    elif waiting:
        print_table(
            ["NUMBER", "ASKED", "BY", "ACTION", "TARGET", "FOR", "REASON"],
            (row for request, items in waiting for row in _rows(request, items)),
        )
    else:
        say("nothing is waiting")


@app.command()
def approve(
    numbers: Numbers,
    reason: Note = "",
    length: Annotated[
        str | None,
        text_option("--for", "TIME", "How long to allow an address in a banned network."),
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Grant requests: a colleague's listing, or a sender's removal."""
    seconds = None if length is None else length_of(length)
    work = approval.approve(load_config(config), current_author(), _once(numbers), reason, seconds)
    for message in asyncio.run(work):
        say(message)


@app.command()
def reject(numbers: Numbers, reason: Note = "", config: ConfigOption = None) -> None:
    """Turn requests down, or withdraw your own."""
    work = approval.reject(load_config(config), current_author(), _once(numbers), reason)
    for message in asyncio.run(work):
        say(message)


def _once(numbers: list[int]) -> list[int]:
    return list(dict.fromkeys(numbers))


def _seconds(request: Pending, item: Listing) -> int | None:
    return None if item.expires is None else max(0, item.expires - request.time)


def _rows(request: Pending, items: list[Listing]) -> list[list[object]]:
    head = [request.id, format_instant(request.time), request.author.actor, request.action]
    if request.action == REMOVAL:
        return [[*head, item.target, "-", request.message] for item in items]
    rows = []
    for item in items:
        seconds = _seconds(request, item)
        length = "ever" if seconds is None else format_duration(seconds)
        rows.append([*head, item.target, length, item.reason])
    if unseen := request.size - len(items):
        rows.append([*head, f"{unseen:,} more", "", f"see `dnsbl pending {request.id}`"])
    return rows


def _as_json(request: Pending, items: list[Listing]) -> dict[str, object]:
    return {
        "number": request.id,
        "time": format_instant(request.time),
        "action": request.action,
        "actor": request.author.actor,
        "source": request.author.source,
        "count": request.size,
        "targets": [
            {
                "target": str(item.target),
                "seconds": _seconds(request, item),
                "reason": request.message or item.reason,
            }
            for item in items
        ],
    }
