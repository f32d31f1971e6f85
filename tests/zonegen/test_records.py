"""The zone as records, read the way a secondary reads them (RFC 4592)."""

import random

import dns.zone
import pytest

from dnsbl_server.config import load_config
from dnsbl_server.config.transfers import TransferSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.compiled import CompiledList, Part
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.nodes import Nodes
from dnsbl_server.index.packed import small_table
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.protocol import SUBJECT, Hit
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.model import ALLOW
from dnsbl_server.names import to_text, to_wire
from dnsbl_server.nameserver.lookup import answer_in
from dnsbl_server.records import MX, TXT, A, Record, txt_text
from dnsbl_server.targets import parse_network
from dnsbl_server.zonegen.zonefile import zone_file, zone_records
from tests.support.site import ZONE, query_name
from tests.support.zone_data import (
    change,
    commit,
    random_changes,
    random_network,
    telling_addresses,
)

NOW = 1_800_000_000
LISTED = (Hit(0x7F000009, b"in a file"),)


def zone_table_of(site, changes=(), parts=(), zone=""):
    if parts:
        site.configure('[lists.file]\nfiles = ["f"]', zone=f'lists = ["local", "file"]\n{zone}')
    else:
        site.configure(zone=zone)
    plan = Plan(load_config(site.config), {"file": CompiledList(tuple(parts), 0, NOW)})

    async def read(store):
        await commit(store, changes)
        async with store.read() as reader:
            await mirror.update(reader, plan.stored_lists, (), NOW)

    mirror = Mirror()
    site.in_store(read)
    return build_zone_table(plan, mirror, NOW)


def records_of(zone_table, **settings):
    return list(zone_records(zone_table, ZONE, TransferSettings(**settings), NOW))


def copy_of(zone_table, **settings):
    return Nodes((name, one) for name, held in records_of(zone_table, **settings) for one in held)


def listed_names(zone_table):
    """Without the apex, the nameserver, the test entries and the IPv4-mapped names."""
    names = [to_text(name) for name, _ in records_of(zone_table, ipv4_mapped=False)]
    return [name for name in names if name and not name.endswith(("ns", ".127", ".0.0.0.0.0.0"))]


def assert_agrees(zone_table, names):
    copy = copy_of(zone_table)
    for name in names:
        whole = to_wire(name)
        for kind in (A, TXT, MX):
            ours = answer_in(zone_table.find(whole), whole, kind, None, NOW).answer
            theirs = copy.match(whole[: -len(to_wire(ZONE))]) or ()
            assert {r for r in theirs if r.type == kind} == {one.record for one in ours}, name
    return copy


@pytest.mark.parametrize("seed", range(25))
def test_a_secondary_answers_every_address_as_we_do(site, seed):
    rng = random.Random(seed)
    changes = random_changes(rng, rng.choice([2, 6, 30]))
    in_file = {random_network(rng, 13): rng.choice([LISTED, LISTED, ()]) for _ in range(seed % 8)}
    zone_table = zone_table_of(site, changes, [Part("addresses", small_table(in_file))])
    networks = [*in_file, *(one.listing.target for one in changes)]
    assert_agrees(zone_table, map(query_name, telling_addresses(rng, networks)))


@pytest.mark.parametrize("everything", [["0.0.0.0/0"], ["::/0"], ["0.0.0.0/0", "::/0"]])
def test_a_file_that_lists_a_whole_family(site, everything):
    table = small_table(dict.fromkeys(map(parse_network, everything), LISTED))
    zone_table = zone_table_of(site, parts=[Part("addresses", table)])
    samples = map(parse_network, ["0.0.0.0/8", "127.0.0.0/30", "255.0.0.0/8", "::/80", "f000::/4"])
    copy = assert_agrees(zone_table, map(query_name, telling_addresses(random.Random(0), samples)))
    assert copy.match(to_wire("1.0.0.127")) is copy.match(to_wire("www")) is None


@pytest.mark.parametrize(
    ("listed", "names"),
    [
        (["192.168.12.0/24"], ["*.12.168.192"]),
        (["192.168.12.0/23"], ["*.12.168.192", "*.13.168.192"]),
        (["192.168.12.0/25", "192.168.12.128/25"], ["*.12.168.192"]),
        (["192.168.12.4/31"], ["4.12.168.192", "5.12.168.192"]),
        (["198.18.0.0/16", "198.18.5.7"], ["*.18.198"]),
        (["2001:db8::/32"], ["*.8.b.d.0.1.0.0.2"]),
        (["2.0.0.0/24"], [f"{label}.0.0.2" for label in "*0123456789abcdef"]),
        (["2000::/12"], [f"*.{label}.0.0.2" for label in "0123456789abcdef"]),
    ],
)
def test_the_names_that_listings_take(site, listed, names):
    assert listed_names(zone_table_of(site, list(map(change, listed)))) == names


def test_a_wildcard_is_repeated_below_a_name_that_hides_it(site):
    zone_table = zone_table_of(site, [change("198.18.0.0/16", code=3), change("198.18.5.7")])
    assert listed_names(zone_table) == ["*.18.198", "*.5.18.198", "7.5.18.198"]


def test_no_wildcard_stands_over_a_hole(site):
    zone_table = zone_table_of(site, [change("198.18.0.0/16"), change("198.18.5.7", into=ALLOW)])
    names = listed_names(zone_table)
    assert len(names) == 255 + 255
    assert not {"*.18.198", "*.5.18.198", "7.5.18.198"} & set(names)


def test_without_mapped_names_the_test_entry_keeps_its_own(site):
    copy = copy_of(zone_table_of(site, [change("198.18.5.7")]), ipv4_mapped=False)
    assert copy.match(to_wire(query_name("::ffff:7f00:2", "x"))[:-2])
    assert copy.match(to_wire(query_name("::ffff:c612:507", "x"))[:-2]) is None


def test_a_text_quotes_the_address_or_the_block_of_its_wildcard(site):
    networks = map(parse_network, ["198.18.5.7", "198.18.6.0/24", "2001:db8::/32", "2001::1"])
    table = small_table(dict.fromkeys(networks, (Hit(0x7F000002, b"Bad " + SUBJECT),)))
    link = 'lookup_url = "http://x.test/l"'
    copy = copy_of(zone_table_of(site, parts=[Part("addresses", table)], zone=link))
    for address, quoted in [
        ("198.18.5.7", "198.18.5.7"),
        ("::ffff:c612:507", "198.18.5.7"),
        ("198.18.6.1", "198.18.6.0/24"),
        ("2001:db8::1", "2001:db8::/32"),
        ("2001::1", "2001::1"),
    ]:
        _, text = copy.match(to_wire(query_name(address, "x"))[:-2])
        assert txt_text(text).decode() == f"Bad {quoted} http://x.test/l?q={quoted}"


def test_domain_lists_generic_records_and_subzones(site):
    quoting = (Hit(0x7F000003, b"see " + SUBJECT),)
    exact = {"bad.example": LISTED, "ok.spam.example": (), "x.y.spam.example": LISTED}
    below = {"spam.example": quoting, "free.spam.example": (), "invalid": LISTED}
    names = small_table({}, *({to_wire(k): v for k, v in one.items()} for one in (exact, below)))
    addresses = small_table({parse_network("198.18.0.0/16"): LISTED})
    mail = (to_wire("www.spam.example"), Record(MX, 60, b"\0\x01\x02mx\0"))
    parts = [
        Part("names", names, subzones=(b"", to_wire("uri"))),
        Part("addresses", addresses, subzones=(to_wire("dial.up"),)),
        Part("records", records=(mail,)),
    ]
    zone_table = zone_table_of(site, [change("198.18.5.7")], parts)
    stems = [*exact, *below, "y.spam.example", "www.spam.example", "example", "test"]
    asked = [before + stem for stem in stems for before in ("", "a.", "a.b.")]
    asked.append("7.5.18.198")
    assert_agrees(
        zone_table, [f"{n}.{zone}{ZONE}" for n in asked for zone in ("", "uri.", "dial.up.")]
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [("7.5.18.198", "stands among the names of addresses"), ("*.www", "wildcard to a secondary")],
)
def test_a_record_that_would_change_other_answers_is_refused(site, name, message):
    part = Part("records", records=((to_wire(name), Record(A, 60, bytes(4))),))
    with pytest.raises(DnsblError, match=message):
        records_of(zone_table_of(site, parts=[part]))


def test_a_zone_past_the_limit_is_refused(site):
    zone_table = zone_table_of(site, [change("198.18.5.0/25")])
    with pytest.raises(DnsblError, match="more than 100 names; raise max_names"):
        records_of(zone_table, max_names=100)


def test_the_zone_file_holds_the_same_records(site):
    zone_table = zone_table_of(site, random_changes(random.Random(3), 8))
    text = "".join(zone_file(load_config(site.config), zone_table, ZONE, NOW))
    read = {
        (name.to_digestable()[: -len(ZONE) - 2], Record(rdata.rdtype, ttl, rdata.to_digestable()))
        for name, ttl, rdata in dns.zone.from_text(text, relativize=False).iterate_rdatas()
    }
    written = {(name, record) for name, held in records_of(zone_table) for record in held}
    assert read == written | {(b"", zone_table.zones[to_wire(ZONE)].soa)}
    assert text.isascii()
