"""Can the ingester tell good senders, and is banning paused because they are rejected?"""

from dnsbl_server import categories
from dnsbl_server.config import Config
from dnsbl_server.doctor.result import Result, failed, warned
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.store import Reader, pauses, tallies
from dnsbl_server.times import WEEK, format_instant

_ADVICE = {
    categories.BLOCKLIST: "that list may be listing everyone, or refusing your resolver",
    categories.NAME_CHECK: "check the mail server's resolver",
    categories.SPAM: "check the content filter",
    categories.RELAY: "check that the mail server still knows its own domains",
    categories.UNKNOWN_RECIPIENT: "check the mail server's table of users",
}


# With this many rejections in a week and no accepted message, the log does not show those.
_TELLING_REJECTIONS = 20


async def check(reader: Reader, now: int, config: Config) -> list[Result]:
    return [*await _pauses(reader, now), *await _good_mail(reader, config, now)]


async def _good_mail(reader: Reader, config: Config, now: int) -> list[Result]:
    seen = [one for one in await tallies.by_day(reader, now - WEEK) if one.kind == tallies.SEEN]
    if (
        not policy_of(config).profile.good_senders
        or any(one.category == categories.ACCEPTED for one in seen)
        or sum(one.count for one in seen) < _TELLING_REJECTIONS
    ):
        return []
    return [
        warned(
            "senders",
            "the logs have shown rejections but no accepted mail this week, so no sender is spared",
            "follow the mail server's whole log: a reject log, or a filter's own, is not enough",
        )
    ]


async def _pauses(reader: Reader, now: int) -> list[Result]:
    return [
        failed(
            "pause",
            f"banning for {pause.cause} is paused since {format_instant(pause.since)}:"
            f" {pause.detail}",
            _ADVICE.get(pause.cause.split()[0], "read the mail log")
            + "; the pause ends by itself an hour after good mail gets through again",
        )
        for pause in await pauses.active(reader, now)
    ]
