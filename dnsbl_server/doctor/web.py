"""Is the lookup page up?"""

import asyncio

from dnsbl_server.config import Config
from dnsbl_server.doctor.result import Result, passed, warned
from dnsbl_server.status.client import WAIT_SECONDS


async def check(config: Config) -> list[Result]:
    if not any(zone.lookup_url for zone in config.zones.values()):
        return []
    endpoint = config.web.listen
    try:
        async with asyncio.timeout(WAIT_SECONDS):
            _, writer = await asyncio.open_connection(*endpoint.reachable)
    except OSError:
        advice = "unless the lookup_url is served elsewhere, start `dnsbl web` (unit dnsbl-web)"
        return [warned("web", f"nothing listens on {endpoint}", advice)]
    writer.close()
    return [passed("web", f"listens on {endpoint}")]
