"""BIND, Knot and NSD as secondaries, and BIND as a primary."""

import random
import signal
import subprocess
import time

import pytest

from dnsbl_server.targets import Network
from tests.support.bottleneck import Bottleneck
from tests.support.nameservers import (
    KEY_LINES,
    OUR_KEY,
    SECRET,
    Bind,
    Knot,
    Nsd,
    Ours,
    assert_same_answers,
    notify,
    sections,
    serial_at,
    update,
)
from tests.support.processes import program, wait_until
from tests.support.site import ZONE, answers, ask, query_name
from tests.support.zone_data import (
    change,
    commit,
    random_changes,
    random_network,
    telling_addresses,
)


@pytest.fixture
def make_peer(tmp_path):
    peers = []

    def make(kind, *arguments):
        peers.append(kind(tmp_path / kind.name, *arguments))
        return peers[-1]

    yield make
    for peer in peers:
        peer.stop()


def wait_for(peer, address, codes):
    wait_until(
        lambda: serial_at(peer.port) and answers(ask(peer.port, query_name(address))) == codes,
        f"{address} to be {codes} at {peer.name} (see {peer.directory})",
        timeout=60,
    )


def test_they_follow_by_ixfr_and_give_our_answers(site, make_peer):
    key = sections(site.run("key", "new").stdout)
    peers = [make_peer(kind, key) for kind in (Bind, Knot, Nsd)]
    rng = random.Random(5)
    made, in_file = random_changes(rng, 25), [random_network(rng, 16) for _ in range(8)]
    site.in_store(lambda store: commit(store, made))
    site.write("drop.txt", "".join(f"{network}\n" for network in in_file[:5]))
    lists = '[lists.drop]\nfiles = ["drop.txt"]\ncode = "127.0.0.9"\n'
    site.configure(key["dnsbl.toml"] + lists, zone=notify(*peers) + 'lists = ["local", "drop"]')
    server = site.serve()
    for peer in peers:
        peer.follow(site.port)
        peer.start()
        peer.catch_up(site.port)

    for number in range(4):
        changes = [*random_changes(rng, 8, made), change(f"11.0.0.{number}")]
        site.in_store(lambda store, changes=changes: commit(store, changes))
        made += changes
        for peer in peers:
            wait_for(peer, f"11.0.0.{number}", ["127.0.0.2"])
    site.write("drop.txt", "".join(f"{network}\n" for network in [*in_file[3:], "11.0.1.0/24"]))
    server.signal(signal.SIGHUP)
    site.in_store(lambda store: commit(store, [change("11.0.1.1", expires=int(time.time()) + 2)]))
    site.run("allow", "11.0.0.1")
    time.sleep(2)
    addresses = telling_addresses(rng, [*in_file, *(one.listing.target for one in made)])
    for peer in peers:
        wait_for(peer, "11.0.0.1", [])
        wait_for(peer, "11.0.1.1", ["127.0.0.9"])
        peer.catch_up(site.port)
    assert_same_answers(site.port, [peer.port for peer in peers], addresses)
    assert server.log.count("AXFR of") == len(peers)
    assert server.log.count("IXFR of") >= 5 * len(peers)
    assert "refused" not in server.log.replace("Connection refused", "")


@pytest.mark.parametrize("kind", [Bind, Knot])
def test_one_with_the_wrong_secret_gets_nothing(site, make_peer, kind):
    peer = make_peer(kind, {kind.name: KEY_LINES[kind.name].replace(SECRET, "d3Jvbmch")})
    site.configure(OUR_KEY)
    server = site.serve()
    peer.follow(site.port)
    peer.start()
    server.wait_for_log("(key secondary): BADSIG")
    wait_until(lambda: "BADSIG" in peer.log or "TSIG" in peer.log.upper())
    assert answers(ask(peer.port, query_name("127.0.0.2"))) == "SERVFAIL"


@pytest.mark.parametrize("kind", [Bind, Knot, Ours])
def test_either_side_may_die_during_a_transfer(site, make_peer, kind):
    peer = make_peer(kind)
    hosts = [Network.host(4, 0x0B000000 + 3 * number) for number in range(4000)]
    site.in_store(lambda store: commit(store, [change(host) for host in hosts[:2000]]))
    site.configure(OUR_KEY, zone=notify(peer) + "retry = 1")
    server = site.serve()
    with Bottleneck(site.port, 50_000) as bottleneck:
        peer.follow(bottleneck.port)
        peer.start()
        bottleneck.wait_until_stalled()
        assert answers(ask(peer.port, query_name("11.0.0.0"))) == "SERVFAIL"
        peer.process.kill()
        bottleneck.cut(then_allow=None)
        peer.start()
        peer.catch_up(site.port)

        bottleneck.cut(then_allow=50_000)
        ended = change(hosts[0], removed=True)
        site.in_store(lambda store: commit(store, [ended, *map(change, hosts[2000:])]))
        bottleneck.wait_until_stalled()
        server.kill()
        bottleneck.cut(then_allow=None)
        assert answers(ask(peer.port, query_name("11.0.0.0"))) == ["127.0.0.2"]
        site.serve()
        wait_for(peer, "11.0.0.0", [])
    addresses = telling_addresses(random.Random(0), hosts[::400])
    assert_same_answers(site.port, [peer.port], addresses)


def test_we_follow_bind_serving_our_export(make_site, make_peer):
    origin, site, bind = make_site(), make_site(), make_peer(Bind)
    rng = random.Random(8)
    made = random_changes(rng, 30)
    origin.in_store(lambda store: commit(store, made))
    empty = "empty 60 IN TYPE65280 \\# 0\n"  # RFC 3597
    bind.lead(origin.run("export", "--format", "bind").stdout + empty, notify=site.port)
    check = [program("named-checkzone"), "-i", "local", ZONE, bind.directory / "zone"]
    subprocess.run(check, check=True)
    bind.start()
    origin.serve()
    site.configure(OUR_KEY, zone=f'primary = "127.0.0.1:{bind.port}"')
    server = site.serve()
    wait_until(lambda: serial_at(site.port))
    addresses = telling_addresses(rng, [one.listing.target for one in made])
    assert_same_answers(origin.port, [bind.port, site.port], addresses)
    assert [rdata.data for rdata in site.ask(f"empty.{ZONE}", 65280).answer[0]] == [b""]
    assert empty.strip() in site.run("export", "--format", "bind").stdout

    for step, codes in [
        (("add", "*.0.11", 60, "A", "127.0.0.5"), ["127.0.0.5"]),
        (("delete", "*.0.11"), []),
    ]:
        assert update(bind.port, step) == "NOERROR"
        site.wait_for("11.0.3.4", codes)
    server.wait_for_log("IXFR from", 2)
    assert server.log.count("AXFR from") == 1
