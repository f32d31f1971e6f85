"""Is banning paused because our mail servers reject good senders?"""

from dnsbl_server import categories
from dnsbl_server.doctor.result import Result, failed
from dnsbl_server.store import Reader, pauses
from dnsbl_server.times import format_instant

_ADVICE = {
    categories.BLOCKLIST: "that list may be listing everyone, or refusing your resolver",
    categories.NAME_CHECK: "check the mail server's resolver",
    categories.SPAM: "check the content filter",
    categories.RELAY: "check that the mail server still knows its own domains",
    categories.UNKNOWN_RECIPIENT: "check the mail server's table of users",
}


async def check(reader: Reader, now: int) -> list[Result]:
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
