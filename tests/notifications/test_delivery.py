"""Messages as real servers receive them, from the real commands."""

import asyncio
import json
import os
import signal
import time

import pytest

from dnsbl_server.config import load_config
from dnsbl_server.notifications import destinations, progress
from dnsbl_server.notifications.destinations import DeliveryError, Destination
from dnsbl_server.notifications.message import Message, Notice, Topic
from tests.support import admins
from tests.support.maillines import reject
from tests.support.processes import children_of, free_port, wait_until

HOSTILE = (
    "Grüße <b>bold</b> <!channel> @everyone [here](http://x.test) *a* `b` &amp; $(touch c)"
    "\r\nBcc: eve@example.test\n.\n~!touch d\u2028\x1b[2J\u202e"
)
MESSAGE = Message([Topic("removal", "1 removal request", [Notice("Asks.", [("Says", HOSTILE)])])])


def send(tmp_path, url="", command=(), message=MESSAGE):
    asyncio.run(Destination("it", tmp_path, url, command).send(message))


def test_mail_is_plain_text_with_the_senders_words_on_one_line(tmp_path, inbox):
    send(tmp_path, inbox.url)
    (mail,) = inbox.messages
    assert inbox.recipients == ["alice@example.test"]
    assert mail["Subject"].endswith(": 1 removal request")
    assert mail.get_content_type() == "text/plain"
    assert mail.get_content().splitlines() == [
        "Asks.",
        "  Says: Grüße <b>bold</b> <!channel> @everyone [here](http://x.test) *a* `b` &amp;"
        " $(touch c)  Bcc: eve@example.test . ~!touch d ?[2J?",
    ]


def test_html_mail_and_chat_get_no_markup_or_mention(tmp_path, inbox, hook):
    send(tmp_path, f"{inbox.url}&format=html")
    send(tmp_path, f"mmost://{hook.address}/token")
    for text in (inbox.messages[0].get_body(["html"]).get_content(), hook.accepted[0]["text"]):
        assert "everyone" in text
        for active in ("<b>", "<!channel>", "@everyone", "[here]", "http://x", "*a*", "`b`"):
            assert active not in text


def test_a_command_gets_the_text_on_stdin_alone(tmp_path):
    send(tmp_path, command=["sh", "-c", 'echo "$@" > arguments; env > env; cat > body', "sh", "{}"])
    assert (tmp_path / "arguments").read_text() == "{}\n"
    assert "everyone" not in (tmp_path / "env").read_text()
    assert "$(touch c)" in (tmp_path / "body").read_text()
    assert sorted(os.listdir(tmp_path)) == ["arguments", "body", "env"]


def test_a_command_that_hangs_is_ended_with_its_children(tmp_path, monkeypatch):
    monkeypatch.setattr(destinations, "TIMEOUT_SECONDS", 0.2)
    with pytest.raises(DeliveryError, match="no result within"):
        send(tmp_path, command=["sh", "-c", "(sleep 1; touch late) & wait"])
    time.sleep(1.2)
    assert not (tmp_path / "late").exists()


def test_the_test_message_names_each_failure_and_no_secret(site, hook):
    assert "no urls or command" in site.run("notify", "--test", status=1).stderr
    urls = [hook.url, f"json://bob:hunter2@127.0.0.1:{free_port()}/", "nosuch://hunter2/"]
    site.configure(f'[notifications]\nurls = {json.dumps(urls)}\ncommand = ["./missing"]')
    said = site.run("notify", "--test", status=1).stderr
    assert hook.accepted[0]["title"].endswith("test message")
    assert "Sent through URL 1 (json)" in said
    assert "Not sent through URL 2 (json): A Connection error" in said
    assert "Not sent through URL 3 (nosuch): Apprise cannot use this URL" in said
    assert "cannot run ./missing: No such file" in said
    assert "hunter2" not in said


def doctor_on_notifications(site):
    said = site.run("doctor", "--json", "--resolver", f"127.0.0.1:{site.port}", status=1).stdout
    return [(one["status"], one["detail"]) for one in json.loads(said) if one["check"] == "notify"]


def test_a_dead_destination_delays_no_ban_and_no_other_and_misses_nothing(site, hook, inbox):
    log = site.write("mail.log", "")
    site.configure(
        f'[ingest]\nlogs = ["mail.log"]\n[notifications]\nbatch = "1s"\nevents = ["network"]\n'
        f'urls = ["{hook.url}?rto=60", "{inbox.url}"]'
    )
    config = load_config(site.config)
    monitor = site.start("monitor")
    wait_until(lambda: [one for one in progress.load(config).values() if one.positions])
    hook.status = 500
    hook.is_open.clear()
    admins.report(site, "198.51.100.0/24")
    wait_until(lambda: hook.attempts and inbox.messages, "the first attempts", 60)
    with log.open("a") as file:
        file.write(reject("192.0.2.9"))
    monitor.wait_for_log("192.0.2.9")

    hook.is_open.set()
    wait_until(lambda: hook.attempts > 1, "a retry", 60)
    failing, working = doctor_on_notifications(site)
    assert (failing[0], working[0]) == ("failed", "ok")
    assert "URL 1 (json) has failed since" in failing[1] and "500" in failing[1]
    assert "the ingester is running" in site.run("notify").stderr

    # The notifier ends with the ingester, however that ends.
    monitor.signal(signal.SIGKILL)
    wait_until(lambda: not progress.has_sender(config), "the notifier to end")
    hook.status = 200
    monitor = site.start("monitor")
    monitor.wait_for_log("notified through URL 1", timeout=60)
    assert "198.51.100.0/24 is banned" in hook.accepted[0]["message"]
    assert len(inbox.messages) == 1

    (notifier,) = children_of(monitor.pid)
    os.kill(notifier, signal.SIGKILL)
    monitor.wait_for_log("starting it again")
    assert monitor.stop() == 0


def test_without_the_ingester_the_command_says_that_it_is_down(site):
    site.write("mail.log", "")
    site.configure(
        '[ingest]\nlogs = ["mail.log"]\n[notifications]\ncommand = ["sh", "-c", "cat >> told"]\n'
        f'check_every = "1s"\nresolvers = ["127.0.0.1:{site.port}"]'
    )
    site.serve()
    site.run("notify")
    assert (site.directory / "told").read_text().startswith("The check 'ingester' fails.")
