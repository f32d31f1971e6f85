"""Signed sites on real OpenLDAP: a cut-off node, a rebuilt one, and a dishonest administrator."""

import json
import signal
import sqlite3
import subprocess
import urllib.request
from contextlib import closing

import pytest

from tests.support import admins
from tests.support.admins import active
from tests.support.directory import SITES, Directory, forged, problems
from tests.support.processes import Process, free_port, wait_until
from tests.support.site import DNSBL

LISTED = ["127.0.0.2"]
NORTH = f"ou=north,{SITES}"


@pytest.fixture
def two():
    with Directory(["north", "south"]) as directory:
        yield directory


@pytest.fixture
def one():
    """North's node, which south uses too."""
    with Directory(["north"]) as directory:
        directory.admit("south")
        directory.nodes["south"] = directory.nodes["north"]
        yield directory


def serve(directory, site, name, more=None, **options):
    more = directory.signing(name) if more is None else more
    directory.join(site, name, lists=(), more=more, **options)
    return site.serve()


def reload(directory, site, name, more):
    server = site.processes[-1]
    before = server.log.count("publish: in step")
    directory.join(site, name, lists=(), more=more)
    server.signal(signal.SIGHUP)
    server.wait_for_log("publish: in step", before + 1)


def wait_for_problem(site, words):
    """No words stand for no problem."""

    def is_there():
        problem = problems(site).get("site:north", "connecting")
        return words in problem if words else not problem

    wait_until(is_there, f"the problem {words!r}")
    return problems(site)["site:north"]


def diagnosis(site):
    resolver = f"127.0.0.1:{site.port}"
    command = [DNSBL, "doctor", "--json", "--resolver", resolver]
    found = json.loads(subprocess.run(command, cwd=site.directory, capture_output=True).stdout)
    (result,) = (one for one in found if one["detail"].startswith("site:north"))
    return result["status"], result["detail"]


def metrics(port):
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics", timeout=30) as reply:
        lines = [line for line in reply.read().decode().splitlines() if "north" in line]
    return {line.partition("{")[0]: float(line.split()[-1]) for line in lines}


def withdrawals(site):
    with closing(sqlite3.connect(site.database, timeout=30)) as database:
        sql = "SELECT count(*) FROM history WHERE action = 'withdraw'"
        return database.execute(sql).fetchone()[0]


def saved(node, rdn):
    """LDIF that puts the entry back as it is now."""
    entry = node.admin("ldapsearch", "-LLL", "-s", "base", "-b", f"{rdn},{NORTH}").stdout
    return f"dn: {rdn},{NORTH}\nchangetype: delete\n\n{entry}"


def test_a_site_that_is_cut_off_is_noticed_and_then_makes_up_no_quorum(two, make_site):
    north, south, port = make_site(), make_site(), free_port()
    for site in (north, south):
        admins.report(site, "203.0.113.9")
    serve(two, north, "north")
    two.join(south, "south", lists=(), quorum=2, more=two.signing("south", more="max_age = 6"))
    text = south.config.read_text()
    south.config.write_text(text.replace("[server]", f'[server]\nmetrics = "127.0.0.1:{port}"'))
    server = south.serve()
    south.wait_for("203.0.113.9", LISTED)
    status, detail = diagnosis(south)
    assert status == "ok" and "signed and whole (our copy is " in detail

    two.cut_off("south")  # its node still answers, so the connection is as good as ever
    wait_for_problem(south, "no statement has confirmed our copy since")
    south.wait_for("203.0.113.9", [])
    server.wait_for_log("past max_age")
    status, detail = diagnosis(south)
    assert status == "failed" and "seconds old" in detail
    seen = wait_until(lambda: (found := metrics(port))["dnsbl_site_lapsed"] and found)
    assert seen["dnsbl_ldap_up"] == 0 and seen["dnsbl_site_age_seconds"] >= 6

    server.stop()  # the old statement that it reads at the start must not bring them back
    south.serve().wait_for_log("site:north: in step")
    assert south.lookup("203.0.113.9") == []
    two.mend()
    south.wait_for("203.0.113.9", LISTED)
    wait_for_problem(south, "")


@pytest.mark.parametrize("signed", [True, False])
def test_a_node_that_is_being_rebuilt_unlists_nothing(two, make_site, signed):
    north, south, node = make_site(), make_site(), two.nodes["south"]
    hosts = [f"198.18.{number >> 8}.{number & 255}" for number in range(400)]
    admins.report(north, *hosts)
    serve(two, north, "north", None if signed else "")
    server = serve(two, south, "south", None if signed else "")
    wait_until(lambda: len(active(south, "site:north")) == len(hosts), "the first copy")

    node.rebuild()
    two.ration("south", 60_000)
    node.start()
    server.wait_for_log("site:north: in step", 2)
    assert len(node.entries(NORTH)) < len(hosts) / 2
    if signed:
        wait_for_problem(south, "no statement")
    else:
        assert "entries are missing" in server.log
    assert len(active(south, "site:north")) == len(hosts)

    admins.delist(north, hosts[0])
    two.ration("south", float("inf"))
    wait_until(lambda: len(active(south, "site:north")) == len(hosts) - 1, "the delisting")
    wait_for_problem(south, "")
    assert withdrawals(south) == 1
    admins.report(south, "203.0.113.9")
    north.wait_for("203.0.113.9", LISTED)


def test_whoever_runs_a_node_cannot_forge_replay_or_delete(one, make_site):
    north, south, node = make_site(), make_site(), one.nodes["north"]
    admins.report(north, "203.0.113.1", "203.0.113.2", "203.0.113.3")
    signer, server = serve(one, north, "north"), serve(one, south, "south")
    south.wait_for("203.0.113.1", LISTED)
    old_entry, old_statement = saved(node, "cn=203.0.113.1"), saved(node, "cn=statement")
    admins.delist(north, "203.0.113.1")
    south.wait_for("203.0.113.1", [])
    signer.stop()  # so nothing is put right

    def assert_unmoved():
        assert list(active(south, "site:north")) == ["203.0.113.2", "203.0.113.3"]

    deletion = f"dn: cn=203.0.113.2,{NORTH}\nchangetype: delete\n"
    node.admin("ldapmodify", "-a", input="\n".join([forged("north", "198.51.100.7"), deletion]))
    node.admin("ldapmodify", "-a", input=old_entry)
    problem = wait_for_problem(south, "3 of 128 buckets differ")
    assert "198.51.100.7 added, 203.0.113.1 added, 203.0.113.2 gone" in problem
    assert_unmoved()

    # The old entry with the statement that signed it, met by a follower that has started anew.
    server.stop()
    node.admin("ldapmodify", "-a", input=old_statement)
    south.serve().wait_for_log("an old statement: replayed")
    assert_unmoved()

    north.serve()
    wait_for_problem(south, "")
    assert_unmoved()
    assert withdrawals(south) == 1


def test_a_new_connection_does_not_clear_a_fault_that_is_still_there(one, make_site):
    north, south, node = make_site(), make_site(), one.nodes["north"]
    server = serve(one, south, "south")
    wait_for_problem(south, "it has published no statement")

    node.kill()
    node.start()
    server.wait_for_log("site:north: in step", 2)
    assert "it has published no statement" in problems(south)["site:north"]
    assert "site:north: our copy is genuine" not in server.log

    serve(one, north, "north")
    server.wait_for_log("site:north: our copy is genuine")


def test_a_key_is_rolled_and_an_impostor_is_not_believed(one, make_site):
    north, south = make_site(), make_site()
    serve(one, north, "north")
    serve(one, south, "south")
    hosts = (f"203.0.113.{number}" for number in range(9))

    def assert_followed():
        admins.report(north, host := next(hosts))
        south.wait_for(host, LISTED)

    assert_followed()
    reload(one, north, "north", one.signing("north", own=["north", "next"]))
    assert_followed()
    reload(one, south, "south", one.signing("south", {"north": ["next"]}))
    assert_followed()

    reload(one, north, "north", one.signing("north"))  # the old key alone, as a thief would sign
    admins.report(north, "198.51.100.7")
    wait_for_problem(south, "not signed with a key in public_keys")
    assert south.lookup("198.51.100.7") == []
    reload(one, north, "north", one.signing("north", own=["next"]))
    assert_followed()

    reload(one, north, "north", "")
    wait_for_problem(south, "its statement was deleted")
    assert withdrawals(south) == 0


def test_a_site_on_the_last_release_works_beside_a_signing_one(one, make_site, released):
    north, south = make_site(), make_site()
    north.write("routes", "198.51.100.0/24 64500\n")
    one.join(south, "south", lists=())

    def at_south(*arguments):
        subprocess.run([released, *arguments], cwd=south.directory, check=True)

    signing = one.signing("north", {}) + '[routing]\ntable = "routes"'
    signer = serve(one, north, "north", signing)
    with Process([released, "serve"], south.directory / "old.out", cwd=south.directory) as old:
        old.wait_for_log("in step", 2)
        north.run("report", "203.0.113.1", "AS64500")
        at_south("report", "203.0.113.2", "203.0.113.3")
        south.wait_for("203.0.113.1", LISTED)
        south.wait_for("198.51.100.7", ["127.0.0.4"])
        north.wait_for("203.0.113.2", LISTED)
        admins.delist(north, "203.0.113.1")
        at_south("delist", "203.0.113.2")
        south.wait_for("203.0.113.1", [])
        north.wait_for("203.0.113.2", [])
    assert "skipped" not in old.log and "put right" not in old.log + signer.log

    # South upgrades, pins north and signs. What it stored and published stays as it is.
    serve(one, south, "south")
    reload(one, north, "north", one.signing("north") + '[routing]\ntable = "routes"')
    wait_until(lambda: not any(problems(north).values()) and not any(problems(south).values()))
    assert (south.lookup("198.51.100.7"), north.lookup("203.0.113.3")) == (["127.0.0.4"], LISTED)
    assert (withdrawals(north), withdrawals(south)) == (1, 1)


def test_a_restore_at_either_side_is_followed(one, make_site):
    north, south = make_site(), make_site()
    admins.report(north, "203.0.113.1")
    serve(one, north, "north")
    serve(one, south, "south", one.signing("south", {"north": ["north"]}))
    south.wait_for("203.0.113.1", LISTED)
    for site in (north, south):
        site.run("backup", "saved.db")
    admins.delist(north, "203.0.113.1")
    south.wait_for("203.0.113.1", [])
    south.run("restore", "saved.db")
    south.processes[-1].wait_for_log("the database was restored")
    south.wait_for("203.0.113.1", [])
    assert "every site that trusts north: 203.0.113.1" in north.run("restore", "saved.db").stderr
    south.wait_for("203.0.113.1", LISTED)
