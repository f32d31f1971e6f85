"""Are the LDAP directories in step, and is our copy of each other site genuine and recent?"""

import time

from dnsbl_server.config.federation import SITE_PREFIX
from dnsbl_server.doctor.result import Result, failed, passed, warned
from dnsbl_server.store.health import Link
from dnsbl_server.times import format_duration, format_instant


def check(link: Link) -> Result:
    site, now = link.name.removeprefix(SITE_PREFIX), int(time.time())
    age = link.copy and link.copy.age(now)
    aged = "" if age is None else f" (our copy is {format_duration(age)} old)"
    if link.problem:
        advice = "check the directory, and the url, password, certificate and keys that we use"
        if link.copy and link.problem == link.copy.problem(now):  # the connection works
            advice = (
                f"check that {site} runs, that its node replicates with ours, that both clocks are"
                f" right, and that public_keys has what `dnsbl key site` prints at {site}"
            )
        detail = f"{link.name}, since {format_instant(link.since)}: {link.problem}{aged}"
        return failed("ldap", detail, advice)
    if link.copy:
        return passed("ldap", f"{link.name} is in step, signed and whole{aged}")
    if link.name.startswith(SITE_PREFIX):
        return warned(
            "ldap",
            f"{link.name} is in step with our node, but its key is not pinned:"
            " nothing shows that the copy is genuine, whole or recent",
            f"have {site} run `dnsbl key site`, and add its key to [federation.public_keys]",
        )
    return passed("ldap", f"{link.name} is in step")
