"""`dnsbl serve` as the secondary of another."""

import asyncio
import random
import signal

import dns.message
import dns.opcode
import dns.query
import pytest

from dnsbl_server.config import load_config
from dnsbl_server.store import zones
from dnsbl_server.transfers.probe import Peer, check_peers
from tests.support.nameservers import (
    KEY,
    OUR_KEY,
    SECRET,
    assert_same_answers,
    serial_at,
    transfer,
    update,
)
from tests.support.processes import wait_until
from tests.support.site import ZONE
from tests.support.zone_data import change, commit, random_changes, telling_addresses


@pytest.fixture
def pair(make_site):
    first, second = make_site(), make_site()
    first.configure(OUR_KEY, zone=f'notify = ["127.0.0.1:{second.port}"]')
    second.configure(OUR_KEY, zone=f'primary = "127.0.0.1:{first.port}"')
    return first, second


def test_it_follows_by_ixfr_and_keeps_its_copy(pair):
    first, second = pair
    rng, made = random.Random(1), []
    primary, secondary = first.serve(), second.serve()
    secondary.wait_for_log("AXFR from")
    for number in range(3):
        changes = [*random_changes(rng, 5, made), change(f"11.0.0.{number}")]
        first.in_store(lambda store, changes=changes: commit(store, changes))
        second.wait_for(f"11.0.0.{number}", ["127.0.0.2"])
        made += changes
    addresses = telling_addresses(rng, [one.listing.target for one in made])
    assert_same_answers(first.port, [second.port], addresses)
    assert (secondary.log.count("AXFR from"), secondary.log.count("IXFR from")) == (1, 3)
    for site, role, port in [(first, "secondary", second.port), (second, "primary", first.port)]:
        peers = asyncio.run(check_peers(load_config(site.config)))
        assert peers == [Peer(ZONE, role, ("127.0.0.1", port), "")]

    assert transfer(second.port) == update(second.port, ("delete", "0.0.0.11")) == "REFUSED"
    notify = dns.message.make_query(ZONE, "SOA")
    notify.set_opcode(dns.opcode.NOTIFY)
    for source, key, rcode in [(1, None, "NOERROR"), (9, None, "REFUSED"), (9, KEY, "NOERROR")]:
        if key:
            notify.use_tsig(key)
        reply = dns.query.udp(notify, "127.0.0.1", 30, second.port, f"127.0.0.{source}")
        assert reply.rcode().name == rcode

    primary.stop(), secondary.kill()
    secondary = second.serve()
    assert second.lookup("11.0.0.1") == ["127.0.0.2"]
    first.run("delist", "11.0.0.1")
    first.serve()
    second.wait_for("11.0.0.1", [])
    assert "AXFR from" not in secondary.log


def test_the_timers_refresh_the_copy_and_then_expire_it(pair):
    first, second = pair
    first.configure(OUR_KEY, zone="refresh = 1\nretry = 1\nexpire = 3")
    primary, _ = first.serve(), second.serve()
    second.wait_for("11.0.0.1", [])
    first.run("report", "11.0.0.1")
    second.wait_for("11.0.0.1", ["127.0.0.2"])
    primary.stop()
    second.wait_for("11.0.0.1", "SERVFAIL")
    first.serve()
    second.wait_for("11.0.0.1", ["127.0.0.2"])


def test_a_copy_that_is_out_of_step_is_fetched_whole(pair):
    first, second = pair
    first.in_store(lambda store: commit(store, [change("11.0.0.1"), change("11.0.0.2")]))
    first.serve()
    secondary = second.serve()
    second.wait_for("11.0.0.1", ["127.0.0.2"])

    async def lose_records(store):
        async with store.write() as transaction:
            lost = [b"\x01%d\x010\x010\x0211" % number for number in (1, 2)]
            await zones.set_records(transaction, ZONE, dict.fromkeys(lost, ()))

    second.in_store(lose_records)
    first.run("delist", "11.0.0.1")
    secondary.wait_for_log("asking for the whole zone: our copy lacks a record at 1.0.0.11")
    second.wait_for("11.0.0.2", ["127.0.0.2"])
    wait_until(lambda: serial_at(first.port) == serial_at(second.port))


def test_with_the_wrong_secret_it_says_so_until_that_is_put_right(pair):
    first, second = pair
    right = second.config.read_text()
    second.config.write_text(right.replace(SECRET, "d3Jvbmc="))
    first.serve()
    secondary = second.serve()
    secondary.wait_for_log("it answers BADSIG to the key secondary")
    assert second.lookup("127.0.0.2") == "SERVFAIL"
    second.config.write_text(right)
    secondary.signal(signal.SIGHUP)
    second.wait_for("127.0.0.2", ["127.0.0.2"])


def test_a_restore_on_either_side_leaves_them_in_step(pair):
    first, second = pair
    first.serve()
    secondary = second.serve()
    second.wait_for("11.0.0.1", [])
    for site in pair:
        site.run("backup", "backup.db")
    first.run("report", "11.0.0.1")
    second.wait_for("11.0.0.1", ["127.0.0.2"])
    second.run("restore", "backup.db")
    second.wait_for("11.0.0.1", ["127.0.0.2"])
    first.run("restore", "backup.db")
    second.wait_for("11.0.0.1", [])
    assert secondary.log.count("AXFR from") == 1

    async def put_back_an_empty_database(store):
        async with store.write() as transaction:
            await transaction.execute("DELETE FROM records")
            await transaction.execute("UPDATE identity SET epoch = 'another'")

    second.in_store(put_back_an_empty_database)
    secondary.wait_for_log("AXFR from", 2)


def test_a_zone_that_is_no_longer_a_secondary_loses_its_copy(pair):
    first, second = pair
    first.serve()
    secondary = second.serve()
    second.wait_for("11.0.0.1", [])
    second.configure(f'[keys.idle]\nsecret = "{SECRET}"')
    secondary.signal(signal.SIGHUP)

    async def is_gone(store):
        async with store.read() as reader:
            return not (await zones.states(reader) or await zones.has_name_under(reader, ZONE, b""))

    wait_until(lambda: second.in_store(is_gone))


def test_a_changed_allowlist_file_is_transferred_from_a_zone_that_requires_a_key(pair):
    first, second = pair
    first.write("good.txt", "11.0.0.7\n")
    first.write("domains.txt", ".spam.example\n")
    first.write("good-domains.txt", "ham.spam.example\n")
    first.configure(
        f'{OUR_KEY}[access_keys.partner]\nkey = "{"k" * 16}"\n[lists.good]\nfiles = ["good.txt"]\n'
        + "".join(
            f'[lists.{name}]\nfiles = ["{name}.txt"]\nformat = "dnset"\n'
            for name in ("domains", "good-domains")
        ),
        zone=f'notify = ["127.0.0.1:{second.port}"]\nrequire_key = true\n'
        'lists = ["local", "domains"]\nallowlists = ["good", "good-domains"]',
    )
    first.in_store(lambda store: commit(store, [change("11.0.0.0/24")]))
    primary, secondary = first.serve(), second.serve()
    secondary.wait_for_log("AXFR from")
    wait_until(lambda: second.lookup("11.0.0.8") not in ([], "SERVFAIL"))
    assert (first.lookup("11.0.0.8"), second.lookup("11.0.0.7")) == ("REFUSED", [])
    assert second.ask(f"www.spam.example.{ZONE}").answer
    assert not second.ask(f"ham.spam.example.{ZONE}").answer

    first.write("good.txt", "11.0.0.8\n")
    primary.signal(signal.SIGHUP)
    second.wait_for("11.0.0.8", [])
    assert second.lookup("11.0.0.7") and secondary.log.count("AXFR from") == 1
