"""Years of a mail server's traffic, through the real parser, recorder and pruning."""

import random

from dnsbl_server.admin import retention
from dnsbl_server.bans.recorder import Recorder
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.maillog.parser import LogParser
from dnsbl_server.routing.router import Router
from dnsbl_server.targets import Network
from dnsbl_server.times import DAY
from tests.support.maillines import accepted, reject

RETENTION = '[retention]\nlog_lines = "30d"\nrequesters = "30d"\nended = "365d"\n'
UNKNOWN_USER = "550 5.1.1 <{to}>: Recipient address rejected: User unknown in local recipient table"


def _address(chance):
    return str(Network.host(4, chance.randrange(11 << 24, 100 << 24)))


async def live(config, store, start, days, daily, *, step=1, newcomers=0.1):
    """Yields the day and the size of the file, every `step` days, after a pass of pruning.

    Of `daily` rejections, a share is from addresses never seen before, which take the place of
    others in a pool of offenders. As many messages again are accepted from regular senders.
    """
    chance, recorder = random.Random(1), Recorder(policy_of(config), Router(config.routing))
    offenders = [_address(chance) for _ in range(10 * daily)]
    senders, parser = [_address(chance) for _ in range(5 * daily)], LogParser(config)
    for day in range(step, days + 1, step):
        now, lines = start + day * DAY, []
        for when in sorted(chance.sample(range(now - step * DAY, now), daily * step)):
            place = chance.randrange(len(offenders))
            if chance.random() < newcomers:
                offenders[place] = _address(chance)
            details = {"sender": f"s{when}@example.net", "to": f"u{when % 997}@example.org"}
            details |= {"reply": UNKNOWN_USER} if chance.random() < 0.5 else {}
            lines += [
                reject(offenders[place], when, **details),
                accepted(chance.choice(senders), when),
            ]
        seen = [
            ("mail.log", one) for one in parser.parse("".join(lines).encode(), now).observations
        ]
        async with store.write(now) as transaction:
            await recorder.record(transaction, 1, seen)
        await retention.prune(config, store, now)
        async with store.read() as reader:
            size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            yield day, await reader.value(size)
