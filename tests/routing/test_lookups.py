"""The real ipwhois against loopback servers. It refuses documentation addresses, so the clients
in these logs are in 11.0.0.0/8; nothing is sent to them."""

import asyncio
import time
from contextlib import closing

import pytest

from dnsbl_server.bans import route_refresh
from dnsbl_server.errors import DnsblError
from dnsbl_server.routing import online
from dnsbl_server.routing.announced import networks_of
from dnsbl_server.store import routes
from dnsbl_server.targets import Asn, parse_address, parse_network
from dnsbl_server.times import DAY, WEEK
from tests.support.maillines import Desk, reject
from tests.support.processes import wait_until
from tests.support.whois import RoutingServices

T = int(time.time()) - 60


@pytest.fixture
def services(site):
    with closing(RoutingServices()) as services:
        site.configure(services.settings)
        yield services


@pytest.fixture
def desk(site):
    return Desk(site)


def refresh(desk):
    return asyncio.run(route_refresh.refresh(desk.config))


def wide_bans(desk):
    return {t: end for t, end in desk.bans().items() if "/" in t or t.startswith("AS")}


def test_origins(desk, services, monkeypatch):
    services.routes = {
        "11.0.0.0/8": "1",
        "11.1.0.0/16": "2",
        "11.2.0.0/16": "3 4",
        "12.0.0.0/8": "NA",
        "2a00::/24": "5",
    }

    def origin(text):
        route = online.origin_of(desk.config.routing, parse_address(text))
        return route and (str(route.network), route.asn)

    assert origin("11.1.2.3") == ("11.1.0.0/16", 2)
    assert origin("11.2.0.1") == ("11.2.0.0/16", 0)
    assert origin("2a00:1::") == ("2a00::/24", 5)
    assert [origin(text) for text in ("12.0.0.1", "13.0.0.1", "192.0.2.1")] == [None] * 3
    monkeypatch.setattr(online, "TIMEOUT_SECONDS", 0.2)
    for services.mode in ("failing", "silent"):
        with pytest.raises(online.LookupFailedError):
            origin("11.1.2.3")


def test_an_as_is_what_it_registers_and_really_announces_less_others_routes(desk, services):
    services.registered[1] = [
        "0.0.0.0/0",
        "11.1.0.0/22",
        "11.1.0.0/22",
        "11.9.0.0/24",
        "11.8.0.0/24",
        "2a00::/32",
    ]
    services.routes = {"11.1.0.0/22": "1", "11.1.2.0/24": "2", "11.9.0.0/24": "3", "2a00::/32": "1"}
    found = desk.site.in_store(lambda store: networks_of(desk.config, store, Asn(1)))
    assert found == [*map(parse_network, ["11.1.0.0/23", "11.1.3.0/24", "2a00::/32"])]


def announced(desk):
    return [*map(str, desk.site.in_store(lambda store: networks_of(desk.config, store, Asn(1))))]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"", "it is empty"),
        (b"%% ERROR: An internal error occurred\n", "internal error"),
        (b"%ERROR:201: access denied\n", "access denied"),
        (b"<html>Bad Gateway</html>\n", "Bad Gateway"),
        (b"route: 11.1.0.0/24\n\n% Query rate limit exceeded\n", "rate limit"),
        (b"route: 11.1.0.0/24\n\nroute: 11.2.0.0/2", "breaks off"),
        (b"route: 11.1.0.0/24\n" * 100, "does not end"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_whois_reply_that_is_no_answer_is_not_cached(desk, services, monkeypatch, reply, cause):
    monkeypatch.setattr(online, "MAX_WHOIS_BYTES", 1000)
    services.registered[1], services.routes = ["11.1.0.0/24"], {"11.1.0.0/24": "1"}
    services.whois_reply = reply
    with pytest.raises(online.LookupFailedError, match=cause):
        announced(desk)
    services.whois_reply = None
    assert announced(desk) == ["11.1.0.0/24"]


@pytest.mark.parametrize("reply", [None, b"%ERROR:101: no entries found\n"])
def test_a_registry_may_say_that_it_has_no_routes(desk, services, reply):
    services.whois_reply = reply
    assert online.registered_by(desk.config.routing, 1) == []


def test_odd_bytes_and_an_unknown_registry_lose_no_route(desk, services):
    services.whois_reply = (
        b"route: 11.1.0.0/24\r\ndescr: M\xfcller, error 501\r\n\r\n"
        + "route: 11.2.0.0/24\ndescr: {}\n\n".format("\u7db2" * 3000).encode()
    )
    services.routes, services.registry = {"11.1.0.0/24": "1", "11.2.0.0/24": "1"}, "NA"
    assert announced(desk) == ["11.1.0.0/24", "11.2.0.0/24"]
    assert online.provider_of(desk.config.routing, 1) == "PROVIDER-1, ZZ"


def test_without_routing_data_an_as_is_refused_with_advice(desk):
    with pytest.raises(DnsblError, match="online = true"):
        desk.site.in_store(lambda store: networks_of(desk.config, store, Asn(1)))


def test_the_table_is_asked_first_and_answers_are_cached(desk, services):
    desk.site.write("t.dat", "11.1.0.0/16 1\n")
    desk.site.configure(services.settings + 'table = "t.dat"')
    services.routes = {"11.0.0.0/8": "2"}
    desk.feed([reject("11.1.0.1", T), reject("11.2.0.1", T)])
    assert refresh(desk) == (1, [])
    desk.feed([reject("11.2.0.2", T)])
    refresh(desk)
    assert [q for q in services.questions if "origin" in q] == ["1.0.2.11.origin.asn.cymru.com."]
    assert [desk.standing(a).place for a in ("11.1.0.1", "11.2.0.2")] == [(16, 1), (16, 2)]


def test_failures_back_off(desk, services):
    async def waits(store):
        found = []
        for _ in range(12):
            async with store.write(T) as transaction:
                await routes.failed(transaction, [parse_address("11.1.0.1")])
                found.append(await transaction.value("SELECT due FROM origins") - T)
        return found

    desk.feed([reject("11.1.0.1", T)])
    assert desk.site.in_store(waits) == [5 * 2**n for n in range(10)] + [3600] * 2
    services.mode = "failing"
    assert "no answer" in refresh(desk)[1][0]


def test_a_late_table_bans_the_real_prefix_and_lifts_the_guess(desk):
    spread = [f"198.18.{n}.1" for n in (1, 2, 3)]
    split = ["192.0.2.1", "192.0.2.2", "192.0.2.200"]
    desk.feed([reject(address, T) for address in spread + split for _ in range(4)])
    desk.feed([reject(f"203.0.113.{n}", T) for n in range(125, 131)])
    desk.feed([reject(f"198.19.{n}.1", T) for n in range(6)])
    assert wide_bans(desk) == {"192.0.2.0/24": T + DAY, "203.0.113.0/24": T + DAY}
    desk.site.write(
        "t.tsv",
        "198.18.0.0 198.19.255.255 1 ZZ WIDE\n192.0.2.0/25 2\n192.0.2.128/25 3\n203.0.113.0/25 4\n",
    )
    desk.site.configure('[routing]\ntable = "t.tsv"')
    assert "15 addresses" in desk.site.run("routes", "refresh").stderr
    assert wide_bans(desk) == {"198.18.0.0/16": T + DAY, "198.19.0.0/16": T + DAY}
    assert refresh(desk) == (0, [])
    assert desk.site.run("list").stdout.split("PROVIDER\n")[1].split()[:7] == [
        "AS1",
        "9",
        "0",
        "of",
        "1",
        "0",
        "-",
    ]
    assert desk.site.json("explain", "198.18.1.1")["chain"][2]["provider"] == "WIDE"


def test_the_networks_of_a_listed_as_follow_the_table(desk):
    desk.site.configure('[routing]\ntable = "t.dat"')
    desk.report("AS1", None)
    for table, networks in (("192.0.2.0/24 1", ["192.0.2.0/24"]), ("192.0.2.0/24 2", [])):
        desk.site.write("t.dat", table)
        refresh(desk)
        assert desk.networks("AS1") == networks


def test_the_running_ingester_takes_up_a_table_that_appears_and_survives_a_bad_one(desk):
    desk.feed([reject("198.18.1.1", T)])
    desk.site.configure('[ingest]\nlogs = ["mail.log"]\n[routing]\ntable = "t.dat"')
    monitor = desk.site.start("monitor")
    monitor.wait_for_log("ready")
    desk.site.write("t.dat", "198.18.0.0/20 1\n")
    wait_until(lambda: desk.standing("198.18.1.1").place == (20, 1))
    desk.site.write("t.dat", "<html>\n")
    monitor.wait_for_log("not a route")
    desk.site.write("mail.log", reject("198.18.2.1", T))
    assert wait_until(lambda: desk.standing("198.18.2.1")).place == (20, 1)


def test_a_silent_service_delays_no_ban_and_its_late_answer_reaches_the_as(desk, services):
    services.mode, services.routes = "silent", {"11.1.0.0/23": "1"}
    services.registered[1] = ["11.1.0.0/23"]
    desk.site.configure(
        services.settings + '[ingest]\nlogs = ["mail.log"]\n'
        "[escalation]\naddress_bans = []\nprefix_first = 2\nprefix_permanent = 2"
    )
    monitor = desk.site.start("monitor")
    monitor.wait_for_log("ready")
    desk.site.write("mail.log", reject("11.1.0.1", T) + reject("11.1.1.1", T))
    wait_until(lambda: len(desk.bans()) == 2 and services.questions)
    services.mode = "up"
    wait_until(lambda: "AS1" in desk.bans(), timeout=60)
    assert wide_bans(desk) == {"11.1.0.0/23": None, "AS1": T + WEEK}
    assert "PROVIDER-1" in desk.site.run("list").stdout
    assert monitor.stop() == 0
