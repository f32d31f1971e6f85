"""Sites and directories on real OpenLDAP, set up with the files in deploy/ldap."""

import random
import re
import shutil
import signal
import sqlite3
from contextlib import closing

import pytest

from dnsbl_server.model import ALLOW
from tests.support import admins
from tests.support.admins import active
from tests.support.directory import (
    DEPLOY,
    SITES,
    Directory,
    forged,
    make_certificate,
    problems,
    run,
)
from tests.support.processes import program, wait_until
from tests.support.site import ZONE

NAMES = ("north", "south", "west")
LISTED = ["127.0.0.2"]
FENCED_SH = re.compile(r"```sh\n(.*?)```", re.DOTALL)
ZONE_DN = f"dc={ZONE},o=dnsbl"


@pytest.fixture
def three():
    with Directory(NAMES) as directory:
        yield directory


@pytest.fixture
def one():
    with Directory(["north"]) as directory:
        yield directory


def serve_all(directory, make_site, *, signed=False, **options):
    sites = {name: make_site() for name in directory.nodes}
    for name, site in sites.items():
        more = directory.signing(name, interval=60) if signed else ""
        directory.join(site, name, lists=(), more=more, **options)
        site.start("serve")
    for site in sites.values():
        site.processes[0].wait_for_log("ready")
        site.processes[0].wait_for_log("in step", len(sites))
    return sites


def everywhere(sites, address, codes):
    for site in sites.values():
        site.wait_for(address, codes)


def converged(sites):
    def view(site, name):
        return {key: (one.reason, one.expires) for key, one in active(site, name).items()}

    return all(
        view(sites[owner], "local") == view(site, f"site:{owner}")
        for owner in sites
        for name, site in sites.items()
        if name != owner
    )


def zone_entry(name, above, more=""):
    return (
        f"dn: relativeDomainName={name},{above}\nobjectClass: top\nobjectClass: dnsZone\n"
        f"relativeDomainName: {name}\nARecord: 127.0.0.1\nzoneName: {ZONE}\n{more}\n"
    )


def test_a_write_at_any_site_is_answered_by_all_and_no_site_can_write_for_another(three, make_site):
    sites = serve_all(three, make_site)
    for host, site in enumerate(sites.values(), 1):
        site.run("report", f"203.0.113.{host}", "--reason", "caf\xe9, (a=b) \\ *")
        everywhere(sites, f"203.0.113.{host}", LISTED)
    theirs, ours = (
        active(sites["west"], "site:north")["203.0.113.1"],
        active(sites["north"])["203.0.113.1"],
    )
    assert theirs == ours._replace(list="site:north", source="ldap")

    north = sites["north"]
    north.write("ipasn.dat", "198.51.100.0/24\t64500\n2001:db8::/32\t64500\n")
    three.join(north, "north", lists=(), more='[routing]\ntable = "ipasn.dat"')
    north.run("report", "AS64500")
    for address in ("198.51.100.7", "2001:db8::25"):
        wait_until(lambda a=address: sites["west"].lookup(a), "the networks of the AS")
    north.run("delist", "AS64500", "203.0.113.1")
    everywhere(sites, "198.51.100.7", [])
    everywhere(sites, "203.0.113.1", [])

    theirs = f"cn=203.0.113.2,ou=south,{SITES}"
    for change in (
        forged("south", "203.0.113.66"),
        f"dn: {theirs}\nchangetype: delete\n",
        f"dn: {theirs}\nchangetype: modify\nreplace: dnsblReason\ndnsblReason: spite\n",
        f"dn: ou=south,{SITES}\nchangetype: modify\nreplace: userPassword\nuserPassword: x\n",
        f"dn: ou=puppet,{SITES}\nobjectClass: organizationalUnit\nou: puppet\n",
    ):
        refused = three.as_site("north", "ldapmodify", "-a", input=change, check=False)
        assert "Insufficient access" in refused.stderr
    assert "userPassword" not in three.as_site("north", "ldapsearch", "-LLL", "-b", SITES).stdout

    # A node's own administrator is past the access rules. The site that was forged puts it right.
    three.nodes["north"].admin("ldapadd", input=forged("south", "203.0.113.66"))
    sites["south"].processes[0].wait_for_log("put right 1 entries")
    wait_until(lambda: converged(sites), "the forgery to be withdrawn")
    everywhere(sites, "203.0.113.66", [])


def test_quorum_the_allowlist_and_dropping_a_site(three, make_site):
    sites = serve_all(three, make_site, quorum=2)
    north, south, west = sites.values()
    admins.report(north, "203.0.113.9", "203.0.113.10", "203.0.113.8/29", "198.51.100.7")
    admins.report(south, "198.51.100.7")
    everywhere(sites, "198.51.100.7", LISTED)
    wait_until(lambda: converged(sites), "all listings to arrive")
    assert [site.lookup("203.0.113.9") for site in sites.values()] == [[]] * 3

    admins.report(south, "203.0.113.0/24")
    for site in sites.values():
        wait_until(lambda s=site: s.lookup("203.0.113.9"), "two sites to agree")
        assert site.lookup("203.0.113.99") == []
    explanation = west.run("explain", "203.0.113.9").stdout
    assert "north" in explanation and "south" in explanation
    assert "other sites: north, south" in west.run("delist", "203.0.113.9", status=1).stderr

    west.run("allow", "203.0.113.9")
    west.wait_for("203.0.113.9", [])
    assert north.lookup("203.0.113.9") and west.lookup("203.0.113.10")
    admins.report(south, "198.51.100.7", into=ALLOW)
    everywhere(sites, "198.51.100.7", [])

    three.join(west, "west", lists=(), trusted=["north", "west"], quorum=2)
    west.processes[0].signal(signal.SIGHUP)
    west.wait_for("203.0.113.10", [])
    wait_until(lambda: not active(west, "site:south"), "the dropped site's listings to end")


def test_all_converge_after_a_node_is_cut_off_or_killed(three, make_site):
    sites, dice = serve_all(three, make_site, signed=True), random.Random(6)

    def churn():
        for site in sites.values():
            hosts = [f"198.18.0.{host}" for host in dice.sample(range(40), 16)]
            admins.report(site, *hosts[:8], reason=f"case {dice.random()}")
            admins.delist(site, *hosts[8:])

    for number, (victim, fault) in enumerate(zip(NAMES, ("cut", "kill", "kill"), strict=True)):
        kept, ended, lapsing, inside, outside = (f"198.19.{number}.{host}" for host in range(5))
        alone, rest = sites[victim], {name: sites[name] for name in NAMES if name != victim}
        other = next(iter(rest.values()))
        admins.report(alone, ended)
        admins.report(other, kept, lapsing)
        for address in (ended, kept, lapsing):
            everywhere(sites, address, LISTED)
        churn()
        three.cut_off(victim) if fault == "cut" else three.nodes[victim].kill()
        churn()
        admins.delist(alone, ended)
        admins.report(alone, inside)
        admins.report(other, outside)
        admins.report(other, lapsing, seconds=1, replace=True)
        everywhere(rest, outside, LISTED)
        everywhere(rest, lapsing, [])
        alone.wait_for(inside, LISTED)
        assert (alone.lookup(kept), alone.lookup(outside)) == (LISTED, [])
        assert (other.lookup(ended), other.lookup(inside)) == (LISTED, [])

        three.mend() if fault == "cut" else three.nodes[victim].start()
        churn()
        wait_until(lambda: converged(sites), "the sites to converge", 60)
        for address in (kept, inside, outside):
            everywhere(sites, address, LISTED)
        for address in (ended, lapsing):
            everywhere(sites, address, [])


def test_a_dnszone_directory_is_followed_live_and_through_an_outage(one, make_site):
    node, source, site = one.nodes["north"], make_site(), make_site()
    admins.report(source, "192.168.100.7", "198.18.0.0/23", "2001:db8::/63", reason='caf\xe9 "x"')
    node.admin(
        "ldapadd", input=source.run("export", "--format", "ldif", "--base", "o=dnsbl").stdout
    )
    url = f"ldap://127.0.0.1:{node.starttls_port}"
    site.configure(
        "[directories.old]\n" + one.settings("north", base=ZONE_DN, url=url), zone='lists = ["old"]'
    )
    server = site.serve()
    site.wait_for("198.18.1.200", ["127.0.0.3"])
    site.wait_for("2001:db8:0:1::25", ["127.0.0.3"])
    assert site.lookup("192.168.100.7", "TXT") == ['caf\xe9 "x"']

    above = f"dc=100,dc=168,dc=192,{ZONE_DN}"
    node.admin("ldapadd", input=zone_entry("300", above) + zone_entry("12", above, "dNSTTL: 60\n"))
    site.wait_for("192.168.100.12", ["127.0.0.1"])
    assert site.ask(f"12.100.168.192.{ZONE}").answer[0].ttl == 60
    assert "skipped relativeDomainName=300" in server.log
    node.admin("ldapmodrdn", "-r", f"relativeDomainName=12,{above}", "relativeDomainName=13")
    site.wait_for("192.168.100.13", ["127.0.0.1"])
    site.wait_for("192.168.100.12", [])
    node.admin("ldapadd", input=zone_entry("*", above))
    site.wait_for("192.168.100.200", ["127.0.0.1"])
    node.admin("ldapdelete", f"relativeDomainName=*,{above}")
    site.wait_for("192.168.100.200", [])

    node.kill()
    server.stop()
    server = site.serve()
    server.wait_for_log("trying again")
    assert site.lookup("192.168.100.13") == ["127.0.0.1"]
    server.stop()
    node.start()
    node.admin("ldapdelete", f"relativeDomainName=13,{above}")
    mirrored = len(site.json("audit"))
    site.serve()
    site.wait_for("192.168.100.13", [])
    assert [event["action"] for event in site.json("audit")[mirrored:]] == ["withdraw"]


def test_the_subtree_is_tidied_and_a_restored_database_is_filled_again(one, site):
    node, subtree = one.nodes["north"], f"ou=north,{SITES}"
    one.admit("south")
    spent = forged("north", "203.0.113.1") + "dnsblWithdrawn: 20200101000000Z\n"
    strays = [spent, forged("north", "203.0.113.2/32"), forged("south", "198.51.100.7")]
    node.admin("ldapadd", input="\n".join(strays))
    admins.report(site, "203.0.113.3", seconds=3600)
    one.join(site, "north", trusted=["south"])
    site.serve()
    wait_until(lambda: list(node.entries(subtree)) == [f"cn=203.0.113.3,{subtree}"], "tidying")
    admins.report(site, "203.0.113.3", seconds=1, replace=True)
    wait_until(lambda: "dnsblwithdrawn" in str(node.entries(subtree)), "the expiry's withdrawal")

    site.wait_for("198.51.100.7", LISTED)
    with closing(sqlite3.connect(site.database, timeout=30)) as database, database:
        database.execute("DELETE FROM listings")
        database.execute("UPDATE identity SET epoch = 'restored'")
    wait_until(lambda: list(active(site, "site:south")) == ["198.51.100.7"], "a new copy")


def test_what_is_wrong_with_a_connection_is_said(one, site, monkeypatch):
    node = one.nodes["north"]
    node.admin("ldapadd", input=zone_entry("9.113.0.203", "o=dnsbl"))
    make_certificate(site.directory)
    plain = f"ldap://127.0.0.1:{node.starttls_port}"
    cases = {
        "stranger": ({"ca_file": site.directory / "ca.pem"}, "certificate"),
        "starttls": ({"ca_file": site.directory / "ca.pem", "url": plain}, "TLS failed"),
        "system": ({"ca_file": None}, "certificate"),
        "name": ({"url": f"ldaps://localhost:{node.port}"}, "certificate"),
        "missing": ({"ca_file": "nothing.pem"}, "nothing.pem"),
        "password": ({"password_file": site.write("wrong", "guess\n")}, "Invalid credentials"),
        "empty": ({"password_file": site.write("empty", "\n")}, "password is empty"),
        "base": ({"base": "ou=nowhere,o=dnsbl"}, "No such object"),
    }
    one.admit("south")
    site.configure(
        f'[federation]\nsite = "south"\n{one.settings("north")}'
        + "".join(
            f"[directories.{name}]\n" + one.settings("north", **{"base": "o=dnsbl"} | changes)
            for name, (changes, _) in cases.items()
        ),
        zone=f"lists = {list(cases)}",
    )
    admins.report(site, "198.51.100.7")
    monkeypatch.setenv("LDAPTLS_REQCERT", "never")
    site.serve().wait_for_log("trying again", len(cases) + 1)
    wait_until(lambda: "connecting" not in problems(site).values(), "every link to fail")
    found = problems(site)
    assert "Insufficient access" in found["publish"]
    for name, (_, complaint) in cases.items():
        assert complaint in found[f"directory:{name}"], name
    assert site.lookup("203.0.113.9") == []


@pytest.mark.parametrize("trust", ["TLS_CACERT {file}", "TLS_CACERTDIR {directory}"])
def test_ldap_conf_gives_the_authorities_and_breaks_nothing(one, site, monkeypatch, trust):
    one.admit("south")
    one.nodes["north"].admin(
        "ldapadd", input="\n".join(forged("south", f"198.18.0.{n}") for n in range(3))
    )
    (authorities := site.directory / "authorities").mkdir()
    file = shutil.copy(one.ca_file, authorities)
    lines = f"DEREF always\nSIZELIMIT 1\n{trust.format(file=file, directory=authorities)}\n"
    monkeypatch.setenv("LDAPCONF", str(site.write("ldap.conf", lines)))
    site.configure(f"[federation]\n{one.settings('north', ca_file=None)}", zone='sites = ["south"]')
    site.serve().wait_for_log("in step with the directory, 3 listings")


def test_the_manual_sets_up_a_node_that_runs_as_its_unit_says(tmp_path):
    """In namespaces of its own, with the accounts that Debian's slapd and our package make."""
    manual = (DEPLOY.parents[1] / "docs" / "shared-lists.md").read_text()
    section = manual[manual.index("## Set up an OpenLDAP node") : manual.index("## 389")]
    unit = (DEPLOY / "dnsbl-ldap.service").read_text()
    command = re.search("^ExecStart=(.*)", unit, re.M)[1].replace("%%", "%")
    assert "User=openldap" in unit and "AmbientCapabilities=CAP_NET_BIND_SERVICE" in unit
    script = f"""
        ip link set lo up
        mkdir upper work
        mount -t overlay -o lowerdir=/etc,upperdir=upper,workdir=work overlay /etc
        mount -t tmpfs tmpfs /var/lib
        cp -a {DEPLOY} /var/lib/scripts
        groupadd -f dnsbl
        install -d -m 750 -g dnsbl /etc/dnsbl
        echo 127.0.0.1 ldap.north.example ldap.south.example ldap.west.example >/var/lib/hosts
        mount --bind /var/lib/hosts /etc/hosts
        for node in south west; do
            mkdir /var/lib/$node
            /var/lib/scripts/new-certificate /var/lib/$node ldap.$node.example
        done
        run_as() {{ user=$1; shift; setpriv --reuid $user --regid $user --clear-groups "$@"; }}
        sudo() {{ shift; run_as "$@"; }}
        systemctl() {{
            run_as openldap --inh-caps +net_bind_service --ambient-caps +net_bind_service \\
                {command} &
            for _ in $(seq 200); do [ -S /var/lib/dnsbl-ldap/ldapi ] && return; sleep 0.05; done
        }}
        {"".join(re.findall(FENCED_SH, section))}
        setpriv --reuid nobody --regid dnsbl --clear-groups sh -c '
            LDAPTLS_CACERT=/etc/dnsbl/ca.pem ldapwhoami -x -H ldaps://ldap.north.example \
                -D ou=north,{SITES} -w "$(cat /etc/dnsbl/north.password)"'
    """.replace("/usr/share/dnsbl-server/ldap", "/var/lib/scripts")
    for node in ("south", "west"):
        script = script.replace(f"/tmp/{node}-cert.pem", f"/var/lib/{node}/cert.pem")
    isolated = [program("unshare"), "--net", "--mount", "--pid", "--fork", "--kill-child"]
    assert f"dn:ou=north,{SITES}" in run(*isolated, "sh", "-ec", script, cwd=tmp_path).stdout
