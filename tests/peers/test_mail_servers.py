"""Sendmail, Postfix and Exim, behind Unbound, each configured with what `dnsbl snippet` prints."""

import pytest

from tests.support import mail
from tests.support.mail import LISTED, LISTED6, LOOKUP_URL, RELAYER, UNLISTED, UNLISTED6, offer_mail
from tests.support.processes import wait_until
from tests.support.site import ZONE


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with mail.mail_world(tmp_path_factory.mktemp("mail")) as world:
        yield world


def assert_refused(client, code, *words):
    reply = offer_mail(client)
    assert reply[0] == code, reply
    assert all(word in reply[1] for word in (ZONE, *words)), reply


def assert_it_can_appeal(client):
    for name in ("postmaster@example.test", "Abuse@example.test", "PostMaster"):
        assert offer_mail(client, recipient=name)[0] == 250, name
    for name in ("abuser@example.test", "postmaster@example.org", "abuse%example.org@example.test"):
        assert offer_mail(client, recipient=name)[0] >= 400, name


@pytest.mark.parametrize("name", ["sendmail", "sendmail-enhdnsbl"])
def test_sendmail(world, name, tmp_path):
    with world.machine("sendmail") as machine, machine.syslog(tmp_path / "log") as log:
        mail.start_sendmail(machine, world.snippet(name))
        for client in LISTED:
            assert_refused(client, 550, f"{LOOKUP_URL}?q={client}")
        assert offer_mail(UNLISTED)[0] == 250
        world.assert_known_as_own(log, LISTED)


@pytest.mark.parametrize("name", ["sendmail", "sendmail-enhdnsbl"])
def test_sendmail_without_a_lookup_page(world, make_site, name, tmp_path):
    plain = mail.sections(make_site().run("snippet", name).stdout)
    with world.machine("sendmail") as machine, machine.syslog(tmp_path / "log") as log:
        mail.start_sendmail(machine, plain)
        assert_refused("192.0.2.10", 550)
        world.assert_known_as_own(log, ["192.0.2.10"])
        # This site knows nothing of 127.0.0.9, and only enhdnsbl looks at the code.
        assert offer_mail("192.0.2.99")[0] == (550 if name == "sendmail" else 250)


def test_postfix(world):
    with world.machine("postfix") as machine:
        mail.start_postfix(machine, world.snippet("postfix"))
        for client in (*LISTED, LISTED6):
            assert_refused(client, 554, f"{LOOKUP_URL}?q={client}")
        world.assert_known_as_own(machine.path("/var/log/mail.log"), [*LISTED, LISTED6])
        assert_it_can_appeal(LISTED6)
        assert offer_mail(UNLISTED)[0] == offer_mail(UNLISTED6)[0] == 250


def test_postmaster_opens_no_relay_where_recipient_restrictions_guard_it(world):
    snippet = world.snippet("postfix")
    snippet["/etc/postfix/main.cf"] += "    reject_unauth_destination\nsmtpd_relay_restrictions =\n"
    with world.machine("postfix") as machine:
        mail.start_postfix(machine, snippet)
        assert "Relay access denied" in offer_mail(UNLISTED, recipient="abuse@example.org")[1]


def test_postscreen(world):
    with world.machine("postfix") as machine:
        mail.start_postfix(machine, world.snippet("postscreen"))
        for client in ("192.0.2.99", LISTED6):
            assert_refused(client, 550)
        world.assert_known_as_own(machine.path("/var/log/mail.log"), ["192.0.2.99", LISTED6])
        assert offer_mail(UNLISTED)[0] == 250


def test_exim(world):
    with world.machine("exim") as machine:
        mail.start_exim(machine, world.snippet("exim"))
        for client in (*LISTED, LISTED6):
            assert_refused(client, 550, f"{LOOKUP_URL}?q={client}")
        world.assert_known_as_own(machine.path("/var/log/exim4/mainlog"), [*LISTED, LISTED6])
        assert_it_can_appeal(LISTED6)
        assert offer_mail(UNLISTED)[0] == offer_mail(UNLISTED6)[0] == 250


def test_a_relay_attempt_at_postfix_gets_the_client_refused_by_sendmail(world):
    with world.machine("postfix") as first, world.machine("sendmail") as second:
        mail.start_postfix(first, {})
        mail.start_sendmail(second, world.snippet("sendmail"), port=2525)
        world.configure(f'[ingest]\nlogs = ["{first.path("/var/log/mail.log")}"]')
        with world.site.start("monitor", "-s"):
            assert offer_mail(RELAYER, 2525)[0] == 250
            code, text = offer_mail(RELAYER, recipient="victim@example.org")
            assert (code, "Relay access denied" in text) == (454, True)
            wait_until(lambda: offer_mail(RELAYER, 2525)[0] == 550, "Sendmail to refuse")
        assert f"{RELAYER} listed at {ZONE}" in offer_mail(RELAYER, 2525)[1]
        assert offer_mail(UNLISTED, 2525)[0] == 250
