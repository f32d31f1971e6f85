import asyncio
import json
import re
import signal
import socket
import time
from contextlib import ExitStack, closing

import pytest
import uvicorn
from starlette.applications import Starlette
from uvicorn.server import ServerState

from dnsbl_server import categories
from dnsbl_server.store import pending
from dnsbl_server.targets import parse_address, parse_network
from dnsbl_server.web import connections, limits
from tests.support import admins
from tests.support.maillines import Desk, reject
from tests.support.observed import Web
from tests.support.processes import free_port, wait_until
from tests.support.site import ZONE, Site

REJECT = (
    "{time} mx postfix/smtpd[1]: NOQUEUE: reject: RCPT from secret-host[192.0.2.50]: 554 5.7.1"
    " <victim@example.org>: Relay access denied; from=<sender@example.net>"
    " to=<victim@example.org> proto=ESMTP helo=<secret-helo>\n"
)


@pytest.fixture(scope="module")
def web(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("web"))
    site.write("drop.txt", "203.0.113.0/24\n")
    site.write("paid.txt", "192.0.2.77\n")
    site.write("partners.txt", "198.51.100.10\n")
    web = Web(
        site,
        '[lists.drop]\nfiles = ["drop.txt"]\ncode = "127.0.0.9"\n'
        '[lists.partners]\nfiles = ["partners.txt"]\n'
        '[lists.paid]\nfiles = ["paid.txt"]\n[zones."private.test"]\nlists = ["paid"]',
        zone='lists = ["local", "drop"]\nallowlists = ["partners"]',
        web=f'zones = ["{ZONE}"]\nlookups_per_minute = 1000\nremovals_per_hour = 2',
    )
    web.site = site
    site.run("report", "198.51.100.0/24", "2001:db8::/64", "-p")
    reason = '<script>x</script> spam from bob@example.net and "a b"@example.org'
    site.run("report", "198.51.100.7", "192.0.2.7", "--reason", reason)
    site.run("allow", "198.51.100.9", "--reason", "private note")
    now = time.strftime("%Y-%m-%dT%H:%M:%S+00:00", time.gmtime())
    site.run("monitor", "-i", site.write("mail.log", REJECT.format(time=now)))
    yield web
    site.close()


def ask_removal(web, visitor, address="192.0.2.7", headers=(), **fields):
    form = {"q": address, "contact": "postmaster@example.net", "message": "Fixed.", **fields}
    return web.post("/removal", data=form, headers={"X-Forwarded-For": visitor, **dict(headers)})


def test_json_gives_every_listing_around_an_address(web):
    answer = web.json("198.51.100.7")
    assert (answer["address"], answer["listed"]) == ("198.51.100.7", True)
    own, wider = answer["listings"]
    assert (own["target"], own["code"], own["permanent"]) == ("198.51.100.7", "127.0.0.2", False)
    assert own["since"] < own["expires"]
    assert (wider["target"], wider["expires"], wider["permanent"]) == (
        "198.51.100.0/24",
        None,
        True,
    )
    assert web.lookup("198.51.100.7", headers={"Accept": "application/json"}).json() == answer


def test_an_end_is_promised_only_if_every_listing_ends(web):
    assert "ends by itself" in web.lookup("192.0.2.7").text
    assert "ends by itself" not in web.lookup("198.51.100.7").text
    assert "ends by itself" not in web.lookup("203.0.113.1").text


@pytest.mark.parametrize(
    "address", ["192.0.2.8", "198.51.100.9", "198.51.100.10", "192.0.2.77", "127.0.0.1"]
)
def test_unlisted_allowlisted_and_privately_listed_look_alike(web, address):
    assert web.json(address) == {"address": address, "listed": False, "listings": []}
    assert f"{address} is not listed" in web.lookup(address).text


@pytest.mark.parametrize(
    "text",
    [
        " 192.0.2.7 ",
        "[192.0.2.7].",
        "mx.example.net[192.0.2.7]:",
        "::ffff:192.0.2.7",
        "[IPv6:2001:DB8::1]",
    ],
)
def test_addresses_are_taken_as_bounces_write_them(web, text):
    assert web.json(text)["listed"]


@pytest.mark.parametrize("text", ["198.51.100.1/24", "AS64500", "%", "\0", "x" * 9000])
def test_nothing_but_one_address_can_be_asked_for(web, text):
    assert web.lookup(text).status_code == 400
    assert list(web.json(text)) == ["error"]


def test_a_network_gets_the_same_help_whatever_is_listed_in_it(web):
    listed, clean = web.lookup("198.51.100.0/24"), web.lookup("198.51.101.0/24")
    assert (listed.status_code, clean.status_code) == (200, 200)
    assert "Which address in 198.51.100.0/24?" in listed.text
    assert listed.text == clean.text.replace("198.51.101.", "198.51.100.")
    assert web.lookup("*.100.51.198").text == listed.text
    assert list(web.json("198.51.100.0/24")) == ["error"]
    assert web.json("198.51.100.7/32")["listed"]
    assert ask_removal(web, "203.0.113.99", "198.51.100.0/24").status_code == 400


def test_no_mail_address_log_line_or_markup_gets_out(web):
    assert web.json("192.0.2.50")["listed"]
    for address in ("192.0.2.50", "192.0.2.7"):
        shown = web.lookup(address).text + str(web.json(address))
        assert not [word for word in ("@", "secret-", "NOQUEUE", "mail.log") if word in shown]
    assert "&lt;script&gt;x&lt;/script&gt; spam from [mail address]" in web.lookup("192.0.2.7").text


def test_a_changed_file_is_seen(web):
    assert [one["list"] for one in web.json("203.0.113.1")["listings"]] == ["drop"]
    web.site.write("drop.txt", "203.0.113.0/24\n192.0.2.200\n")
    wait_until(lambda: web.json("192.0.2.200")["listed"])


def test_the_policy_is_shown_for_public_zones_only(web):
    assert "The 1st infraction brings" in web.get("/policy").text
    assert web.get("/policy?zone=private.test").status_code == 404
    assert "private.test" not in web.get("/").text


def test_a_request_reaches_the_administrator_whose_approval_delists(web):
    web.site.run("report", "192.0.2.60")
    page = ask_removal(web, "192.0.2.101", "192.0.2.60", message="Geändert & <fixed>").text
    number = re.search(r"Request (\d+) was received", page)[1]
    assert web.json("192.0.2.60")["listed"]
    assert "Geändert & <fixed>" in json.dumps(web.site.json("pending"), ensure_ascii=False)
    web.site.run("approve", number)
    assert web.json("192.0.2.60")["listed"] is False


def test_bad_requests_are_refused_and_use_up_no_turn(web):
    who = "192.0.2.102"
    for _ in range(3):
        refusal = ask_removal(web, who, contact='"><b>', message="</textarea>Kept")
        assert refusal.status_code == 400
        assert "&lt;/textarea&gt;Kept" in refusal.text and "<b>" not in refusal.text
    assert ask_removal(web, who, "192.0.2.8").status_code == 409
    assert ask_removal(web, who, "127.0.0.2").status_code == 409
    assert ask_removal(web, who, message="x" * 2001).status_code == 400
    assert ask_removal(web, who, message="x" * 40_000).status_code == 413
    assert ask_removal(web, who, headers={"Sec-Fetch-Site": "cross-site"}).status_code == 403
    assert web.post("/removal", content=b"\xff=%ff&&").status_code == 400
    assert [ask_removal(web, who).status_code for _ in range(3)] == [200, 200, 429]
    assert ask_removal(web, "192.0.2.103").status_code == 200


def test_lookups_are_limited_and_an_untrusted_peer_cannot_pose_as_others(site):
    web = Web(site, web="lookups_per_minute = 2\nproxies = []\nremovals_per_hour = 0")
    replies = [
        web.lookup("192.0.2.1", headers={"X-Forwarded-For": f"192.0.2.{n}"}) for n in range(3)
    ]
    assert [reply.status_code for reply in replies] == [200, 200, 429]
    assert 0 < int(replies[-1].headers["Retry-After"]) <= 60
    assert ask_removal(web, "192.0.2.9").status_code == 404


def test_it_never_says_unlisted_when_it_cannot_know(site):
    web = Web(site, '[lists.gone]\nfiles = ["gone.txt"]', zone='lists = ["local", "gone"]')
    assert web.json("192.0.2.1")["listed"] is None
    assert "We cannot tell" in web.lookup("192.0.2.1").text

    site.config.write_text("broken")
    web.process.signal(signal.SIGHUP)
    web.process.wait_for_log("not reloaded")
    site.configure()
    web.process.signal(signal.SIGHUP)
    wait_until(lambda: web.json("192.0.2.1")["listed"] is False)

    site.database.write_text("damaged" * 100)
    reply = web.lookup("192.0.2.1")
    assert reply.status_code == 503 and "dnsbl.db" not in reply.text
    assert web.process.stop() == 0


def test_it_names_what_keeps_it_from_starting(site):
    with socket.create_server(("127.0.0.1", port := free_port())):
        site.configure(f'[web]\nlisten = "127.0.0.1:{port}"')
        assert f"cannot listen on 127.0.0.1:{port}" in site.run("web", status=1).stderr
    site.configure('[web]\nzones = ["other.test"]')
    assert "there is no zone other.test" in site.run("web", status=1).stderr


@pytest.mark.parametrize(
    ("peer", "forwarded", "expected"),
    [
        ("192.0.2.1", "198.51.100.1", "192.0.2.1"),
        ("127.0.0.1", "", "127.0.0.1"),
        ("127.0.0.1", "203.0.113.1, 198.51.100.1, 127.0.0.5", "198.51.100.1"),
        ("::ffff:127.0.0.1", "2001:db8:1:2::3", "2001:db8:1::/48"),
        ("127.0.0.1", "203.0.113.1, unknown", "127.0.0.1"),
    ],
)
def test_who_the_visitor_is(peer, forwarded, expected):
    assert str(limits.visitor(peer, forwarded, [parse_network("127.0.0.0/8")])) == expected


def test_turns_come_back_after_the_period():
    limit, who = limits.RateLimit(60), parse_address("192.0.2.1")
    assert [limit.take(who, 2, now) for now in (0, 1, 20, 59.5, 60)] == [0, 0, 40, 1, 0]


def test_a_requester_sees_the_state_of_the_request_and_nothing_private(web):
    address = "192.0.2.61"
    admins.report(web.site, address)
    assert "request" not in web.json(address)
    page = ask_removal(web, "192.0.2.104", address, message="secret-message").text
    number = re.search(r"Request (\d+) was received", page)[1]
    assert "A request for removal is waiting" in web.lookup(address).text
    assert web.json(address)["request"]["state"] == "waiting"

    admins.in_transaction(
        web.site,
        lambda t, _: pending.decide(
            t, number, pending.Decision("reject", admins.BOB, "secret-why")
        ),
    )
    shown = web.lookup(address).text + str(web.json(address))
    assert "A request for removal was declined" in shown and "'declined'" in shown
    assert not [word for word in ("@", "secret-", "bob", "alice") if word in shown]

    admins.delist(web.site, address)
    assert "request" not in web.json(address)
    admins.report(web.site, address, now=int(time.time()) + 5)  # another listing, another case
    assert "request" not in web.json(address)


def test_the_advice_fits_the_category(web):
    advice = categories.WORDING[categories.RELAY].advice
    Desk(web.site).feed([reject("192.0.2.51")])
    assert advice in web.lookup("192.0.2.51").text
    assert web.json("192.0.2.51")["listings"][0]["advice"] == advice
    assert web.json("192.0.2.7")["listings"][0]["advice"] is None


def test_a_sender_lifts_an_automatic_ban_once_and_only_if_that_is_switched_on(web, site):
    assert "Remove the listing now" not in web.lookup("192.0.2.50").text
    assert "was received" in ask_removal(web, "192.0.2.105", "192.0.2.50").text

    own = Web(site, web="self_removal = true")
    Desk(site).feed([reject("192.0.2.1")])
    assert "only one time" in own.get("/policy").text
    assert "Remove the listing now" in own.lookup("192.0.2.1").text
    assert ask_removal(own, "192.0.2.1", "192.0.2.1", contact="nobody").status_code == 400
    assert "is no longer listed" in ask_removal(own, "192.0.2.1", "192.0.2.1").text
    assert own.json("192.0.2.1")["listed"] is False

    Desk(site).feed([reject("192.0.2.1", sender="again@example.net")])
    assert "Remove the listing now" not in own.lookup("192.0.2.1").text
    assert "Request 2 was received" in ask_removal(own, "192.0.2.1", "192.0.2.1").text
    assert own.json("192.0.2.1")["listed"]


@pytest.mark.parametrize(
    "half",
    [
        b"GET /lookup?q=192.0.2.1 HTTP/1.1\r\nHost: x\r\n",
        b"GET /style.css HTTP/1.1\r\nHost: x\r\n\r\nGET / HT",
        b"POST /removal HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n\r\nq=",
    ],
)
def test_half_sent_requests_shut_nobody_out(site, half):
    web = Web(site, web="lookups_per_minute = 10000")
    server = ("127.0.0.1", int(web.url.rpartition(":")[2]))
    with ExitStack() as stack:
        slow = stack.enter_context(socket.create_connection(server, 30, ("127.0.0.2", 0)))
        slow.sendall(b"GET /policy HTTP/1.1\r\n")
        for _ in range(connections.MAX_CONNECTIONS + 40):
            stack.enter_context(socket.create_connection(server, 30)).sendall(half)
        assert web.lookup("192.0.2.1").status_code == 200
        slow.sendall(b"Host: x\r\n\r\n")  # the oldest, but from a client that holds one place
        assert slow.recv(12) == b"HTTP/1.1 200"


def test_a_connection_that_never_finishes_its_request_is_closed(monkeypatch):
    monkeypatch.setattr(connections, "PATIENCE_SECONDS", 0.05)

    async def run():
        protocol, config = (
            connections.guarded_protocol(),
            uvicorn.Config(Starlette(), log_config=None),
        )
        server = await asyncio.get_running_loop().create_server(
            lambda: protocol(config, ServerState(), {}), "127.0.0.1", 0
        )
        async with server, asyncio.timeout(30):
            reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
            with closing(writer):
                return await reader.read()

    assert asyncio.run(run()) == b""
