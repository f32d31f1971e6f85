"""Is anybody waiting for an administrator?"""

from collections.abc import Sequence

from dnsbl_server.doctor.result import Result, warned
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.store.pending import Queue
from dnsbl_server.times import format_duration


def check(waiting: Sequence[Queue], now: int) -> list[Result]:
    return [
        warned(
            "requests",
            f"waiting: {number_of(count, f'{kind} request')},"
            f" the oldest for {format_duration(max(0, now - oldest))}",
            "`dnsbl pending` shows them; `dnsbl approve` and `dnsbl reject` decide them",
        )
        for kind, count, oldest in waiting
    ]
