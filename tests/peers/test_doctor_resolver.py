"""Unbound and BIND as the system resolver, without and with what `dnsbl snippet` prints."""

import pytest

from tests.support import mail
from tests.support.mail import LISTED6, UNLISTED
from tests.support.site import DNSBL, answers, ask, query_name

# It validates with a root key of its own, so that an unsigned zone needs its exception.
NAMED = """
trust-anchors {{ . static-ds 1 8 2 "{digest}"; }};
controls {{ }};
options {{
    directory "/var/cache/bind";
    listen-on {{ 127.0.0.1; }};
    listen-on-v6 {{ none; }};
    dnssec-validation yes;
    qname-minimization strict;
    {options}
}};
{zones}
"""


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with mail.mail_world(tmp_path_factory.mktemp("resolver"), resolver=False) as world:
        yield world


def start_unbound(world, machine, *, configured):
    if configured:
        world.apply("unbound", machine)
    mail.start_unbound(machine)


def start_bind(world, machine, *, configured):
    parts = world.snippet("bind") if configured else {}
    machine.append(
        "/etc/bind/test.conf",
        NAMED.format(
            digest="0" * 64,
            options=parts.get("/etc/bind/named.conf.options", ""),
            zones=parts.get("/etc/bind/named.conf.local", ""),
        ),
    )
    machine.start("named -g -n 1 -u bind -c /etc/bind/test.conf").wait_for_log("running\n")


@pytest.mark.parametrize("start", [start_unbound, start_bind])
def test_doctor_tells_a_newcomer_about_the_snippet(world, start):
    with world.machine() as machine:
        start(world, machine, configured=False)
        report = machine.run(f"{DNSBL} doctor -c {world.site.config}", status=1)
    assert "failed   resolver   127.0.0.1:53" in report
    assert "dnsbl snippet unbound" in report


@pytest.mark.parametrize("start", [start_unbound, start_bind])
def test_the_snippet_is_all_that_a_resolver_needs(world, start):
    with world.machine() as machine:
        start(world, machine, configured=True)
        assert "ok       resolver" in machine.run(f"{DNSBL} doctor -c {world.site.config}")
        for client, codes in {
            UNLISTED: [],
            "192.0.2.10": ["127.0.0.2"],
            LISTED6: ["127.0.0.2"],
        }.items():
            assert answers(ask(53, query_name(client))) == codes


def test_doctor_asks_the_second_resolver_too(world):
    with world.machine() as machine:
        start_unbound(world, machine, configured=True)
        machine.append("/etc/resolv.conf", "nameserver 127.0.0.9\n")
        report = machine.run(f"{DNSBL} doctor -c {world.site.config}", status=1)
    assert "failed   resolver   127.0.0.9:53 gives no answer" in report
