"""Is each list loaded, and fresh?"""

from dnsbl_server.config import Config
from dnsbl_server.doctor.result import SERVER_LOG, Result, failed, passed, warned
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.status.snapshot import FileList
from dnsbl_server.times import MINUTE, WEEK, format_duration

_MISSED_FETCHES = 3


def check(one: FileList, config: Config, now: int) -> Result:
    settings = config.lists[one.name]
    if one.problem or one.updated is None:
        effect = "its zones cannot answer" if one.entries is None else "the last good one is served"
        advice = f"{effect}: mend its source; `dnsbl check` shows more"
        return failed("list", f"{one.name}: {one.problem or 'not loaded'}", advice)
    age = max(0, now - one.updated)
    verb = "fetched" if settings.source else "changed"
    entries = number_of(one.entries or 0, "entry", "entries")
    detail = f"{one.name}: {entries}, {verb} {format_duration(age)} ago"
    if settings.source and age > _MISSED_FETCHES * settings.refresh + MINUTE:
        return failed("list", detail, f"the server fetches it: read {SERVER_LOG}")
    if not settings.source and age > WEEK:
        return warned("list", detail, "if a job should keep its files current, check that job")
    return passed("list", detail)
