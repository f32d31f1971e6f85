"""Turns what is new in the store into notices."""

from collections.abc import Mapping
from typing import get_args

from dnsbl_server.config.notifications import Event
from dnsbl_server.escalation.outages import Pause
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.notifications.message import Notice, Topic
from dnsbl_server.store import Reader, notifications, pauses, pending
from dnsbl_server.store.notifications import NetworkBan, Position, Table
from dnsbl_server.times import DAY, format_instant

MAX_NOTICES = 20  # of one kind in one message; the rest are counted


async def since(
    reader: Reader, positions: Mapping[str, Position], now: int
) -> tuple[list[Topic], dict[str, Position]]:
    """Also gives the positions after them. What has been decided or lifted meanwhile is left out.

    Without positions, the requests that wait are news and the bans of the past are not.
    """
    ends = {table: await notifications.end_of(reader, table) for table in get_args(Table)}
    starts = {**ends, "requests": Position(), **positions}
    seen = {table: await notifications.last_seen(reader, table, starts[table]) for table in ends}

    paused = [one for one in await pauses.since(reader, seen["pauses"]) if one.renewed > now - DAY]
    count, bans = await notifications.network_bans(reader, seen["history"], now, MAX_NOTICES)
    requests = [one for one in await pending.open_requests(reader) if one.id > seen["requests"]]
    removals = [one for one in requests if one.action == pending.REMOVAL]
    approvals = [one for one in requests if one.action != pending.REMOVAL]
    topics = [
        _topic("pause", len(paused), [of_pause(one) for one in paused[:MAX_NOTICES]]),
        _topic("network", count, [_of_ban(one) for one in bans]),
        _topic("removal", len(removals), await _of_requests(reader, removals)),
        _topic("approval", len(approvals), await _of_requests(reader, approvals)),
    ]
    return [topic for topic in topics if topic.notices], ends


# The singular, the plural, and the command that shows them all.
_WORDS: dict[Event, tuple[str, str, str]] = {
    "pause": ("pause in banning", "pauses in banning", "dnsbl doctor"),
    "network": ("network or AS banned", "networks or ASes banned", "dnsbl list"),
    "removal": ("removal request", "removal requests", "dnsbl pending"),
    "approval": ("request for approval", "requests for approval", "dnsbl pending"),
}


def _topic(event: Event, count: int, notices: list[Notice]) -> Topic:
    singular, plural, command = _WORDS[event]
    if count > len(notices):
        notices = [*notices, Notice(f"And {count - len(notices):,} more: {command}")]
    return Topic(event, number_of(count, singular, plural), notices)


def of_pause(pause: Pause) -> Notice:
    when = f"since {format_instant(pause.since)}"
    if pause.ended:
        when = f"from {format_instant(pause.since)} to {format_instant(pause.ended)}"
    return Notice(
        f"One cause of rejections has banned nobody {when}, because the fault seems to be ours.",
        [("Cause", pause.cause), ("Seen", pause.detail)],
        "Your mail server may be refusing good mail. Check its log and its resolver.",
    )


def _of_ban(ban: NetworkBan) -> Notice:
    until = "for good" if ban.expires is None else f"until {format_instant(ban.expires)}"
    return Notice(
        f"{ban.target} is banned {until}.",
        [("By", ban.author.actor), ("Reason", ban.reason)],
        f"To see why: dnsbl explain {ban.target}",
    )


async def _of_requests(reader: Reader, requests: list[pending.Pending]) -> list[Notice]:
    notices = []
    for request in requests[:MAX_NOTICES]:
        first = await pending.items(reader, request, limit=3)
        targets = ", ".join(str(item.target) for item in first)
        if request.size > len(first):
            targets += f" and {request.size - len(first):,} more"
        if request.action == pending.REMOVAL:
            text = f"Request {request.id} asks to remove {targets}."
            quotes = [("Contact (not verified)", request.author.actor), ("Says", request.message)]
        else:
            text = f"Request {request.id}, to list {targets}, needs a second administrator."
            quotes = [("By", request.author.actor), *(("Reason", one.reason) for one in first[:1])]
        advice = f"To decide: dnsbl approve {request.id}, or dnsbl reject {request.id}"
        notices.append(Notice(text, quotes, advice))
    return notices
