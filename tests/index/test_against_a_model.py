"""Both indexes, and a zone made of them, against a linear search."""

import random

import pytest

from dnsbl_server.index.compiled import CompiledList, ImageError, Part, from_image, to_image
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.nodes import Nodes
from dnsbl_server.index.packed import small_table
from dnsbl_server.index.protocol import FOREVER, Hit
from dnsbl_server.names import suffixes, to_wire
from dnsbl_server.records import A, Record
from dnsbl_server.targets import Network, network_from_key, parse_network
from tests.support import zone_tables
from tests.support.zone_tables import NOW

seeded = pytest.mark.parametrize("rng", [random.Random(seed) for seed in range(10)])


def probes(rng, networks):
    """Addresses on both sides of every border, and some others."""
    for network in networks:
        for address in (network.first - 1, network.first, network.last, network.last + 1):
            if 0 <= address < 1 << len(network.packed) * 8:
                yield Network.host(network.version, address)
    yield from (zone_tables.random_address(rng) for _ in range(100))


def overlap(one, other):
    return one.contains(other) or other.contains(one)


@seeded
def test_packed_table(rng):
    entries = zone_tables.random_entries(rng, 60)
    image = to_image(CompiledList((Part("addresses", small_table(entries)),), 60, NOW))
    table = from_image(image).parts[0].table
    for address in probes(rng, entries):
        covering = [network for network in entries if network.contains(address)]
        expected = entries[max(covering, key=lambda n: n.length)] if covering else ()
        assert table.lookup(address) == expected
        block = address.widened(rng.choice([8, 16, 24, 32, 64]))
        if expected:
            assert table.touches(block)
        if not any(hits and overlap(network, block) for network, hits in entries.items()):
            assert not table.touches(block)


@seeded
def test_packed_names(rng):
    exact, below = (
        zone_tables.random_entries(rng, 25, zone_tables.random_domain) for _ in range(2)
    )
    table = small_table({}, exact, below)
    for name in [*exact, *below, *(zone_tables.random_domain(rng) for _ in range(200))]:
        ancestors = list(suffixes(name))[1:]
        expected = exact.get(name, next((below[a] for a in ancestors if a in below), ()))
        assert table.lookup_name(name)[1] == expected
        assert not expected or all(table.has_names_below(ancestor) for ancestor in ancestors)
    assert not table.has_names_below(to_wire("elsewhere"))


@seeded
def test_live_list_through_additions_and_removals(rng):
    live, rows = LiveList(), []
    for _ in range(6):
        added = zone_tables.random_rows(rng, 20)
        live.add(added)
        rows += added
        for key in {row[0] for row in rng.sample(rows, 12)}:
            live.discard(network_from_key(key))
            rows = [row for row in rows if row[0] != key]
        held = [(network_from_key(key), Hit(*fields, key[-1])) for key, *fields in rows]
        assert set(live.codes) == {hit.code for _, hit in held}
        for address in probes(rng, [network for network, _ in held]):
            active = [hit for n, hit in held if n.contains(address) and hit.expires > NOW]
            active.sort(key=lambda hit: -hit.length)
            assert live.lookup(address, NOW) == tuple(active[:1])
            block = address.widened(rng.choice([8, 16, 24]))
            assert live.touches(block) == any(overlap(network, block) for network, _ in held)


@seeded
def test_spans_say_what_lookups_say(rng):
    zone = zone_tables.random_zone_table(rng).zones[to_wire("bl.test")]
    spans = {version: list(zone.spans(Network(version, 0, 0), NOW)) for version in (4, 6)}
    borders = [Network.host(v, edge) for v in spans for span in spans[v] for edge in span[:2]]
    assert borders
    for address in probes(rng, borders):
        inside = [s.answers for s in spans[address.version] if s.first <= address.first <= s.last]
        assert tuple(zone.lookup(address, NOW)) == (inside[0] if inside else ())


def test_the_families_do_not_meet():
    live = LiveList()
    live.add([(parse_network("42.0.0.0/8").key, 2, b"", None, FOREVER)])
    assert live.lookup(parse_network("42.0.0.1"), NOW)
    assert not live.lookup(parse_network("2a00::1"), NOW)


@pytest.mark.parametrize("key", [b"\4\1\2\3\4\x21", b"\4\1\2\3\4\x18", b"\6\1\2\3\4\x20", b"\0\1"])
def test_a_bad_key_never_reaches_the_trie(key):
    with pytest.raises(ValueError, match="not the key of a network"):
        LiveList().add([(key, 2, b"", None, FOREVER)])


def test_every_damaged_image_is_noticed():
    table = small_table({parse_network("2001:db8::/32"): (Hit(2, b"text"),)})
    image = to_image(CompiledList((Part("addresses", table),), 1, NOW))
    for at in range(len(image)):
        for damaged in (image[:at], image[:at] + bytes([image[at] ^ 0x10]) + image[at + 1 :]):
            with pytest.raises(ImageError):
                from_image(damaged)


def test_an_existing_name_hides_the_wildcard_above_it_until_it_goes():
    record = Record(A, 60, bytes(4))
    nodes = Nodes([(to_wire("*.18.198"), record), (to_wire("7.5.18.198"), record)])
    assert nodes.match(to_wire("8.6.18.198")) == (record,)
    assert nodes.match(to_wire("5.18.198")) == ()
    assert nodes.match(to_wire("8.5.18.198")) is None
    nodes.discard(to_wire("7.5.18.198"))
    assert nodes.match(to_wire("8.5.18.198")) == (record,)
