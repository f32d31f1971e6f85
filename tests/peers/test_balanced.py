"""The whole loop with real Postfix: its log, the ingester, the server, Unbound and back."""

import smtplib

import pytest

from tests.support import mail
from tests.support.mail import MX, RELAYER, UNLISTED, offer_mail
from tests.support.processes import wait_until
from tests.support.site import ZONE


def send(client, recipient="alice@example.test"):
    with smtplib.SMTP(MX, 25, "client.example.net", 60, (client, 0)) as session:
        session.sendmail("sender@example.net", [recipient], "Subject: Hello\r\n\r\nHello.\r\n")


@pytest.fixture
def postfix(tmp_path, request):
    """Yields the site, and a function that waits until the ingester has read Postfix's log."""
    with mail.mail_world(tmp_path) as world, world.machine("postfix") as machine:
        mail.start_postfix(machine, world.snippet("postfix"))
        machine.run(
            "postconf -e local_recipient_maps=inline:{alice=1} local_transport=discard\n"
            "postfix reload"
        )
        log = machine.path("/var/log/mail.log")
        wait_until(lambda: "reload --" in log.read_text(), "the reload")
        world.configure(f'[ingest]\nlogs = ["{log}"]\nprofile = "{request.param}"')
        world.site.start("monitor", "-s").wait_for_log("ready")

        def caught_up(words, times=1):
            wait_until(lambda: log.read_text().count(words) >= times, f"{words} in the log")
            lines = log.read_text().count("\n")

            async def read(store):
                async with store.read() as reader:
                    return await reader.value("SELECT lines FROM sources")

            wait_until(lambda: world.site.in_store(read) >= lines, "the ingester")

        yield world.site, machine, caught_up


@pytest.mark.parametrize("postfix", ["balanced"], indirect=True)
def test_a_typo_costs_a_good_sender_nothing_and_a_relay_attempt_is_refused(postfix):
    site, machine, caught_up = postfix
    for _ in range(3):
        send(UNLISTED)
    caught_up("(queue active)", 3)  # after a reload, qmgr may be a moment late
    for _ in range(5):
        assert offer_mail(UNLISTED, recipient="alcie@example.test")[0] == 550
    for client in (UNLISTED, RELAYER):
        assert "Relay access denied" in offer_mail(client, recipient="victim@example.org")[1]
    caught_up("Relay access denied", 2)
    site.wait_for(RELAYER, ["127.0.0.2"])
    machine.run("postfix reload")  # an smtpd process remembers what the list said
    wait_until(lambda: offer_mail(RELAYER)[0] == 554, "Postfix to refuse")
    assert "tried to relay mail" in offer_mail(RELAYER)[1]
    send(UNLISTED)
    assert "mostly good" in " ".join(site.run("explain", UNLISTED).stdout.split())


@pytest.mark.parametrize("postfix", ["balanced", "classic"], indirect=True)
def test_a_delisting_holds_while_the_old_answer_is_cached(postfix):
    site, _, caught_up = postfix
    site.run("report", RELAYER)
    site.wait_for(RELAYER, ["127.0.0.2"])
    assert offer_mail(RELAYER)[0] == 554
    site.run("delist", RELAYER)
    for _ in range(5):
        assert offer_mail(RELAYER)[0] == 554
    caught_up(f"blocked using {ZONE}", 6)
    assert RELAYER not in [ban["target"] for ban in site.json("list")]
    assert site.lookup(RELAYER) == []
