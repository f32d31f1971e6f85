"""Are the LDAP directories and the other sites in step?"""

from dnsbl_server.doctor.result import Result, failed, passed
from dnsbl_server.store.health import Link
from dnsbl_server.times import format_instant


def check(link: Link) -> Result:
    if not link.problem:
        return passed("ldap", f"{link.name} is in step")
    return failed(
        "ldap",
        f"{link.name}, since {format_instant(link.since)}: {link.problem}",
        "check the directory, and its url, password and certificate in the configuration",
    )
