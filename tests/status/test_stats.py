import time

from hypothesis import given, settings
from hypothesis import strategies as st

from dnsbl_server.admin import removals
from dnsbl_server.doctor import requests
from dnsbl_server.model import LOCAL, Change, Listing
from dnsbl_server.store import listings, pending, statistics
from dnsbl_server.targets import Network
from dnsbl_server.times import DAY, format_instant
from tests.support import admins
from tests.support.maillines import Desk, reject
from tests.support.observed import Observed
from tests.support.site import ZONE, Site


def test_stats_ranks_offenders_and_counts_queries(site):
    site.write("routes.txt", "192.0.2.0/24\t64500\n198.51.100.0/24\t64501\n")
    observed = Observed(site, '[routing]\ntable = "routes.txt"')
    lines = [
        f"{time.strftime('%Y-%m-%dT%H:%M:%S+00:00', time.gmtime())} mx postfix/smtpd[1]: NOQUEUE:"
        f" reject: RCPT from unknown[{address}]: 554 5.7.1 <a@example.org>: Relay access denied;"
        " from=<b@example.net> to=<a@example.org> proto=ESMTP helo=<x>\n"
        for address in ("192.0.2.1", "198.51.100.1", "198.51.100.2")
    ]
    site.run("monitor", "-i", site.write("mail.log", "".join(lines)))
    site.lookup("203.0.113.1")
    stats = site.json("stats", "-l", "1")
    assert stats["listings"][1] == {"list": "local", "address": 3, "prefix": 0, "asn": 0}
    assert [(r["target"], r["infractions"]) for r in stats["top_prefixes"]] == [
        ("198.51.100.0/24", 2)
    ]
    assert [rank["target"] for rank in stats["top_ases"]] == ["AS64501"]
    assert stats["queries"] == [{"zone": ZONE, "rcode": "NXDOMAIN", "count": 1}]

    observed.server.stop()
    result = site.run("stats")
    assert "no query counts" in result.stderr
    assert result.stdout.index("AS64501") < result.stdout.index("AS64500")


STEP = st.tuples(
    st.integers(0, 3), st.integers(0, 15), st.none() | st.integers(0, 40), st.booleans()
)


@settings(max_examples=25)
@given(st.lists(STEP, max_size=12))
def test_the_count_over_time_agrees_with_a_replay(tmp_path_factory, steps):
    events, now = [], 0
    for host, pause, length, removed in steps:
        now += pause
        expires = None if length is None else now + length
        events.append(
            Listing(LOCAL, Network.host(4, host), 2, "", "", "", now, expires, None, removed)
        )
    instants = range(20, 71, 10)

    async def count(store):
        for listing in events:
            async with store.write(listing.since) as transaction:
                await listings.apply(transaction, [Change("report", listing)])
        async with store.read() as reader:
            return await statistics.active_over_time(reader, LOCAL, instants)

    def replay(instant):
        latest = {listing.target: listing for listing in events if listing.since <= instant}
        return sum(listing.is_active(instant) for listing in latest.values())

    assert Site(tmp_path_factory.mktemp("s")).in_store(count) == list(map(replay, instants))


def test_stats_shows_what_the_list_achieved_and_who_is_waiting(site):
    site.configure('[ingest]\nprofile = "balanced"')
    now = int(time.time())
    then, listed = now - 2 * DAY, f"554 5.7.1 Client host [192.0.2.1] blocked using {ZONE}"
    Desk(site).feed([reject("198.51.100.1", now - 9 * DAY)], now=now - 9 * DAY)
    Desk(site).feed([reject("192.0.2.1", then), reject("192.0.2.1", then, reply=listed)], now=then)
    admins.in_transaction(
        site, lambda t, _: removals.file_request(t, Network.host(4, 9), "a@example.net", ""), then
    )
    stats = site.json("stats")
    assert stats["days"] == [
        {
            "day": time.strftime("%Y-%m-%d", time.gmtime(then)),
            "rejections": 2,
            "by_this_list": 1,
            "bans": 1,
            "bans_by_category": {"relay": 1},
        }
    ]
    assert stats["categories"][0] == {"category": "relay", "rejections": 1, "bans": 1}
    assert len(site.json("stats", "--days", 30)["days"]) == 2
    assert stats["waiting"] == [{"kind": "removal", "requests": 1, "oldest": format_instant(then)}]
    (warning,) = requests.check(admins.in_transaction(site, lambda t, _: pending.queues(t)), now)
    assert (warning.status, warning.detail) == (
        "warning",
        "waiting: 1 removal request, the oldest for 2 days",
    )


def test_stats_counts_the_queries_of_each_access_key_by_its_name(site):
    key = "0123456789abcdef0123"
    Observed(site, f'[access_keys.partner]\nkey = "{key}"')
    site.lookup("127.0.0.2", zone=f"{key}.{ZONE}")
    rows = [{"key": "partner", "answered": 1, "refused": 0, "rate_limited": 0}]
    assert site.json("stats")["access_keys"] == rows
