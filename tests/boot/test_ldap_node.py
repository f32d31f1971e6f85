"""The manual's OpenLDAP node and its first site, set up from the package as the page says."""

import re
import shutil

import pytest

from tests.support.booted import ROOT, commands_in
from tests.support.processes import wait_until

PAGE = "shared-lists.md"

pytestmark = pytest.mark.timeout(900)


def published(machine):
    return machine.run(
        "LDAPTLS_CACERT=/etc/dnsbl/ca.pem ldapsearch -xLLL -H ldaps://ldap.north.example"
        ' -D ou=north,ou=sites,o=dnsbl -w "$(cat /etc/dnsbl/north.password)"'
        " -b ou=north,ou=sites,o=dnsbl"
    )


def test_a_site_publishes_to_its_own_node_before_and_after_a_reboot(machine, deb):
    shutil.copy(deb, machine.path("/srv/new.deb"))
    machine.run(
        "apt-get install -qq /srv/new.deb slapd ldap-utils\n"
        "echo 127.0.0.1 ldap.north.example >> /etc/hosts\n"
        # The other two sites have sent their certificates, but their nodes are not up.
        "for site in south west; do\n"
        "  mkdir /tmp/$site\n"
        "  /usr/share/dnsbl-server/ldap/new-certificate /tmp/$site ldap.$site.example\n"
        "  cp /tmp/$site/cert.pem /tmp/$site-cert.pem\n"
        "done"
    )
    machine.run("\n".join(commands_in(PAGE, "Set up an OpenLDAP node")))

    machine.type("sudo dnsbl key site north /etc/dnsbl/north.key")
    example = re.search(
        r"^\[federation\]\n.*?\n\n", (ROOT / "docs" / PAGE).read_text(), re.M | re.S
    )
    with machine.path("/etc/dnsbl/dnsbl.toml").open("a") as config:
        config.write(re.sub("max_age.*", "", example[0]))  # it follows no other site yet
    machine.run("systemctl reload dnsbl; dnsbl report 192.0.2.1 --reason 'Before the reboot'")
    wait_until(lambda: "Before the reboot" in published(machine), "the listing", 60)

    machine.reboot()
    machine.run("dnsbl report 192.0.2.2 --reason 'After the reboot'")
    wait_until(lambda: "After the reboot" in published(machine), "the second listing", 60)
    wait_until(lambda: "publish is in step" in machine.run("dnsbl doctor", None), "doctor", 60)


def test_a_node_that_cannot_start_fails_and_says_why(machine):
    machine.run("echo nonsense >> /var/lib/dnsbl-ldap/slapd.conf")
    machine.run("timeout 60 systemctl restart dnsbl-ldap", status=1)
    wait_until(lambda: "<nonsense>" in machine.run("journalctl -u dnsbl-ldap"), "the cause")
