"""The daily digest. It is sent on quiet days too, so that its absence means something."""

import time
from datetime import datetime, timedelta

from dnsbl_server import categories
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.model import LOCAL
from dnsbl_server.notifications.checks import Health
from dnsbl_server.notifications.events import MAX_NOTICES, of_pause
from dnsbl_server.notifications.message import Notice, Topic
from dnsbl_server.store import Reader, pauses, pending, statistics, tallies
from dnsbl_server.times import DAY, format_duration


def last_due(at: tuple[int, int], now: int) -> int:
    """The latest instant, up to now, at which the local time was that hour and minute."""
    today = datetime.fromtimestamp(now).replace(hour=at[0], minute=at[1], second=0, fold=0)
    return int((today if today.timestamp() <= now else today - timedelta(days=1)).timestamp())


async def compose(reader: Reader, health: Health | None, now: int) -> Topic:
    listed = await statistics.active_by_kind(reader, LOCAL, now)
    notices = [
        Notice(
            f"Listed now: {number_of(listed['address'], 'address')},"
            f" {number_of(listed['prefix'], 'network')} and {number_of(listed['asn'], 'AS')}."
        ),
        await _of_yesterday(reader, now),
    ]
    if waiting := await pending.open_requests(reader):
        age = format_duration(max(now - waiting[0].time, 0))
        text = f"Waiting: {number_of(len(waiting), 'request')}, the oldest for {age}."
        notices.append(Notice(text, advice="To see them: dnsbl pending"))
    notices += map(of_pause, (await pauses.active(reader, now))[:MAX_NOTICES])
    if health:
        notices += health.failures.values() or [Notice("No check fails.")]
    return Topic("digest", "daily digest", notices)


async def _of_yesterday(reader: Reader, now: int) -> Notice:
    day = now - now % DAY - DAY
    counted = [one for one in await tallies.by_day(reader, day) if one.day == day]
    seen = {one.category: one.count for one in counted if one.kind == tallies.SEEN}
    bans = sorted((one for one in counted if one.kind == tallies.BAN), key=lambda one: -one.count)
    rejections = sum(seen.get(category, 0) for category in categories.REJECTIONS)
    return Notice(
        f"On {time.strftime('%Y-%m-%d', time.gmtime(day))} (UTC):"
        f" {number_of(rejections, 'rejection')},"
        f" {seen.get(categories.OWN_LIST, 0):,} of them caused by this list,"
        f" and {number_of(sum(one.count for one in bans), 'ban')}.",
        [("Bans", ", ".join(f"{one.count:,} {one.category}" for one in bans))],
    )
