import json

from dnsbl_server.admin import removals
from dnsbl_server.store import pending
from dnsbl_server.targets import parse_address
from tests.support import admins
from tests.support.processes import wait_until


def test_following_shows_each_event_once_whatever_its_time_or_number(site):
    def ask(address):
        return admins.in_transaction(
            site, lambda t, _: removals.file_request(t, parse_address(address), "a@b.example", "")
        )

    def decline(number):
        made = pending.Decision("reject", admins.BOB, "")
        admins.in_transaction(site, lambda t, _: pending.decide(t, number, made))

    def seen(count):
        wait_until(lambda: follower.log.count("\n") >= count, f"{count} events")
        return [(e["action"], e["target"]) for e in map(json.loads, follower.log.splitlines())]

    admins.report(site, "192.0.2.1", now=1000)
    first = ask("192.0.2.2")
    follower = site.start("audit", "192.0.2.0/24", "-f", "-l", "1", "--json")
    seen(1)
    decline(ask("192.0.2.3"))
    seen(3)
    decline(first)
    seen(4)
    admins.report(site, "198.51.100.1", "192.0.2.4", now=2000)  # by a clock that is behind
    assert seen(5) == [
        ("request-removal", "192.0.2.2"),
        ("request-removal", "192.0.2.3"),
        ("reject", "192.0.2.3"),
        ("reject", "192.0.2.2"),
        ("report", "192.0.2.4"),
    ]
