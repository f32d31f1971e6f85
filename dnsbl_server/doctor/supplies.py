"""What a server takes from others and gives to them: lists, transfers, LDAP, the lookup page."""

import asyncio
from collections.abc import Mapping

from dnsbl_server.admin.probe import WAIT_SECONDS
from dnsbl_server.admin.survey import FileList
from dnsbl_server.config import Config
from dnsbl_server.doctor.result import SERVER_LOG, Result, failed, passed, warned
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.store.links import Link
from dnsbl_server.times import MINUTE, WEEK, format_duration, format_instant
from dnsbl_server.transfers.probe import check_peers

_MISSED_FETCHES = 3


def of_list(one: FileList, config: Config, now: int) -> Result:
    settings = config.lists[one.name]
    if one.problem or one.updated is None:
        effect = "its zones cannot answer" if one.entries is None else "the last good one is served"
        advice = f"{effect}: mend its source; `dnsbl check` shows more"
        return failed("list", f"{one.name}: {one.problem or 'not loaded'}", advice)
    age = max(0, now - one.updated)
    verb = "fetched" if settings.url else "changed"
    entries = number_of(one.entries or 0, "entry", "entries")
    detail = f"{one.name}: {entries}, {verb} {format_duration(age)} ago"
    if settings.url and age > _MISSED_FETCHES * settings.refresh + MINUTE:
        return failed("list", detail, f"the server fetches it: read {SERVER_LOG}")
    if not settings.url and age > WEEK:
        return warned("list", detail, "if a job should keep its files current, check that job")
    return passed("list", detail)


async def of_transfers(config: Config, problems: Mapping[str, str]) -> list[Result]:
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


def of_link(link: Link) -> Result:
    if not link.problem:
        return passed("ldap", f"{link.name} is in step")
    return failed(
        "ldap",
        f"{link.name}, since {format_instant(link.since)}: {link.problem}",
        "check the directory, and its url, password and certificate in the configuration",
    )


async def of_lookup_page(config: Config) -> list[Result]:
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
