"""Are the primaries and secondaries in step?"""

from collections.abc import Mapping

from dnsbl_server.config import Config
from dnsbl_server.doctor.result import SERVER_LOG, Result, failed, passed
from dnsbl_server.transfers.probe import check_peers


async def check(config: Config, problems: Mapping[str, str]) -> list[Result]:
    results = [
        failed("transfer", f"{zone}: {problem}", f"read {SERVER_LOG}")
        for zone, problem in problems.items()
    ]
    for zone, role, endpoint, problem in await check_peers(config):
        if problem:
            results.append(failed(role, f"{endpoint} is not in step for {zone}", problem))
        else:
            results.append(passed(role, f"{endpoint} is in step for {zone}"))
    return results
