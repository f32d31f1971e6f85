"""Whether the workers answer, found out by asking them."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial

import dns.flags
import dns.message
import dns.rcode

from dnsbl_server.config import Config
from dnsbl_server.config.values import Endpoint
from dnsbl_server.model import NEVER_LISTED
from dnsbl_server.reverse import query_name
from dnsbl_server.status import client

# The kernel picks a worker by source port. So many ports miss a given one once in 3,000 checks.
_PORTS_PER_WORKER = 8
_AT_ONCE = 16

_Reply = dns.message.Message | None


async def reach_every_worker(workers: int, ask: Callable[[], Awaitable[_Reply]]) -> list[bool]:
    """Asks from many ports, until one gets no reply. Says of each whether it got one."""
    answered: list[bool] = []
    left = 1 if workers == 1 else _PORTS_PER_WORKER * workers
    while left > 0 and all(answered):
        replies = await asyncio.gather(*(ask() for _ in range(min(left, _AT_ONCE))))
        answered += [reply is not None for reply in replies]
        left -= len(replies)
    return answered


class Health:
    def __init__(self) -> None:
        self.own_queries = Counter[tuple[str, str]]()  # by zone and rcode
        self._room = asyncio.Semaphore(2 * _AT_ONCE)

    async def problems(self, config: Config) -> list[str]:
        """Empty if all is well."""
        settings, first_zone = config.server, next(iter(config.zones))
        problems: list[str] = []

        async def check(endpoint: Endpoint, zone: str, *, tcp: bool) -> _Reply:
            async with self._room:
                if problems:
                    return None
                reply = await client.ask(endpoint, query_name(NEVER_LISTED, zone), tcp=tcp)
            if reply is None:
                problems.append(f"no answer on {endpoint} over {'TCP' if tcp else 'UDP'}")
            elif not reply.flags & dns.flags.TC:  # that is the rate limit, and a sign of life
                self.own_queries[zone, dns.rcode.to_text(reply.rcode())] += 1
                if reply.rcode() == dns.rcode.SERVFAIL:
                    problems.append(f"{zone} gives SERVFAIL: a list is not loaded")
            return reply

        await asyncio.gather(
            *(
                reach_every_worker(settings.workers, partial(check, one, first_zone, tcp=False))
                for one in settings.listen
            ),
            *(check(one, first_zone, tcp=True) for one in settings.listen[1:]),
            *(check(settings.listen[0], zone, tcp=True) for zone in config.zones),
        )
        return sorted(set(problems))
