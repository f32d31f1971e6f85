"""Sites that share a list through one real 389 Directory Server, set up as the manual says."""

import pytest

from dnsbl_server.federation import keys
from tests.support import admins
from tests.support.admins import active
from tests.support.directory import DEPLOY, SITES, forged, problems, run
from tests.support.machine import Machine, private_network
from tests.support.processes import program, wait_until

LISTED = ["127.0.0.2"]
URL, PASSWORD = "ldap://127.0.0.1", "the manager's"
INSTANCE = f"""
[general]
full_machine_name = localhost
strict_host_checking = False
systemd = False
selinux = False
[slapd]
instance_name = node
root_password = {PASSWORD}
self_sign_cert = False
[backend-userroot]
suffix = o=dnsbl
create_suffix_entry = True
"""


def as_manager(ldif):
    bind = ("-x", "-H", URL, "-D", "cn=Directory Manager", "-w", PASSWORD)
    run(program("ldapmodify"), "-a", *bind, input=ldif)


@pytest.fixture(scope="module")
def secrets(tmp_path_factory):
    """Runs the directory. Gives the place of each site's password and key."""
    program("dscreate")
    directory = tmp_path_factory.mktemp("389")
    with private_network(), Machine(directory) as machine:
        machine.append("/etc/node.inf", INSTANCE)
        machine.run(
            "sed -i 's/^with_systemd.*/with_systemd = 0/' /usr/share/dirsrv/inf/defaults.inf\n"
            "mkdir -p /run/lock; mount -t tmpfs shm /dev/shm\n"
            "dscreate from-file /etc/node.inf"
        )
        as_manager(run(DEPLOY / "setup-389", "node").stdout)
        machine.run("dsctl node restart")
        as_manager(run(DEPLOY / "setup-389", "tree").stdout)
        for name in ("north", "south", "west"):
            as_manager(run(DEPLOY / "new-site", name, directory / f"{name}.password").stdout)
            keys.create(directory / f"{name}.key")
        yield directory


def serve(site, name, secrets, *, follows=(), more=""):
    site.configure(
        f'[federation]\nsite = "{name}"\nurl = "{URL}"\nstarttls = false\nbase = "{SITES}"\n'
        f'bind_dn = "ou={name},{SITES}"\npassword_file = "{secrets / name}.password"\n{more}',
        zone=f"sites = {list(follows)}",
    )
    return site.serve()


def test_a_signed_site_is_followed_and_a_forged_entry_is_not(secrets, make_site):
    north, south = make_site(), make_site()
    public = keys.SigningKey(secrets / "north.key").public
    signer = serve(north, "north", secrets, more=f'signing_keys = ["{secrets}/north.key"]')
    pin = f'[federation.public_keys]\nnorth = "{public}"'
    serve(south, "south", secrets, follows=["north"], more=pin)

    admins.report(north, "203.0.113.1", "203.0.113.2")
    south.wait_for("203.0.113.1", LISTED)
    admins.delist(north, "203.0.113.1")
    south.wait_for("203.0.113.1", [])
    assert problems(north) == {"publish": ""}

    signer.stop()  # so that it does not put the entry right
    as_manager(forged("north", "198.51.100.7"))
    wait_until(lambda: "198.51.100.7 added" in problems(south)["site:north"], "the forgery")
    assert list(active(south, "site:north")) == ["203.0.113.2"]


def test_a_site_that_may_not_write_is_told_so(secrets, site):
    serve(site, "west", secrets).stop()
    site.config.write_text(site.config.read_text().replace('site = "west"', 'site = "south"'))
    admins.report(site, "203.0.113.9")
    site.serve().wait_for_log("Insufficient access")


def test_a_refused_deletion_is_not_taken_for_a_missing_entry(secrets, site):
    as_manager(run(DEPLOY / "new-site", "east", secrets / "east.password").stdout)
    as_manager(
        f"dn: cn=statement,ou=east,{SITES}\nobjectClass: applicationProcess\ndescription: old\n"
    )
    serve(site, "west", secrets).stop()
    site.config.write_text(site.config.read_text().replace('site = "west"', 'site = "east"'))
    site.serve().wait_for_log("Insufficient access")
