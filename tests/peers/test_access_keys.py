"""Access keys through Unbound, which minimises names strictly, and through each mail program."""

import signal

import dns.message
import dns.query
import pytest

from tests.support import filters, mail
from tests.support.mail import LISTED6, UNLISTED, offer_mail
from tests.support.processes import wait_until
from tests.support.site import ZONE, answers, query_name

KEY, REVOKED = "0123456789abcdef0123456789abcdef", "fedcba9876543210"
KEYS = f'[access_keys.mx]\nkey = "{KEY}"\n[access_keys.old]\nkey = "{REVOKED}"\nrevoked = true\n'


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with mail.mail_world(tmp_path_factory.mktemp("keys")) as world:
        config, server = world.site.config, world.site.processes[0]
        text = config.read_text().replace("negative_ttl", "require_key = true\nnegative_ttl")
        text = text.replace("[server]", '[server]\nquery_log = "queries"')
        config.write_text(f"{text}\n{KEYS}")
        server.signal(signal.SIGHUP)
        server.wait_for_log("reloaded")
        yield world


def resolve(address, key=None):
    query = dns.message.make_query(query_name(address, f"{key}.{ZONE}" if key else ZONE), "A")
    return answers(dns.query.udp(query, "127.0.0.1", timeout=20))


def test_unbound_finds_listings_below_a_key_and_refusals_do_not_harm_them(world):
    assert resolve("192.0.2.10") == resolve("192.0.2.10", REVOKED) == "SERVFAIL"
    assert resolve("192.0.3.1", KEY) == resolve("2.0.0.1", KEY) == []
    assert resolve("192.0.2.10", KEY) == ["127.0.0.2"]
    assert resolve(LISTED6, KEY) == ["127.0.0.2"]
    asked = (world.site.directory / "queries").read_text()
    assert f" [mx].{ZONE} A IN: NOERROR/0/" in asked, "Unbound did not minimise"


@pytest.mark.parametrize(("name", "code"), [("postfix", 554), ("postscreen", 550)])
def test_postfix_uses_the_key_and_does_not_tell_it_to_the_client(world, name, code):
    with world.machine("postfix") as machine:
        mail.start_postfix(machine, world.snippet(name, "--key", "mx"))
        for client in ("192.0.2.10", LISTED6):
            reply = offer_mail(client)
            assert (reply[0], ZONE in reply[1], KEY in reply[1]) == (code, True, False), reply
        assert offer_mail(UNLISTED)[0] == 250


@pytest.mark.parametrize("name", ["sendmail", "sendmail-enhdnsbl", "exim"])
def test_the_other_mail_servers_use_the_key_and_do_not_tell_it(world, name, tmp_path):
    peer = name.partition("-")[0]
    with world.machine(peer) as machine, machine.syslog(tmp_path / "log") as log:
        start = mail.start_exim if peer == "exim" else mail.start_sendmail
        start(machine, world.snippet(name, "--key", "mx"))
        code, text = offer_mail("192.0.2.10")
        assert (code, ZONE in text, KEY in text) == (550, True, False), text
        assert offer_mail(UNLISTED)[0] == 250
        log = machine.path("/var/log/exim4/mainlog") if peer == "exim" else log
        world.assert_known_as_own(log, ["192.0.2.10"])


def test_spamassassin_uses_the_key_and_keeps_it_out_of_the_message(world, site):
    site.write("domains", ".spam-example.org\n")
    site.configure(
        f'[lists.d]\nfiles = ["domains"]\nformat = "dnset"\n{KEYS}',
        zone='lists = ["local", "d"]\nrequire_key = true',
    )
    site.run("report", "192.0.2.10")
    site.serve()
    with world.machine("spamassassin") as machine:
        filters.prepare_spamassassin(machine)
        machine.append(
            "/etc/rules/10.cf",
            f"dns_server 127.0.0.1:{site.port}\nreport_safe 0\nadd_header all Report _REPORT_\n",
        )
        snippet = site.run("snippet", "spamassassin", "--key", "mx").stdout
        machine.append("/etc/spamassassin/local.cf", snippet)
        assert machine.run("spamassassin -x -C /etc/rules --lint") == ""
        spam = mail.message_from("192.0.2.10", "a@spam-example.org", "http://spam-example.org/")
        rules = {f"BLOCKLIST_BL_EXAMPLE_TEST{end}" for end in ("", "_2", "_URI", "_FROM")}
        assert filters.spamassassin_on(machine, spam) == ("Yes", rules)
        assert filters.spamassassin_on(machine, mail.message_from(UNLISTED)) == ("No", set())
        marked = "".join(machine.run("spamassassin -x -C /etc/rules", input=spam).split())
        assert f"listedat{ZONE}" in marked and KEY not in marked


def test_rspamd_uses_the_key(world):
    with world.machine("rspamd") as machine:
        machine.run(filters.RSPAMD_OFFLINE)
        world.apply("rspamd", machine, "--key", "mx")
        filters.start_rspamd(machine)
        assert list(filters.rspamd_on(machine, "192.0.2.10").values()) == [7]
        world.assert_known_as_own(machine.path(filters.RSPAMD_LOG), ["192.0.2.10"])
        assert filters.rspamd_on(machine, UNLISTED) == {}


def test_a_mail_server_whose_key_is_refused_takes_the_mail(world):
    snippet = world.snippet("postfix", "--key", "mx")
    with world.machine("postfix") as machine:
        mail.start_postfix(machine, {k: v.replace(KEY, REVOKED) for k, v in snippet.items()})
        assert offer_mail("192.0.2.10")[0] == 250
        log = machine.path("/var/log/mail.log")
        wait_until(lambda: "RBL lookup error" in log.read_text(), "Postfix to warn")


def test_doctor_uses_a_key_and_does_not_show_it(world):
    result = world.site.run("doctor", "--resolver", "127.0.0.1")
    assert f"finds {ZONE}" in result.stdout or f"finds KEY.{ZONE}" in result.stdout, result.stdout
    assert KEY not in result.stdout + result.stderr
