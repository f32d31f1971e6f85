"""SpamAssassin and rspamd, behind Unbound, each configured with what `dnsbl snippet` prints."""

import pytest

from dnsbl_server.config import load_config
from dnsbl_server.maillog.judge import Judge
from tests.support import mail
from tests.support.filters import (
    RSPAMD_LOG,
    RSPAMD_OFFLINE,
    prepare_spamassassin,
    rspamd_on,
    spamassassin_on,
    start_rspamd,
)
from tests.support.mail import LISTED, LISTED6, UNLISTED, UNLISTED6, message_from
from tests.support.processes import wait_until
from tests.support.site import DNSBL

RULE = "BLOCKLIST_BL_EXAMPLE_TEST"


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with mail.mail_world(tmp_path_factory.mktemp("mail")) as world:
        yield world


def test_spamassassin_has_a_rule_for_each_code(world):
    with world.machine("spamassassin") as machine:
        prepare_spamassassin(machine)
        world.apply("spamassassin", machine)
        assert machine.run("spamassassin -x -C /etc/rules --lint") == ""
        for client, code in {**LISTED, LISTED6: 2}.items():
            expected = "Yes", {RULE, f"{RULE}_{code}"}
            assert spamassassin_on(machine, message_from(client)) == expected
        assert spamassassin_on(machine, message_from(UNLISTED)) == ("No", set())
    assert Judge(load_config(world.site.config)).names_this_list(RULE)


def test_spamassassin_asks_about_domains_if_the_zone_lists_them(world, make_site):
    site = make_site()
    site.write("domains", ".spam-example.org\n")
    site.configure('[lists.d]\nfiles = ["domains"]\nformat = "dnset"', zone='lists = ["d"]')
    site.serve()
    with world.machine("spamassassin") as machine:
        prepare_spamassassin(machine)
        machine.append("/etc/rules/10.cf", f"dns_server 127.0.0.1:{site.port}\n")
        mail.add_snippet(machine, mail.sections(site.run("snippet", "spamassassin").stdout))
        spam = message_from(UNLISTED, "a@spam-example.org", "See http://www.spam-example.org/")
        assert spamassassin_on(machine, spam)[1] == {f"{RULE}_URI", f"{RULE}_FROM"}
        ham = message_from(UNLISTED, body="See http://www.good-example.org/")
        assert spamassassin_on(machine, ham)[1] == set()


def test_rspamd_has_a_symbol_for_each_code(world):
    with world.machine("rspamd") as machine:
        machine.run(RSPAMD_OFFLINE)
        world.apply("rspamd", machine)
        start_rspamd(machine)
        for client, code in {**LISTED, LISTED6: 2}.items():
            assert rspamd_on(machine, client) == {f"{RULE}_{code}": 7}
        world.assert_known_as_own(machine.path(RSPAMD_LOG), [*LISTED, LISTED6])
        assert rspamd_on(machine, UNLISTED) == rspamd_on(machine, UNLISTED6) == {}


def test_rspamd_follows_the_maps(world):
    world.site.write("mail.log", "")
    world.configure(
        '[ingest]\nlogs = ["mail.log"]\n'
        '[maps]\nip = "/var/lib/dnsbl-maps/ip.map"\nasn = "/var/lib/dnsbl-maps/asn.map"'
    )
    with world.machine("rspamd") as machine:
        machine.run(f"{RSPAMD_OFFLINE}\nmkdir /var/lib/dnsbl-maps")
        world.apply("rspamd-maps", machine)
        machine.start(f"{DNSBL} monitor -c {world.site.config}")
        wait_until(machine.path("/var/lib/dnsbl-maps/asn.map").exists, "the maps")
        start_rspamd(machine)
        wait_until(lambda: rspamd_on(machine, "192.0.2.10") == {"BLOCKLIST_MAP_IP": 7})
        assert rspamd_on(machine, LISTED6) == {"BLOCKLIST_MAP_IP": 7}
        assert rspamd_on(machine, "203.0.113.7")["BLOCKLIST_MAP_ASN"] == 7
        world.assert_known_as_own(machine.path(RSPAMD_LOG), ["192.0.2.10", LISTED6, "203.0.113.7"])
        assert rspamd_on(machine, UNLISTED) == {}
        world.site.run("delist", "192.0.2.10")
        wait_until(lambda: rspamd_on(machine, "192.0.2.10") == {}, "rspamd to read the map", 90)
